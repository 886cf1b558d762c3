//! Seeded commands, good and bad. Every key that they name has the run's prefix.

use std::time::UNIX_EPOCH;

use fastrand::Rng;

use crate::resp::client::{Text, encode};
use crate::support::words;

pub(super) type Command = Vec<Text>;

/// Some would collide if keys were escaped or cut carelessly on their way to a filter's name.
#[rustfmt::skip]
const KEYS: [&[u8]; 16] = [
    b"", b"a", b"A", b"%41", b"b.c", b"user:1", b"user:2", b"../x/y", b"two words", b"\0",
    b"\0\0", b"\xff\xfe", b"\r\n", b"caf\xc3\xa9", b"*[a]?\\", b"{tag}\"'",
];
const KEY_BYTES_MAX: usize = 1_024;
const ITEMS: [&[u8]; 10] =
    [b"", b" ", b"\0", b"\xff", b"\r\n", b"1", b"01", b"ITEMS", b"$3\r\nx", b"\"it's\"\\"];
#[rustfmt::skip]
const PATTERNS: [&[u8]; 14] = [
    b"*", b"", b"?", b"??", b"user:*", b"*r:[12]", b"[^a]", b"[a-z]*", b"[z-a]", b"\\*[[]*",
    b"*\xff*", b"*\\", b"[a", b"{tag}*",
];
/// None is a time so near that a key could expire between the two servers' replies.
#[rustfmt::skip]
const BAD_NUMBERS: [&str; 12] = [
    "", "x", "0", "-1", "1.5", "+1", "01", " 1", "1e3", "9223372036854775807",
    "-9223372036854775808", "9223372036854775808",
];
const RATES: [&str; 7] = ["0.01", "0.01", ".001", "1e-4", "1E-9", "0.0000001", "+0.005"];
const BAD_RATES: [&str; 10] = ["", "x", "0", "1", "-0.1", "2", "nan", "inf", "0.1 ", "0,1"];
/// Those that name no key. SCAN is here only for its errors.
#[rustfmt::skip]
const OTHERS: [&str; 34] = [
    "PING", "PING a", "PING a b", "ECHO a", "ECHO", "SELECT 0", "SELECT x", "SELECT -1",
    "SELECT 100000", "SELECT", "AUTH", "AUTH a", "AUTH a b c", "HELLO 4", "HELLO x", "HELLO 3 x",
    "CLIENT", "CLIENT GETNAME", "CLIENT SETNAME a", "CLIENT SETNAME", "CLIENT SETINFO LIB-NAME a",
    "CLIENT SETINFO x a", "CLIENT x", "MEMORY", "MEMORY x", "SCAN", "SCAN x", "SCAN 0 COUNT 0",
    "SCAN 0 COUNT x", "SCAN 0 MATCH", "DBSIZE", "DBSIZE x", "NOSUCH", "BF.NOSUCH a b",
];

pub(super) fn text(bytes: impl AsRef<[u8]>) -> Text {
    Text(bytes.as_ref().into())
}

pub(super) fn command(line: &str) -> Command {
    words(line).into_iter().map(text).collect()
}

pub(super) struct Script {
    rng: Rng,
    prefix: String,
    keys: Vec<Text>,
    /// The hour in which the run began, as a Unix time.
    hour: u64,
    lifetimes: u64,
}

impl Script {
    pub(super) fn new(seed: u64, prefix: &str) -> Self {
        let key = |rest: &[u8]| text([prefix.as_bytes(), rest].concat());
        let long = |filler, last| {
            key(&[vec![filler; KEY_BYTES_MAX - prefix.len() - 1], vec![last]].concat())
        };
        let long = [long(b'k', b'1'), long(b'k', b'2'), long(0xff, 0)];
        Self {
            rng: Rng::with_seed(seed),
            prefix: prefix.into(),
            keys: KEYS.map(key).into_iter().chain(long).collect(),
            hour: UNIX_EPOCH.elapsed().unwrap().as_secs() / 3_600 * 3_600,
            lifetimes: 0,
        }
    }

