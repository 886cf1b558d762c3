//! A port, from accepting a connection to handing it to its protocol.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, copy, sink};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::{Network, accept};
use crate::limits::{HANDSHAKE_TIME_MAX, TURNED_AWAY_MAX};
use crate::service::{Error, ErrorKind};

/// Probes find clients that vanished with a health watch open, which no time-out would end.
const KEEPALIVE: Duration = Duration::from_secs(60);
/// How long a client that is refused has to learn why.
const REFUSAL_TIME: Duration = Duration::from_secs(2);
/// The first byte of every TLS connection.
const TLS_HANDSHAKE_RECORD: u8 = 0x16;

/// What is spoken on a port.
pub(crate) trait Protocol: Send + Sync + 'static {
    /// Serves one connection until it closes. With a `refusal`, that is the answer to every call.
    fn serve(
        self: Arc<Self>,
        io: impl AsyncRead + AsyncWrite + Send + Unpin,
        refusal: Option<Error>,
    ) -> impl Future<Output = ()> + Send;
}

/// Serves until `stopping` is cancelled and every connection has closed. Dropping it closes them.
pub(crate) async fn serve(
    listener: TcpListener,
    network: Arc<Network>,
    protocol: Arc<impl Protocol>,
    stopping: CancellationToken,
) {
    let (mut connections, refusals) = (JoinSet::new(), Arc::new(Semaphore::new(TURNED_AWAY_MAX)));
    while let Some(stream) = stopping.run_until_cancelled(accept(&listener)).await {
        while connections.try_join_next().is_some() {}
        let open = |refusal| {
            open(stream, Arc::clone(&network), Arc::clone(&protocol), stopping.clone(), refusal)
        };
        let (slot, time_limit, connection) = match network.connections.take() {
            Ok(slot) => (slot, None, open(None)),
            Err(full) => {
                let Ok(slot) = Arc::clone(&refusals).try_acquire_owned() else { continue };
                (slot, Some(REFUSAL_TIME), open(Some(full)))
            }
        };
        // Boxed, or the task would hold room for two copies of it.
        let connection = Box::pin(connection);
        connections.spawn(async move {
            match time_limit {
                None => connection.await,
                Some(limit) => drop(timeout(limit, connection).await),
            }
            drop(slot);
        });
    }
    drop(listener);
    while connections.join_next().await.is_some() {}
}

async fn open(
    stream: TcpStream,
    network: Arc<Network>,
    protocol: Arc<impl Protocol>,
    stopping: CancellationToken,
    refusal: Option<Error>,
) {
    // These fail only on a connection that is closed already.
    let _ = stream.set_nodelay(true);
    let _ = SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE));
    let Some(tls) = &network.tls else { return protocol.serve(stream, refusal).await };
    let handshake = handshake(stream, tls.current.load_full().into(), &network);
    match Box::pin(stopping.run_until_cancelled(timeout(HANDSHAKE_TIME_MAX, handshake))).await {
        Some(Ok(Some(Opened::Tls(stream)))) => protocol.serve(stream, refusal).await,
        Some(Ok(Some(Opened::Plain(stream)))) => {
            let refusal =
                ErrorKind::Unauthenticated.with("this port requires TLS; the call was plain text");
            let _ = timeout(REFUSAL_TIME, protocol.serve(stream, Some(refusal))).await;
        }
        _ => {}
    }
}

enum Opened {
    Tls(Box<TlsStream<TcpStream>>),
    Plain(TcpStream),
}

async fn handshake(stream: TcpStream, acceptor: TlsAcceptor, network: &Network) -> Option<Opened> {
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
        return Some(Opened::Plain(stream));
    }
    match acceptor.accept(stream).into_fallible().await {
        Ok(stream) => Some(Opened::Tls(Box::new(stream))),
        Err((cause, mut stream)) => {
            failed(&cause.to_string());
            // Closing with bytes unread would reset the connection, and lose the alert.
            let _ = stream.shutdown().await;
            let _ = timeout(REFUSAL_TIME, copy(&mut stream, &mut sink())).await;
            None
        }
    }
}
