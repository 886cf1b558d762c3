//! TCP connections that send a small call in one write.
//!
//! hyper writes a call's headers, its message and its end one by one, and those system calls cost
//! more than all the rest of the call.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tonic::codegen::{Service, StdError};
use tonic::transport::Uri;
use tower::ServiceExt;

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
    tcp.map_response(|socket| TokioIo::new(Gathering::new(socket.into_inner())))
}

/// A flush first lets the runtime's other ready tasks run, in case they have more to write. It waits
/// for no timer.
pub(super) struct Gathering<S> {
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

impl<S: AsyncRead + Unpin> AsyncRead for Gathering<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_read(context, buffer)
    }
}
