//! As much of Redis as `import-redis` uses, on loopback.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;

use rustls::{ServerConfig, ServerConnection, StreamOwned};

use super::model::Model;
use crate::resp::client::{Resp, encode};

/// A reply as it is on the wire. After one that lacks its line end, the mock closes the connection.
pub(super) type Wire = Vec<u8>;

/// A status, an error or an integer.
pub(super) fn line(text: &str) -> Wire {
    format!("{text}\r\n").into()
}

pub(super) fn bulk(bytes: impl AsRef<[u8]>) -> Wire {
    encode(&[bytes]).split_off("*1\r\n".len())
}

/// A reply to `BF.SCANDUMP`.
pub(super) fn chunk(cursor: usize, bytes: &[u8]) -> Wire {
    [line("*2"), line(&format!(":{cursor}")), bulk(bytes)].concat()
}

/// A reply to `SCAN`.
pub(super) fn page(cursor: usize, names: &[impl AsRef<[u8]>]) -> Wire {
    [line("*2"), bulk(cursor.to_string()), encode(names)].concat()
}

pub(super) const NOT_FOUND: &str = "ERR not found";

pub(super) enum Key {
    /// With what `PTTL` answers.
    Bloom(Model, i64),
    Other(&'static str),
}

#[derive(Default)]
pub(super) struct Data {
    pub(super) keys: BTreeMap<Vec<u8>, Key>,
    /// Lines of `INFO`.
    pub(super) info: &'static str,
    /// The arguments that `AUTH` must be given.
    pub(super) login: Option<&'static str>,
    /// The database that has the keys.
    pub(super) database: usize,
}

/// Sees each command as text before it runs, and may answer in its place.
type Hook = Box<dyn FnMut(&mut Data, &str) -> Option<Wire> + Send>;

#[derive(Default)]
struct Shared {
    data: Mutex<Data>,
    hook: Mutex<Option<Hook>>,
}

pub(super) struct Mock {
    pub(super) port: u16,
    shared: Arc<Shared>,
}

impl Mock {
    pub(super) fn new() -> Self {
        Self::start(None)
    }

    pub(super) fn start(tls: Option<Arc<ServerConfig>>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mock = Self { port: listener.local_addr().unwrap().port(), shared: Arc::default() };
        let shared = Arc::clone(&mock.shared);
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                stream.set_nodelay(true).unwrap();
                let (shared, tls) = (Arc::clone(&shared), tls.clone());
                thread::spawn(move || match tls.map(|tls| ServerConnection::new(tls).unwrap()) {
                    Some(tls) => serve(StreamOwned::new(tls, stream), &shared),
                    None => serve(stream, &shared),
                });
            }
        });
        mock
    }

    pub(super) fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub(super) fn data(&self) -> MutexGuard<'_, Data> {
        self.shared.data.lock().unwrap()
    }

    pub(super) fn hook(&self, hook: impl FnMut(&mut Data, &str) -> Option<Wire> + Send + 'static) {
        *self.shared.hook.lock().unwrap() = Some(Box::new(hook));
    }

    /// Answers the commands that start so with `reply`.
    pub(super) fn answer(&self, start: &'static str, reply: Wire) {
        self.hook(move |_, command| command.starts_with(start).then(|| reply.clone()));
    }

    /// Makes a change just before the `nth` command, from 1, that starts so.
    pub(super) fn before(
        &self,
        mut nth: i32,
        start: &'static str,
        change: impl Fn(&mut Data) + Send + 'static,
    ) {
        self.hook(move |data, command| {
            nth -= i32::from(command.starts_with(start));
            if nth == 0 && command.starts_with(start) {
                change(data);
            }
            None
        });
    }
}

fn serve(stream: impl Read + Write, shared: &Shared) {
    let (mut stream, mut has_logged_in, mut database) = (Resp::over(stream), false, 0);
    while let Ok(command) = stream.read() {
        let words: Vec<_> = command.items().iter().map(|word| word.bytes().to_vec()).collect();
        let text = String::from_utf8_lossy(&words.join(&b' ')).into_owned();
        let mut data = shared.data.lock().unwrap();
        let hooked = shared.hook.lock().unwrap().as_mut().and_then(|hook| hook(&mut data, &text));
        let reply = hooked.unwrap_or_else(|| match text.split_once(' ').unwrap_or((&text, "")) {
            ("AUTH", login) if data.login == Some(login) => {
                has_logged_in = true;
                line("+OK")
            }
            ("AUTH", _) => line("-WRONGPASS invalid username-password pair"),
            _ if data.login.is_some() && !has_logged_in => line("-NOAUTH required"),
            ("SELECT", _) => {
                database = number(&words[1]);
                line("+OK")
            }
            ("PING", _) => line("+PONG"),
            ("INFO", _) => bulk(data.info.replace(' ', "\r\n")),
            _ if database == data.database => data.run(&words),
            _ => Data::default().run(&words),
        });
        drop(data);
        if stream.write(&reply).is_err() || !reply.ends_with(b"\r\n") {
            return;
        }
    }
}

fn number(word: &[u8]) -> usize {
    str::from_utf8(word).unwrap().parse().unwrap()
}

impl Data {
    pub(super) fn set(&mut self, name: impl AsRef<[u8]>, model: Model) {
        self.keys.insert(name.as_ref().into(), Key::Bloom(model, -1));
    }

    pub(super) fn model(&mut self, name: &str) -> &mut Model {
        let Some(Key::Bloom(model, _)) = self.keys.get_mut(name.as_bytes()) else { panic!() };
        model
    }

    fn run(&self, words: &[Vec<u8>]) -> Wire {
        match (&words[0][..], self.keys.get(&words[1])) {
            (b"SCAN", _) => self.scan(number(&words[1]), &words[3], number(&words[5])),
            (b"TYPE", Some(Key::Other(kind))) => bulk(kind),
            (b"PTTL", Some(Key::Bloom(_, millis))) => line(&format!(":{millis}")),
            (b"PTTL", other) => line(if other.is_some() { ":-1" } else { ":-2" }),
            (b"BF.SCANDUMP", Some(Key::Bloom(model, _))) => {
                let (cursor, bytes) = model.scandump(number(&words[2]));
                chunk(cursor, &bytes)
            }
            (b"BF.SCANDUMP", Some(Key::Other(_))) => line("-WRONGTYPE Operation"),
            (b"BF.SCANDUMP", None) => line(&format!("-{NOT_FOUND}")),
            _ => line("-ERR unknown command"),
        }
    }

    fn scan(&self, cursor: usize, pattern: &[u8], count: usize) -> Wire {
        let (mut prefix, mut rest) = (Vec::new(), pattern.strip_suffix(b"*").unwrap().iter());
        while let Some(byte) = rest.next() {
            assert!(!b"*?[".contains(byte), "the prefix has a wildcard");
            prefix.push(*if *byte == b'\\' { rest.next().unwrap() } else { byte });
        }
        let names = self.keys.keys().skip(cursor).take(count);
        let names: Vec<_> = names.filter(|name| name.starts_with(&prefix)).collect();
        let next = if cursor + count < self.keys.len() { cursor + count } else { 0 };
        page(next, &names)
    }
}
