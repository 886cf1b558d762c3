//! The gRPC port, up to the point where a connection speaks HTTP/2.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncWriteExt, copy, sink};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tonic::Status;
use tracing::warn;

use super::{Network, accept};
use crate::limits::{HANDSHAKE_TIME_MAX, TURNED_AWAY_MAX};
use crate::server::grpc::connection;
use crate::server::grpc::router::Router;

/// Probes find clients that vanished with a health watch open, which no time-out would end.
const KEEPALIVE: Duration = Duration::from_secs(60);
/// How long a client that is refused has to learn why.
const FAREWELL: Duration = Duration::from_secs(2);
/// The first byte of every TLS connection.
const TLS_HANDSHAKE_RECORD: u8 = 0x16;

/// Serves until the server is stopping and every connection has closed. Dropping it closes them.
pub(crate) async fn serve(listener: TcpListener, router: Arc<Router>) {
    let (app, mut connections) = (&router.app, JoinSet::new());
    let farewells = Arc::new(Semaphore::new(TURNED_AWAY_MAX));
    while let Some(stream) = app.stopping.run_until_cancelled(accept(&listener)).await {
        while connections.try_join_next().is_some() {}
        let router = Arc::clone(&router);
        match app.network.connections.take() {
            Ok(slot) => connections.spawn(async move {
                open(stream, router, None).await;
                drop(slot);
            }),
            Err(full) => {
                let Ok(slot) = Arc::clone(&farewells).try_acquire_owned() else { continue };
                connections.spawn(async move {
                    let _ = timeout(FAREWELL, open(stream, router, Some(full))).await;
                    drop(slot);
                })
            }
        };
    }
    drop(listener);
    while connections.join_next().await.is_some() {}
}

/// With a `refusal`, that is the answer to every call.
async fn open(stream: TcpStream, router: Arc<Router>, refusal: Option<Status>) {
    // These fail only on a connection that is closed already.
    let _ = stream.set_nodelay(true);
    let _ = SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE));
    let app = &router.app;
    let Some(acceptor) = app.security.acceptor() else {
        return connection::serve(stream, &router, refusal).await;
    };
    let greeting = timeout(HANDSHAKE_TIME_MAX, greet(stream, acceptor, &app.network));
    match Box::pin(app.stopping.run_until_cancelled(greeting)).await {
        Some(Ok(Some(Greeted::Tls(stream)))) => connection::serve(stream, &router, refusal).await,
        Some(Ok(Some(Greeted::Plain(stream)))) => {
            let refusal =
                Status::unauthenticated("this port requires TLS; the call was plain text");
            let _ = timeout(FAREWELL, connection::serve(stream, &router, Some(refusal))).await;
        }
        _ => {}
    }
}

enum Greeted {
    Tls(Box<TlsStream<TcpStream>>),
    Plain(TcpStream),
}

async fn greet(stream: TcpStream, acceptor: TlsAcceptor, network: &Network) -> Option<Greeted> {
    let peer = stream.peer_addr().ok()?;
    let failed = |cause: &str| {
        let failures = network.handshake_failures.fetch_add(1, Relaxed) + 1;
        // A client that reconnects in a loop must not fill the log.
        if failures <= 16 || failures.is_power_of_two() || failures.is_multiple_of(1024) {
            warn!(%peer, cause, failures, "a TLS handshake failed");
        }
    };
    let mut first = [0];
    // A load balancer's probe connects and leaves, which is no failure.
    stream.peek(&mut first).await.ok().filter(|&bytes| bytes > 0)?;
    if first != [TLS_HANDSHAKE_RECORD] {
        failed("the client sent plain text");
        return Some(Greeted::Plain(stream));
    }
    match acceptor.accept(stream).into_fallible().await {
        Ok(stream) => Some(Greeted::Tls(Box::new(stream))),
        Err((cause, mut stream)) => {
            failed(&cause.to_string());
            // Closing with bytes unread would reset the connection, and lose the alert.
            let _ = stream.shutdown().await;
            let _ = timeout(FAREWELL, copy(&mut stream, &mut sink())).await;
            None
        }
    }
}
