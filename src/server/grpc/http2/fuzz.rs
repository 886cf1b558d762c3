//! A connection that is driven by hand, for the tests and for the fuzz target.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures_util::FutureExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};

use super::connection::PREFACE;
use super::frame::{self, Frame, SETTINGS};
use super::{Call, Connection, Turn};
use crate::server::net::{InFlightBytes, Pool};

/// `:status: 200`.
pub(super) const OK: &[u8] = b"\x88";

pub(super) struct Driven {
    pub(super) connection: Connection<DuplexStream>,
    pub(super) client: DuplexStream,
    pub(super) in_flight: Arc<InFlightBytes>,
    pub(super) calls: Vec<Call>,
    pub(super) has_ended: bool,
}

impl Driven {
    /// One that has exchanged settings, over a socket that holds so many bytes each way.
    pub(super) fn new(socket_bytes: usize) -> Self {
        let (mut client, server) = duplex(socket_bytes);
        let in_flight = InFlightBytes::new(&Arc::new(Pool::new(1 << 30, 1)));
        client.write_all(PREFACE).now_or_never().unwrap().unwrap();
        let connection = Connection::open(server, &in_flight).now_or_never().unwrap().unwrap();
        let mut driven =
            Self { connection, client, in_flight, calls: Vec::new(), has_ended: false };
        let mut settings = Vec::new();
        frame::put(&mut settings, SETTINGS, 0, 0, &[]);
        driven.exchange(&settings);
        driven
    }

    /// Runs the connection until it waits or has ended.
    pub(super) fn run(&mut self) {
        while !self.has_ended {
            let start = |context: &mut Context<'_>| {
                self.connection.poll_turn(context, |call| self.calls.push(call))
            };
            match poll_fn(start).now_or_never() {
                None => return,
                Some(Turn::Busy) => {}
                Some(Turn::Ended) => {
                    self.has_ended = true;
                    self.connection.close().now_or_never();
                }
            }
        }
    }

    /// Sends `input`, which must fit in the socket, and returns all that the server then writes.
    pub(super) fn exchange(&mut self, input: &[u8]) -> Vec<u8> {
        self.client.write_all(input).now_or_never().unwrap().unwrap();
        let mut output = Vec::new();
        loop {
            self.run();
            if !matches!(self.client.read_buf(&mut output).now_or_never(), Some(Ok(1..))) {
                return output;
            }
        }
    }
}

pub(super) fn frames(mut output: &[u8]) -> Vec<Frame<'_>> {
    let frames = std::iter::from_fn(|| Frame::take(&mut output).unwrap()).collect();
    assert!(output.is_empty(), "the output ends within a frame");
    frames
}

/// Serves calls that echo their data. Panics unless the server writes whole frames and no more data
/// than it was sent, and holds nothing once the connection is gone.
#[cfg_attr(not(fuzzing), allow(unreachable_pub))]
pub fn serve_frames(input: &[u8]) {
    let Some((&piece_bytes, input)) = input.split_first() else { return };
    let (mut driven, mut output) = (Driven::new(input.len() + (1 << 20)), Vec::new());
    let context = &mut Context::from_waker(Waker::noop());
    for piece in input.chunks(4 * usize::from(piece_bytes) + 1).chain([&[][..]]) {
        let started = driven.calls.len();
        output.extend(driven.exchange(piece));
        for call in &mut driven.calls[started..] {
            let _ = call.sender.send(Some(OK), &[], None);
        }
        driven.calls.retain_mut(|Call { receiver, sender, .. }| {
            match receiver.poll_data(context) {
                Poll::Ready(Ok(Some(data))) => sender.send(None, &data, None).is_ok(),
                Poll::Ready(_) => {
                    let _ = sender.send(None, &[], Some(&[]));
                    false
                }
                Poll::Pending => true,
            }
        });
    }
    let data = frames(&output).into_iter().filter(|frame| frame.kind == frame::DATA);
    assert!(data.map(|frame| frame.payload.len()).sum::<usize>() <= input.len());
    let in_flight = Arc::clone(&driven.in_flight);
    drop(driven);
    assert!(in_flight.is_empty());
}
