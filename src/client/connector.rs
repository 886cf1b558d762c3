//! TCP connections that send a small call in one write.
//!
//! hyper writes a call's headers, its message and its end one by one, and those system calls cost
//! more than all the rest of the call.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tonic::codegen::{Service, StdError};
use tonic::transport::Uri;
use tower::ServiceExt;

pub(super) const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Writes are gathered up to this size, so a busy connection cannot put them off for long.
const GATHERED_BYTES_MAX: usize = 64 << 10;

pub(super) fn connector() -> impl Service<
    Uri,
    Response = TokioIo<Gathering<tokio::net::TcpStream>>,
    Error: Into<StdError> + std::error::Error + Send + Sync,
    Future: Send,
> + Send {
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    // A name's addresses share this time, so one that drops packets does not use it all.
    tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
    tcp.map_response(|socket| TokioIo::new(Gathering::new(socket.into_inner())))
}

/// A flush first lets the runtime's other ready tasks run, in case they have more to write. It waits
/// for no timer.
pub(super) struct Gathering<S: AsyncWrite + Unpin> {
    socket: S,
    gathered: BytesMut,
    /// Bytes have come since the last flush was put off.
    has_grown: bool,
}

impl<S: AsyncWrite + Unpin> Gathering<S> {
    fn new(socket: S) -> Self {
        Self { socket, gathered: BytesMut::new(), has_grown: false }
    }

    fn poll_send(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.gathered.is_empty() {
            match ready!(Pin::new(&mut self.socket).poll_write(context, &self.gathered))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                sent => self.gathered.advance(sent),
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Gathering<S> {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[io::IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if self.gathered.len() >= GATHERED_BYTES_MAX {
            ready!(self.poll_send(context))?;
        }
        slices.iter().for_each(|slice| self.gathered.extend_from_slice(slice));
        self.has_grown = true;
        Poll::Ready(Ok(slices.iter().map(|slice| slice.len()).sum()))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if std::mem::take(&mut self.has_grown) {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        self.poll_send(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_send(context))?;
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for Gathering<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_read(context, buffer)
    }
}

/// A failed TLS handshake writes its alert with no flush, and the server's log needs that cause.
impl<S: AsyncWrite + Unpin> Drop for Gathering<S> {
    fn drop(&mut self) {
        let _ = self.poll_send(&mut Context::from_waker(Waker::noop()));
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

    use super::*;

    #[test]
    fn a_flush_waits_one_turn_for_more_and_a_drop_sends_the_rest() {
        let (near, mut far) = duplex(64);
        let mut near = Gathering::new(near);
        let mut arrived = || {
            let mut bytes = Vec::new();
            far.read_buf(&mut bytes).now_or_never();
            bytes
        };
        for part in [b"a", b"b"] {
            near.write_all(part).now_or_never().unwrap().unwrap();
            assert!(near.flush().now_or_never().is_none());
            assert_eq!(arrived(), b"");
        }
        near.flush().now_or_never().unwrap().unwrap();
        assert_eq!(arrived(), b"ab");
        near.write_all(b"c").now_or_never().unwrap().unwrap();
        drop(near);
        assert_eq!(arrived(), b"c");
    }

    #[test]
    fn writes_wait_when_the_socket_is_full() {
        let (near, _far) = duplex(64);
        let mut near = Gathering::new(near);
        near.write_all(&[0; GATHERED_BYTES_MAX + 64]).now_or_never().unwrap().unwrap();
        assert!(near.write_all(b"a").now_or_never().is_none());
    }
}
