//! A connection's socket: reading frames, starting their calls, and writing the output.

use std::cell::RefCell;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf, copy, sink};

use super::frame::put_goaway;
use super::handles::Call;
use super::inbound::{Fatal, Inbound};
use super::streams::Streams;
use crate::server::net::{Charge, InFlightBytes};

pub(super) const PREFACE: &[u8; 24] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
/// The most that is read in one turn: about 60 usual lookups. More would save few system calls,
/// and keep the first replies waiting.
const READ_BYTES: usize = 128 << 10;
/// The most calls that are started in one turn, since one read may hold a thousand small ones.
const CALLS_PER_TURN: usize = 64;
/// With this much output unwritten, nothing more is read. DATA frames wait in their streams long
/// before that, so only a client that keeps asking, and reads nothing, gets there.
const UNWRITTEN_BYTES_MAX: usize = 256 << 10;
/// An output buffer that has grown larger than this is freed after use.
const KEPT_BYTES_MAX: usize = 8 << 10;

thread_local! {
    /// Frames are copied out of this before any call runs. So all the connections of a thread can
    /// share it, which keeps it in the cache and costs an idle connection nothing.
    static INPUT: RefCell<Box<[u8]>> = RefCell::new(vec![0; READ_BYTES].into());
}

/// Why a connection's turn is over, if it is not waiting for its client.
pub(in crate::server::grpc) enum Turn {
    /// There is more to do, after other tasks have had their turn.
    Busy,
    Ended,
}

/// Dropping it resets all its streams.
pub(in crate::server::grpc) struct Connection<Io> {
    io: Io,
    inbound: Inbound,
    streams: Arc<Mutex<Streams>>,
    /// The start of a frame whose rest has not arrived.
    partial: Vec<u8>,
    /// The stream of the latest call that was started.
    last_started: u32,
    may_have_unstarted: bool,
    /// Output that has been taken from the streams, and how much of it the socket has accepted.
    writing: Vec<u8>,
    written: usize,
    unwritten_bytes: usize,
    /// For the output that the socket has not accepted, and for unfinished frames.
    charge: Charge,
}

impl<Io: AsyncRead + AsyncWrite + Unpin> Connection<Io> {
    /// Waits for the client to show that it speaks HTTP/2.
    pub(in crate::server::grpc) async fn open(
        mut io: Io,
        in_flight: &Arc<InFlightBytes>,
    ) -> io::Result<Self> {
        let mut first_frames = Vec::new();
        let inbound = Inbound::new(&mut first_frames);
        io.write_all(&first_frames).await?;
        io.flush().await?;
        let mut preface = [0; PREFACE.len()];
        io.read_exact(&mut preface).await?;
        if preface != *PREFACE {
            return Err(io::ErrorKind::InvalidData.into());
        }
        Ok(Self {
            io,
            inbound,
            streams: Arc::new(Mutex::new(Streams::new(in_flight))),
            partial: Vec::new(),
            last_started: 0,
            may_have_unstarted: false,
            writing: Vec::new(),
            written: 0,
            unwritten_bytes: 0,
            charge: in_flight.charge(0),
        })
    }

    /// Reads what has arrived, hands each new call to `start`, and then writes. So the replies of
    /// all the calls that did not have to wait go out together.
    pub(in crate::server::grpc) fn poll_turn(
        &mut self,
        context: &mut Context<'_>,
        start: impl FnMut(Call),
    ) -> Poll<Turn> {
        let may_have_more = self.is_backed_up()
            || self.may_have_unstarted
            || match INPUT.with_borrow_mut(|input| self.read(context, input)) {
                Some(has_filled_input) => has_filled_input,
                None => return Poll::Ready(Turn::Ended),
            };
        let calls = std::iter::from_fn(|| Call::after(&mut self.last_started, &self.streams));
        self.may_have_unstarted = calls.take(CALLS_PER_TURN).map(start).count() == CALLS_PER_TURN;
        self.unwritten_bytes = match self.poll_write(context) {
            Poll::Ready(Ok(())) => 0,
            Poll::Ready(Err(_)) => return Poll::Ready(Turn::Ended),
            // At least 1, since TLS may hold output that it has accepted.
            Poll::Pending => {
                (self.writing.len() - self.written + self.streams.lock().output.len()).max(1)
            }
        };
        self.charge
            .resize(self.unwritten_bytes + self.partial.capacity() + self.inbound.held_bytes());
        let is_drained = self.inbound.final_stream.is_some()
            && self.unwritten_bytes == 0
            && self.streams.lock().open.is_empty();
        if is_drained {
            Poll::Ready(Turn::Ended)
        } else if self.may_have_unstarted || may_have_more && !self.is_backed_up() {
            Poll::Ready(Turn::Busy)
        } else {
            Poll::Pending
        }
    }

    /// Whether it has stopped reading, because its client does not read.
    pub(in crate::server::grpc) fn is_backed_up(&self) -> bool {
        self.unwritten_bytes >= UNWRITTEN_BYTES_MAX
    }

    /// Asks the client to open no more calls. The connection ends when its calls have.
    pub(in crate::server::grpc) fn go_away(&mut self) {
        self.inbound.go_away(&mut self.streams.lock().output);
    }

    /// Resets all streams, writes the output that is left, and waits for the client to close.
    /// Closing with bytes unread would reset the connection, and could lose the last replies.
    pub(in crate::server::grpc) async fn close(&mut self) -> io::Result<()> {
        self.streams.lock().open.clear();
        std::future::poll_fn(|context| self.poll_write(context)).await?;
        self.io.shutdown().await?;
        copy(&mut self.io, &mut sink()).await.map(drop)
    }

    /// Whether `input` was filled; `None` if the connection is to end.
    fn read(&mut self, context: &mut Context<'_>, input: &mut [u8]) -> Option<bool> {
        let mut input = ReadBuf::new(input);
        input.put_slice(&self.partial);
        let mut has_ended = false;
        while input.remaining() > 0 && !has_ended {
            let before = input.remaining();
            match Pin::new(&mut self.io).poll_read(context, &mut input) {
                Poll::Ready(result) => has_ended = result.is_err() || input.remaining() == before,
                Poll::Pending => break,
            }
        }
        let (mut rest, streams) = (input.filled(), &mut *self.streams.lock());
        // This task is about to write, so the calls that it starts need not wake it.
        streams.idle_writer = None;
        if let Err(Fatal(code, cause)) = self.inbound.read(&mut rest, streams) {
            put_goaway(&mut streams.output, self.last_started, code, cause);
            return None;
        }
        self.partial = rest.to_vec();
        (!has_ended).then_some(input.remaining() == 0)
    }

    /// Ready once all the output that the client's windows allow has been written.
    fn poll_write(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        loop {
            while let unwritten @ [_, ..] = &self.writing[self.written..] {
                match ready!(Pin::new(&mut self.io).poll_write(context, unwritten))? {
                    0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                    count => self.written += count,
                }
            }
            self.written = 0;
            self.writing.clear();
            if self.writing.capacity() > KEPT_BYTES_MAX {
                self.writing = Vec::new();
            }
            let mut streams = self.streams.lock();
            streams.fill_output();
            if streams.output.is_empty() {
                streams.idle_writer = Some(context.waker().clone());
                drop(streams);
                return Pin::new(&mut self.io).poll_flush(context);
            }
            std::mem::swap(&mut self.writing, &mut streams.output);
        }
    }
}

impl<Io> Drop for Connection<Io> {
    fn drop(&mut self) {
        self.streams.lock().open.clear();
    }
}
