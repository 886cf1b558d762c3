//! A server that speaks `BF.*` over RESP.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::ops::Range;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::JoinSet;

use crate::keys::{self, Asking, BATCH, FILTER, Form, IN_FLIGHT, KEYS_PER_USER, Mode, Round};

/// `*120\r\n`, and `:0\r\n` or `:1\r\n` for each key.
pub(crate) const REPLY_HEAD: &[u8] = b"*120\r\n";
const FLAG_BYTES: usize = 4;
const REPLY_BYTES: usize = REPLY_HEAD.len() + FLAG_BYTES * BATCH;

/// Its filters are removed when this is dropped.
pub(crate) struct Peer {
    pub(crate) name: String,
    pub(crate) process: u32,
    pub(crate) address: SocketAddr,
    /// Those whose filter has been made.
    pub(crate) users: u64,
    has_large_filter: bool,
    /// In the one large filter, and in a user's.
    pub(crate) bits_per_key: [f64; 2],
}

fn put_word(buffer: &mut Vec<u8>, word: &[u8]) {
    let mut digits = itoa::Buffer::new();
    for part in [b"$", digits.format(word.len()).as_bytes(), b"\r\n", word, b"\r\n"] {
        buffer.extend_from_slice(part);
    }
}

/// A user's filter is named after the benchmark's and the user.
pub(crate) fn put_command(
    buffer: &mut Vec<u8>,
    command: &str,
    form: Form,
    (user, numbers): (String, Range<u64>),
) {
    write!(buffer, "*{}\r\n", 2 + numbers.end - numbers.start).unwrap();
    [command, &format!("{FILTER}{user}")].iter().for_each(|word| put_word(buffer, word.as_bytes()));
    for number in numbers {
        match form {
            Form::Text => put_word(buffer, &keys::text(number)),
            Form::Id => put_word(buffer, itoa::Buffer::new().format(keys::id(number)).as_bytes()),
        }
    }
}

fn answers(reply: &[u8]) -> impl ExactSizeIterator<Item = bool> {
    let flags = reply.strip_prefix(REPLY_HEAD).unwrap_or(reply);
    assert!(flags.starts_with(b":"), "{}", reply.escape_ascii());
    flags.chunks(FLAG_BYTES).map(|flag| flag[1] == b'1')
}

/// Asserts that a user's key has the first items that it was given.
pub(crate) fn assert_filled(address: SocketAddr, user: u64) {
    let (mut socket, mut command, first) = (connect(address), Vec::new(), user * KEYS_PER_USER);
    let items = (keys::user(user), first..first + BATCH as u64);
    put_command(&mut command, "BF.MEXISTS", Form::Text, items);
    socket.get_mut().write_all(&command).unwrap();
    for (nth, line) in socket.lines().take(1 + BATCH).enumerate() {
        assert_eq!(line.unwrap(), if nth == 0 { "*120" } else { ":1" });
    }
}

impl Peer {
    /// Takes `NAME,ADDRESS,PID`.
    pub(crate) fn fill(argument: &str, keys: u64, has_large_filter: bool) -> Self {
        let [name, address, process] = argument.split(',').collect::<Vec<_>>()[..] else {
            panic!("--peer takes NAME,ADDRESS,PID");
        };
        let address: SocketAddr = address.parse().expect("the address is IP:PORT");
        assert!(address.ip().is_loopback(), "a peer must be on this machine");
        let mut socket = connect(address);
        // It fails if the name is taken, so only filters of the benchmark's own are ever removed.
        let reserve = |socket: &mut _, user: &str, keys: u64| {
            assert_eq!(ask(socket, &format!("BF.RESERVE {FILTER}{user} 0.01 {keys}")), "+OK");
        };
        if has_large_filter {
            reserve(&mut socket, "", keys);
        }
        let mut peer = Self {
            name: name.into(),
            process: process.parse().unwrap(),
            address,
            users: 0,
            has_large_filter,
            bits_per_key: [0.0; 2],
        };

        for first in (0..keys).step_by(KEYS_PER_USER as usize) {
            let (user, mut commands) = (keys::user(peer.users), Vec::new());
            reserve(&mut socket, &user, KEYS_PER_USER);
            peer.users += 1;
            let filters: Vec<_> = peer.large_filter().into_iter().chain([user]).collect();
            let lines = filters.len() * (1 + KEYS_PER_USER as usize);
            for user in filters {
                put_command(
                    &mut commands,
                    "BF.MADD",
                    Form::Text,
                    (user, first..first + KEYS_PER_USER),
                );
            }
            socket.get_mut().write_all(&commands).unwrap();
            let mut replies = (&mut socket).lines().take(lines);
            assert!(replies.all(|line| line.unwrap().starts_with(['*', ':'])), "BF.MADD failed");
        }
        peer.bits_per_key = [(peer.large_filter(), keys), (Some(keys::user(0)), KEYS_PER_USER)]
            .map(|(user, keys)| {
                let Some(user) = user else { return 0.0 };
                let bytes: f64 =
                    ask(&mut socket, &format!("BF.INFO {FILTER}{user} SIZE"))[1..].parse().unwrap();
                bytes * 8.0 / keys as f64
            });
        peer
    }