    /// Commands to send in one write, and their bytes. They leave no transaction open.
    pub(super) fn batch(&mut self) -> (Vec<Command>, Vec<u8>) {
        // With few keys, a command often depends on the one before it.
        let keys = [self.key(), self.key(), self.key()];
        let count = if self.one_in(3) { 1 } else { self.rng.usize(2..30) };
        let mut batch: Vec<_> = (0..count).map(|_| self.command(&keys)).collect();
        if self.one_in(4) {
            let start = self.rng.usize(count.saturating_sub(8)..=count);
            batch.insert(start, command("MULTI"));
            if self.one_in(10) {
                batch.insert(self.rng.usize(start..=count), command("MULTI"));
            }
            batch.push(command(if self.one_in(6) { "DISCARD" } else { "EXEC" }));
        } else if self.one_in(20) {
            batch.push(vec![self.pick(&["EXEC", "DISCARD"])]);
        }
        let bytes = batch.iter().flat_map(|command| self.wire(command)).collect();
        (batch, bytes)
    }

    fn wire(&mut self, command: &Command) -> Vec<u8> {
        if !self.one_in(5) {
            return encode(command);
        }
        let words: Vec<_> = command.iter().map(|word| self.quote(&word.0)).collect();
        let (space, end) =
            (self.pick(&[" ", " ", "  ", "\t"]), self.pick(&["\r\n", "\n", " \r\n"]));
        [words.join(&space.0[..]), end.0].concat()
    }

    /// A word of an inline command.
    fn quote(&mut self, word: &[u8]) -> Vec<u8> {
        let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b"\"'\\".contains(byte);
        match self.rng.u8(..4) {
            0 | 1 if !word.is_empty() && word.iter().all(is_plain) => word.into(),
            2 if word.iter().all(is_plain) => [b"'", word, b"'"].concat(),
            _ => format!("\"{}\"", word.escape_ascii()).into(),
        }
    }

    fn command(&mut self, keys: &[Text]) -> Command {
        let (key, other) = (self.pick(keys), self.pick(keys));
        let (name, rest): (&str, Command) = match self.rng.u8(..100) {
            0..8 => ("BF.RESERVE", self.reserve()),
            8..18 => ("BF.ADD", vec![self.item()]),
            18..28 => ("BF.MADD", self.items()),
            28..38 => ("BF.INSERT", self.insert()),
            38..44 => ("BF.EXISTS", vec![self.item()]),
            44..54 => ("BF.MEXISTS", self.items()),
            54..57 => ("BF.CARD", vec![]),
            57..60 => ("BF.INFO", vec![]),
            60..63 => {
                let fields = ["CAPACITY", "size", "Filters", "ITEMS", "EXPANSION", "x"];
                ("BF.INFO", vec![self.pick(&fields)])
            }
            63 => ("BF.SCANDUMP", vec![self.pick(&["0", "x", ""])]),
            64 => return self.load_chunk(),
            65..69 => (self.name(&["DEL", "UNLINK"]), vec![other; self.rng.usize(..3)]),
            69..71 => ("EXISTS", vec![other; self.rng.usize(..3)]),
            71..75 => ("RENAME", vec![other]),
            75..84 => self.expire(),
            84..90 => (self.name(&["TTL", "PTTL", "EXPIRETIME", "PEXPIRETIME"]), vec![]),
            90..93 => (self.name(&["PERSIST", "PERSIST", "TYPE"]), vec![]),
            93 => return vec![text("MEMORY"), text("USAGE"), key],
            94..96 => {
                let pattern = [self.prefix.clone().into(), self.pick(&PATTERNS).0].concat();
                return vec![text("KEYS"), Text(pattern)];
            }
            _ => return command(self.name(&OTHERS)),
        };
        let mut command = [vec![self.keyword(name), key.clone()], rest].concat();
        match self.rng.u8(..40) {
            0 => command.truncate(self.rng.usize(1..command.len())),
            // Redis passes over words that BF.RESERVE does not know.
            1 if name != "BF.RESERVE" => command.push(key),
            _ => {}
        }
        command
    }

    fn reserve(&mut self) -> Command {
        let mut options = [self.option("EXPANSION", Self::expansion), self.flag("NONSCALING")];
        self.rng.shuffle(&mut options);
        [vec![self.rate(), self.capacity()], options.concat()].concat()
    }

