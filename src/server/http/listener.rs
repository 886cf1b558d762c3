//! The HTTP port's connections: one request each, bounded in number and in time.

use std::collections::VecDeque;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::timeout;

use crate::limits::{ADMIN_CONNECTIONS_MAX, HANDSHAKE_TIME_MAX, TRANSFER_STALL_MAX};
use crate::server::net::accept;

const REQUEST_BYTES_MAX: usize = 64 << 10;

/// Serves until it is dropped.
pub(super) async fn serve(listener: TcpListener, router: Router) {
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(HANDSHAKE_TIME_MAX);
    http.keep_alive(false).max_buf_size(REQUEST_BYTES_MAX);
    let (mut tasks, mut by_age) = (JoinSet::new(), VecDeque::<AbortHandle>::new());
    loop {
        let stream = TokioIo::new(accept(&listener).await);
        while tasks.try_join_next().is_some() {}
        by_age.retain(|task| !task.is_finished());
        // The oldest makes room, so that stalled clients cannot fail a probe.
        if by_age.len() >= ADMIN_CONNECTIONS_MAX
            && let Some(oldest) = by_age.pop_front()
        {
            oldest.abort();
            tasks.join_next().await;
        }
        let connection = http.serve_connection(stream, TowerToHyperService::new(router.clone()));
        by_age.push_back(tasks.spawn(timeout(TRANSFER_STALL_MAX, connection)));
    }
}
