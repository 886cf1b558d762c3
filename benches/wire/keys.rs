//! The keys that every server gets, and a closed loop's bookkeeping.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::support::values_of;

pub(crate) const BATCH: usize = 120;
pub(crate) const IN_FLIGHT: usize = 32;
pub(crate) const KEYS_PER_USER: u64 = 1_000;
pub(crate) const FILTER: &str = "bloomgate-wire-benchmark";

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Form {
    /// 16 bytes.
    Text,
    /// About 16 digits.
    Id,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Mode {
    /// One request at a time on each of many connections.
    Connections,
    /// Eight calls at once on each of a few connections, which only gRPC has.
    Multiplexed,
    /// A stream or a pipeline on one connection.
    Stream,
}

/// The keys that each server is filled with.
pub(crate) fn count() -> u64 {
    values_of("--millions").last().map_or(100, |millions| millions.parse().unwrap()) * 1_000_000
}

/// What a load asks for.
#[derive(Clone)]
pub(crate) struct Asking {
    pub(crate) filter: String,
    /// More filters, which make the call a `ContainsAny`.
    pub(crate) others: Vec<String>,
    /// How many users there are; zero for requests without a scope.
    pub(crate) users: u64,
    pub(crate) form: Form,
}

impl Asking {
    /// The scope and the keys of another request. Users come in no order.
    pub(crate) fn next(&self) -> (String, Range<u64>) {
        let keys = fresh();
        let user = (id(keys.start) >> 8).checked_rem(self.users).map_or(String::new(), user);
        (user, keys)
    }
}

/// All are of one length.
pub(crate) fn user(number: u64) -> String {
    format!("user-{number:07}")
}

/// One to one, below 2^53.
pub(crate) fn id(number: u64) -> u64 {
    number.wrapping_mul(0x2545_f491_4f6c_dd1d) % (1 << 53)
}

pub(crate) fn text(number: u64) -> [u8; 16] {
    let id = id(number);
    std::array::from_fn(|place| b'a' + (id >> (4 * place)) as u8 % 16)
}

/// The numbers of a batch that no filter was filled with, and no request has had.
fn fresh() -> Range<u64> {
    static NEXT: AtomicU64 = AtomicU64::new(1 << 40);
    let first = NEXT.fetch_add(BATCH as u64, Relaxed);
    first..first + BATCH as u64
}

pub(crate) struct Round {
    end: Instant,
    /// In each request. Only the RESP load can send other than [`BATCH`].
    pub(crate) items: usize,
    pub(crate) requests: AtomicU64,
    pub(crate) maybes: AtomicU64,
}

impl Round {
    pub(crate) fn lasting(duration: Duration) -> Self {
        Self { end: Instant::now() + duration, items: BATCH, requests: 0.into(), maybes: 0.into() }
    }

    pub(crate) fn with_items(self, items: usize) -> Self {
        Self { items, ..self }
    }

    pub(crate) fn goes_on(&self) -> bool {
        Instant::now() < self.end
    }

    pub(crate) fn answered(&self, answers: impl ExactSizeIterator<Item = bool>) {
        assert_eq!(answers.len(), self.items);
        self.requests.fetch_add(1, Relaxed);
        self.maybes.fetch_add(answers.filter(|&maybe| maybe).count() as u64, Relaxed);
    }
}
