//! One connection: reading commands, sending replies, and closing it when it is silent or drained.
//!
//! Many clients send a whole pipeline before they read any reply. So commands are read and run
//! while replies wait to be sent, for as long as the limit on bytes in flight allows.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::task::yield_now;
use tokio::time::{MissedTickBehavior, interval, timeout};

use super::failure::Failure;
use super::input::Input;
use super::parser::{Parsed, Parser};
use super::reply::Reply;
use super::session::{Next, Session, Shared};
use crate::limits::{COMMAND_BYTES_MAX, PIPELINED_ADDS_MAX};
use crate::server::net::Charge;
use crate::service::{Error, ErrorKind};

const TICK: Duration = Duration::from_millis(500);
/// After so many bytes of commands, or of replies, those are sent and other connections get a turn.
const TURN_BYTES: usize = 64 << 10;
/// How long a closing connection is read, at most and after its last byte. Closing with bytes
/// unread would reset it, and the client could lose the last replies.
const LINGER: Duration = Duration::from_secs(2);
const LINGER_QUIET: Duration = Duration::from_millis(200);

pub(super) struct Connection<'a, Io> {
    shared: &'a Shared,
    io: Io,
    session: Session<'a>,
    parser: Parser,
    input: Input,
    /// The rest of the transaction that is running. It runs to its end, even with no one to answer.
    transaction: Input,
    charge: Charge,
    /// Whether `input` may have a whole command.
    has_commands: bool,
    /// No further command is taken from `input`.
    is_closing: bool,
    /// Replies can no longer be sent.
    is_broken: bool,
    needs_flush: bool,
    /// Whether a byte has come or gone since the last tick.
    is_active: bool,
}

enum Event {
    Commands,
    /// It was closing, and has nothing more to send.
    Closed,
    Stopping,
    Tick,
}

impl<'a, Io: AsyncRead + AsyncWrite + Send + Unpin> Connection<'a, Io> {
    pub(super) fn new(shared: &'a Shared, io: Io) -> Self {
        let session = Session::new(shared);
        Self {
            shared,
            io,
            charge: session.in_flight.charge(0),
            session,
            parser: Parser::default(),
            input: Input::default(),
            transaction: Input::default(),
            has_commands: false,
            is_closing: false,
            is_broken: false,
            needs_flush: false,
            is_active: false,
        }
    }

    /// With a `refusal`, that is all that the client is told.
    pub(super) async fn serve(mut self, refusal: Option<Error>) {
        if let Some(error) = refusal {
            let is_full = error.kind == ErrorKind::Exhausted;
            let lead = if is_full { "max number of clients reached: " } else { "" };
            self.close_with(format!("ERR {lead}{error}").into());
        }
        // Polling a token takes its lock, so each connection has one of its own.
        let stopping = self.shared.port.service.stopping.child_token();
        let (mut stopped, mut ticks) = (pin!(stopping.cancelled()), interval(TICK));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut last_active = Instant::now();
        loop {
            let event = poll_fn(|context| {
                if !self.is_closing && stopped.as_mut().poll(context).is_ready() {
                    return Poll::Ready(Event::Stopping);
                }
                // The socket is polled before the timer. Otherwise, after the server was held up, a
                // connection with unread commands could be closed as idle.
                match self.poll_socket(context) {
                    Poll::Pending => ticks.poll_tick(context).map(|_| Event::Tick),
                    event => event,
                }
            });
            match event.await {
                Event::Commands => self.run_commands().await,
                Event::Closed => break,
                Event::Stopping => self.is_closing = true,
                Event::Tick if std::mem::take(&mut self.is_active) => last_active = Instant::now(),
                Event::Tick => self.check_silence(last_active.elapsed()),
            }
        }
        if !self.is_broken {
            let Self { io, .. } = self;
            let _ = Box::pin(timeout(LINGER, linger(io))).await;
        }
    }

    fn close_with(&mut self, failure: Failure) {
        self.session.reply(&failure.into_reply(&self.shared.keyspace));
        self.is_closing = true;
    }

    fn check_silence(&mut self, silence: Duration) {
        let (network, output) = (&self.shared.port.network, &self.session.output);
        let owes_bytes = !output.unsent().is_empty() || self.needs_flush;
        if !owes_bytes && output.waiting_adds() > 0 {
            // It is the client that waits.
            self.is_active = true;
        } else if owes_bytes || !self.input.unread().is_empty() {
            self.is_broken |= silence >= network.stall_timeout;
        } else {
            self.is_closing |= silence >= network.idle_timeout;
        }
        self.shrink();
    }

    fn shrink(&mut self) {
        if !self.has_commands {
            self.input.shrink();
        }
        self.session.output.shrink();
    }

    /// Charges the connection for what it holds, and returns whether it may hold more.
    #[inline]
    fn has_room(&mut self) -> bool {
        let held = self.input.held_bytes() + self.transaction.held_bytes();
        self.charge.resize(held + self.session.output.held_bytes());
        self.charge.in_flight.has_room()
    }