    fn insert(&mut self) -> Command {
        let mut options = [
            self.option("CAPACITY", Self::capacity),
            self.option("ERROR", Self::rate),
            self.option("EXPANSION", Self::expansion),
            self.flag("NOCREATE"),
            self.flag("NONSCALING"),
            if self.one_in(30) { command("x") } else { vec![] },
        ];
        self.rng.shuffle(&mut options);
        [options.concat(), vec![self.keyword("ITEMS")], self.items()].concat()
    }

    /// Always in vain. Redis would write a stray chunk over the bits of a key that exists.
    fn load_chunk(&mut self) -> Command {
        let key = text(format!("{}never", self.prefix));
        vec![text("BF.LOADCHUNK"), key, self.pick(&["0", "1", "9", "x"]), self.item()]
    }

    fn expire(&mut self) -> (&'static str, Command) {
        let name = self.name(&["EXPIRE", "PEXPIRE", "EXPIREAT", "PEXPIREAT"]);
        // GT and LT must not depend on the moment. So no two lifetimes are close, and the few
        // dates, which do repeat, are years after them all.
        self.lifetimes += 1;
        let seconds = if name.ends_with("AT") {
            self.hour + self.rng.u64(10..14) * 365 * 86_400
        } else {
            (self.lifetimes * 7_919 % 50_021 + 1) * 3_600
        };
        let millis = seconds * 1_000 + [0, 499, 500][self.rng.usize(..3)];
        let time = if name.starts_with('P') { millis } else { seconds };
        // Only Redis takes the greatest number for a date.
        let bad =
            BAD_NUMBERS.iter().filter(|&&it| name != "PEXPIREAT" || it != i64::MAX.to_string());
        let mut rest = vec![self.mostly(&[time.to_string()], &Vec::from_iter(bad.copied()))];
        while self.one_in(3) {
            rest.push(self.mostly(&["NX", "xx", "GT", "lt"], &["x"]));
        }
        (name, rest)
    }

    fn rate(&mut self) -> Text {
        self.mostly(&RATES, &BAD_RATES)
    }

    fn capacity(&mut self) -> Text {
        self.mostly(&["1", "2", "5", "20", "100", "5000"], &BAD_NUMBERS)
    }

    fn expansion(&mut self) -> Text {
        self.mostly(&["0", "1", "2", "2", "4", "10", "32769"], &BAD_NUMBERS)
    }

    fn option(&mut self, name: &str, value: fn(&mut Self) -> Text) -> Command {
        if self.one_in(3) { vec![self.keyword(name), value(self)] } else { vec![] }
    }

    fn flag(&mut self, name: &str) -> Command {
        if self.one_in(5) { vec![self.keyword(name)] } else { vec![] }
    }

    fn keyword(&mut self, word: &str) -> Text {
        text(if self.one_in(4) { word.to_lowercase() } else { word.into() })
    }

    pub(super) fn key(&mut self) -> Text {
        self.keys[self.rng.usize(..self.keys.len())].clone()
    }

    fn item(&mut self) -> Text {
        match self.rng.u8(..100) {
            0 => Text(vec![self.rng.u8(..3); 1_000]),
            1..15 => self.pick(&ITEMS),
            15..60 => text(self.rng.u32(..30).to_string()),
            _ => text(format!("item-{}", self.rng.u32(..2_000))),
        }
    }

    fn items(&mut self) -> Command {
        let most = if self.one_in(10) { 150 } else { 8 };
        (0..self.rng.usize(1..most)).map(|_| self.item()).collect()
    }

    fn mostly(&mut self, good: &[impl AsRef<[u8]>], bad: &[&str]) -> Text {
        if self.one_in(8) { self.pick(bad) } else { self.pick(good) }
    }

    fn pick(&mut self, choices: &[impl AsRef<[u8]>]) -> Text {
        text(&choices[self.rng.usize(..choices.len())])
    }

    fn name(&mut self, names: &[&'static str]) -> &'static str {
        names[self.rng.usize(..names.len())]
    }

    fn one_in(&mut self, count: u32) -> bool {
        self.rng.u32(..count) == 0
    }
}