    /// It is named as the filter of a user without a name.
    fn large_filter(&self) -> Option<String> {
        self.has_large_filter.then(String::new)
    }

    /// As `bloomgate bench` does, on one pipelined connection and with a filter for each user: the
    /// rate held, and the microseconds of all requests and of the lookups.
    pub(crate) fn open_loop(&self, rate: u64, duration: Duration) -> (f64, [Histogram<u64>; 2]) {
        let asking = Asking {
            filter: FILTER.into(),
            others: Vec::new(),
            users: self.users,
            form: Form::Text,
        };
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
                asking.next(),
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
        let mut socket = connect(self.address);
        for user in (0..self.users).map(keys::user).chain(self.large_filter()) {
            ask(&mut socket, &format!("DEL {FILTER}{user}"));
        }
    }
}

fn connect(address: SocketAddr) -> BufReader<TcpStream> {
    let socket = TcpStream::connect(address).expect("the peer does not answer");
    socket.set_nodelay(true).unwrap();
    BufReader::new(socket)
}

/// The first line of a command's reply that is not the head of an array.
fn ask(socket: &mut BufReader<TcpStream>, command: &str) -> String {
    socket.get_mut().write_all(format!("{command}\r\n").as_bytes()).unwrap();
    socket.lines().map(Result::unwrap).find(|line| !line.starts_with('*')).unwrap()
}

pub(crate) async fn load(address: SocketAddr, mode: Mode, asking: &Asking, round: &Arc<Round>) {
    let (connections, depth) = if mode == Mode::Stream { (1, IN_FLIGHT) } else { (IN_FLIGHT, 1) };
    let mut callers = JoinSet::new();
    for _ in 0..connections {
        let socket = tokio::net::TcpStream::connect(address).await.unwrap();
        socket.set_nodelay(true).unwrap();
        callers.spawn(keep_in_flight(socket, depth, asking.clone(), Arc::clone(round)));
    }
    callers.join_all().await;
}

async fn keep_in_flight(
    mut socket: tokio::net::TcpStream,
    depth: usize,
    asking: Asking,
    round: Arc<Round>,
) {
    let (mut commands, mut replies, mut in_flight) = (Vec::new(), Vec::with_capacity(1 << 16), 0);
    let (command, reply_bytes) =
        if round.items == 1 { ("BF.EXISTS", FLAG_BYTES) } else { ("BF.MEXISTS", REPLY_BYTES) };
    loop {
        commands.clear();
        while in_flight < depth && round.goes_on() {
            let (user, Range { start, .. }) = asking.next();
            put_command(
                &mut commands,
                command,
                asking.form,
                (user, start..start + round.items as u64),
            );
            in_flight += 1;
        }
        if in_flight == 0 {
            return;
        }
        socket.write_all(&commands).await.unwrap();
        assert_ne!(socket.read_buf(&mut replies).await.unwrap(), 0, "the peer hung up");
        let whole = replies.len() / reply_bytes;
        replies.chunks_exact(reply_bytes).for_each(|reply| round.answered(answers(reply)));
        replies.drain(..whole * reply_bytes);
        in_flight -= whole;
    }
}
