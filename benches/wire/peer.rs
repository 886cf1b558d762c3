//! A server that speaks `BF.*` over RESP.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::ops::Range;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::JoinSet;

use crate::keys::{self, BATCH, FILTER, Form, IN_FLIGHT, Mode, Round};

const FILL_BATCH: u64 = 10_000;
/// `*120\r\n`, and `:0\r\n` or `:1\r\n` for each key.
const REPLY_HEAD: &[u8] = b"*120\r\n";
const REPLY_BYTES: usize = REPLY_HEAD.len() + 4 * BATCH;

/// Its filter is removed when this is dropped.
pub(crate) struct Peer {
    pub(crate) name: String,
    pub(crate) process: u32,
    pub(crate) keys: u64,
    pub(crate) bits_per_key: f64,
    address: SocketAddr,
}

fn put_word(buffer: &mut Vec<u8>, word: &[u8]) {
    let mut digits = itoa::Buffer::new();
    for part in [b"$", digits.format(word.len()).as_bytes(), b"\r\n", word, b"\r\n"] {
        buffer.extend_from_slice(part);
    }
}

fn put_command(buffer: &mut Vec<u8>, command: &str, form: Form, numbers: Range<u64>) {
    write!(buffer, "*{}\r\n", 2 + numbers.end - numbers.start).unwrap();
    [command, FILTER].iter().for_each(|word| put_word(buffer, word.as_bytes()));
    for number in numbers {
        match form {
            Form::Text => put_word(buffer, &keys::text(number)),
            Form::Id => put_word(buffer, itoa::Buffer::new().format(keys::id(number)).as_bytes()),
        }
    }
}

fn answers(reply: &[u8]) -> impl ExactSizeIterator<Item = bool> {
    let answers = reply.strip_prefix(REPLY_HEAD);
    answers.unwrap_or_else(|| panic!("{}", reply.escape_ascii())).chunks(4).map(|it| it[1] == b'1')
}

impl Peer {
    /// Takes `NAME,ADDRESS,PID[,MILLIONS]`.
    pub(crate) fn fill(argument: &str) -> Self {
        let fields: Vec<_> = argument.split(',').collect();
        let [name, address, process, ref millions @ ..] = fields[..] else {
            panic!("--peer takes NAME,ADDRESS,PID[,MILLIONS]");
        };
        let address: SocketAddr = address.parse().expect("the address is IP:PORT");
        assert!(address.ip().is_loopback(), "a peer must be on this machine");
        let keys = millions.first().map_or(100, |millions| millions.parse().unwrap()) * 1_000_000;
        // It fails if the name is taken, so only a filter of the benchmark's own is ever removed.
        assert_eq!(ask(address, &format!("BF.RESERVE {FILTER} 0.01 {keys}")), "+OK");
        let mut peer = Self {
            name: name.into(),
            process: process.parse().unwrap(),
            keys,
            bits_per_key: 0.0,
            address,
        };

        let mut socket = BufReader::new(TcpStream::connect(address).unwrap());
        for first in (0..keys).step_by(FILL_BATCH as usize) {
            let mut command = Vec::new();
            put_command(&mut command, "BF.MADD", Form::Text, first..first + FILL_BATCH);
            socket.get_mut().write_all(&command).unwrap();
            let mut reply = (&mut socket).lines().take(1 + FILL_BATCH as usize);
            assert!(reply.all(|line| line.unwrap().starts_with(['*', ':'])), "BF.MADD failed");
        }
        let bytes: f64 = ask(address, &format!("BF.INFO {FILTER} SIZE"))[1..].parse().unwrap();
        peer.bits_per_key = bytes * 8.0 / keys as f64;
        peer
    }

    pub(crate) async fn load(&self, mode: Mode, form: Form, round: &Arc<Round>) {
        let (connections, depth) =
            if mode == Mode::Stream { (1, IN_FLIGHT) } else { (IN_FLIGHT, 1) };
        let mut callers = JoinSet::new();
        for _ in 0..connections {
            let socket = tokio::net::TcpStream::connect(self.address).await.unwrap();
            socket.set_nodelay(true).unwrap();
            callers.spawn(keep_in_flight(socket, depth, form, Arc::clone(round)));
        }
        callers.join_all().await;
    }

    /// As `bloomgate bench` does, on one pipelined connection: the rate held, and the microseconds
    /// of all requests and of the lookups.
    pub(crate) fn open_loop(&self, rate: u64, duration: Duration) -> (f64, [Histogram<u64>; 2]) {
        let is_insert = |nth: u64| nth % 20 == 19;
        let mut socket = TcpStream::connect(self.address).unwrap();
        socket.set_nodelay(true).unwrap();
        let ((dues, awaited), mut replies) =
            (mpsc::channel::<Instant>(), BufReader::new(socket.try_clone().unwrap()));
        let reader = std::thread::spawn(move || {
            let ([mut all, mut lookups], mut reply) =
                ([3; 2].map(|digits| Histogram::new(digits).unwrap()), [0; REPLY_BYTES]);
            for (due, nth) in awaited.into_iter().zip(0..) {
                replies.read_exact(&mut reply).unwrap();
                assert_eq!(answers(&reply).len(), BATCH);
                let micros = due.elapsed().as_micros() as u64;
                all.record(micros).unwrap();
                if !is_insert(nth) {
                    lookups.record(micros).unwrap();
                }
            }
            [all, lookups]
        });
        let (started, mut command) = (Instant::now(), Vec::new());
        for nth in (0..rate * duration.as_secs()).take_while(|_| started.elapsed() < 2 * duration) {
            let due = started + Duration::from_secs_f64(nth as f64 / rate as f64);
            command.clear();
            put_command(
                &mut command,
                if is_insert(nth) { "BF.MADD" } else { "BF.MEXISTS" },
                Form::Text,
                keys::fresh(),
            );
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            dues.send(due).unwrap();
            socket.write_all(&command).unwrap();
        }
        drop(dues);
        let micros = reader.join().unwrap();
        (micros[0].len() as f64 / started.elapsed().max(duration).as_secs_f64(), micros)
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        ask(self.address, &format!("DEL {FILTER}"));
    }
}

/// The first line of a command's reply that is not the head of an array.
fn ask(address: SocketAddr, command: &str) -> String {
    let mut socket = TcpStream::connect(address).expect("the peer does not answer");
    write!(socket, "{command}\r\n").unwrap();
    BufReader::new(socket).lines().map(Result::unwrap).find(|line| !line.starts_with('*')).unwrap()
}

async fn keep_in_flight(
    mut socket: tokio::net::TcpStream,
    depth: usize,
    form: Form,
    round: Arc<Round>,
) {
    let (mut commands, mut replies, mut in_flight) = (Vec::new(), Vec::with_capacity(1 << 16), 0);
    loop {
        commands.clear();
        while in_flight < depth && round.goes_on() {
            put_command(&mut commands, "BF.MEXISTS", form, keys::fresh());
            in_flight += 1;
        }
        if in_flight == 0 {
            return;
        }
        socket.write_all(&commands).await.unwrap();
        assert_ne!(socket.read_buf(&mut replies).await.unwrap(), 0, "the peer hung up");
        let whole = replies.len() / REPLY_BYTES;
        replies.chunks_exact(REPLY_BYTES).for_each(|reply| round.answered(answers(reply)));
        replies.drain(..whole * REPLY_BYTES);
        in_flight -= whole;
    }
}