    fn poll_socket(&mut self, context: &mut Context<'_>) -> Poll<Event> {
        let _ = self.session.output.poll_adds(context);
        self.send(context);
        self.is_closing |= self.is_broken;

        // With nothing left to send, waiting would free no room.
        let (has_room, output) = (self.has_room(), &self.session.output);
        if (!has_room && !output.is_empty()) || output.waiting_adds() >= PIPELINED_ADDS_MAX {
            return Poll::Pending;
        }
        if !self.transaction.unread().is_empty() || (self.has_commands && !self.is_closing) {
            return Poll::Ready(Event::Commands);
        }
        if self.is_closing {
            let is_done = output.is_empty() && !self.needs_flush;
            return if is_done { Poll::Ready(Event::Closed) } else { Poll::Pending };
        }
        if !has_room && let Err(error) = self.shed() {
            self.close_with(error.into());
            return self.poll_socket(context);
        }
        let read = pin!(self.io.read_buf(self.input.room())).poll(context);
        match read {
            Poll::Ready(Ok(1..)) => {
                (self.has_commands, self.is_active) = (true, true);
                Poll::Ready(Event::Commands)
            }
            Poll::Ready(_) => {
                self.is_closing = true;
                self.poll_socket(context)
            }
            Poll::Pending => {
                self.has_room();
                Poll::Pending
            }
        }
    }

    /// Fails, and lets go of a half-read command, if that is what the connection has no room for.
    fn shed(&mut self) -> Result<(), Error> {
        self.shrink();
        if self.has_room() || self.input.held_bytes() == 0 {
            return Ok(());
        }
        self.charge.in_flight.check().inspect_err(|_| self.input = Input::default())
    }

    fn send(&mut self, context: &mut Context<'_>) {
        let output = &mut self.session.output;
        while !output.unsent().is_empty() {
            let sent = match self.is_broken {
                true => output.unsent().len(),
                false => match Pin::new(&mut self.io).poll_write(context, output.unsent()) {
                    Poll::Ready(Ok(sent @ 1..)) => sent,
                    Poll::Ready(_) => {
                        self.is_broken = true;
                        continue;
                    }
                    Poll::Pending => return,
                },
            };
            output.advance(sent);
            (self.needs_flush, self.is_active) = (true, true);
        }
        // TLS has a buffer of its own.
        if self.needs_flush && !self.is_broken {
            let Poll::Ready(flushed) = Pin::new(&mut self.io).poll_flush(context) else { return };
            self.is_broken = flushed.is_err();
        }
        self.needs_flush = false;
    }

    /// Runs the commands that are at hand, for one turn.
    async fn run_commands(&mut self) {
        let Self { session, parser, input, transaction, .. } = self;
        let is_transaction = !transaction.unread().is_empty();
        let source = if is_transaction { transaction } else { input };
        let (mut rest, mut words) = (source.unread(), Vec::with_capacity(128));
        let (bytes, held_before) = (rest.len(), session.output.held_bytes());
        let mut is_busy = false;
        let next = loop {
            // Encoding may have made an inline command longer than a stranger's may be.
            let bytes_max =
                if is_transaction { COMMAND_BYTES_MAX } else { session.command_bytes_max() };
            let (length, next) = match parser.next(rest, bytes_max, &mut words) {
                Ok(Parsed::Array(length)) => (length, session.take(&words).await),
                Ok(Parsed::Inline(length, words)) => {
                    let words: Vec<_> = words.iter().map(Vec::as_slice).collect();
                    (length, Box::pin(session.take(&words)).await)
                }
                Ok(Parsed::Incomplete) => {
                    self.has_commands &= is_transaction;
                    break Next::GoOn;
                }
                Err(error) => {
                    session.reply(&Reply::Error(format!("ERR Protocol error: {error}").into()));
                    break Next::Close;
                }
            };
            rest = &rest[length..];
            if session.owes_stranger_too_much() {
                break Next::Close;
            }
            let grown = session.output.held_bytes().saturating_sub(held_before);
            is_busy = (bytes - rest.len()).max(grown) >= TURN_BYTES;
            if is_busy || !matches!(next, Next::GoOn) {
                break next;
            }
        };
        source.advance(bytes - rest.len());
        match next {
            Next::GoOn if self.transaction.unread().is_empty() => {
                self.transaction = Input::default()
            }
            Next::GoOn => {}
            Next::Run(commands) => self.transaction = commands.into(),
            Next::Close => self.is_closing = true,
        }
        if is_busy || bytes >= TURN_BYTES / 2 {
            yield_now().await;
        }
    }
}

async fn linger(mut io: impl AsyncRead + AsyncWrite + Unpin) {
    let _ = io.shutdown().await;
    let mut unread = vec![0; TURN_BYTES / 4];
    while let Ok(Ok(1..)) = timeout(LINGER_QUIET, io.read(&mut unread)).await {}
}
