//! One server's life: which operations began, which were answered, and which the kill cut off.

use std::collections::BTreeSet;
use std::fmt::Debug;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

use super::Tally;
use crate::support::PATIENCE;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    Insert,
    InsertMany,
    InsertStream,
    /// An insert sent as a new generation starts.
    Rotation,
    /// An insert that takes a filter past its capacity.
    Growth,
    Create,
    Clear,
    Update,
    Drop,
    Snapshot,
    Merge,
    Restore,
    /// This and the next four go through the Redis port.
    Add,
    Expire,
    Rename,
    Del,
    LoadChunk,
    Recovery,
}

pub(super) const KINDS: [Kind; 18] = {
    use Kind::*;
    [
        Insert,
        InsertMany,
        InsertStream,
        Rotation,
        Growth,
        Create,
        Clear,
        Update,
        Drop,
        Snapshot,
        Merge,
        Restore,
        Add,
        Expire,
        Rename,
        Del,
        LoadChunk,
        Recovery,
    ]
};

/// Ids that no filter has been given before.
pub(super) fn fresh_ids(count: u64) -> Range<u64> {
    // Lower ones are for the sources of merges.
    static NEXT: AtomicU64 = AtomicU64::new(1_000_000);
    let start = NEXT.fetch_add(count, SeqCst);
    start..start + count
}

pub(super) struct Round {
    target: Kind,
    starts: mpsc::Sender<()>,
    ended: AtomicBool,
    /// With no duration if the reply never came.
    operations: Mutex<Vec<(Kind, Option<Duration>)>>,
}

/// The starts of operations of the kind that the kill is aimed at.
pub(super) struct Starts(mpsc::Receiver<()>);

impl Starts {
    pub(super) fn wait_for(&self, count: u32) {
        (0..count).for_each(|_| self.0.recv_timeout(PATIENCE).expect("the work has stalled"));
    }
}

impl Round {
    pub(super) fn new(target: Kind) -> (Arc<Self>, Starts) {
        let (starts, receiver) = mpsc::channel();
        let round = Self { target, starts, ended: false.into(), operations: Mutex::default() };
        (Arc::new(round), Starts(receiver))
    }

    /// Called just before the kill. No operation starts from here on.
    pub(super) fn end(&self) {
        self.ended.store(true, SeqCst);
    }

    pub(super) fn has_ended(&self) -> bool {
        self.ended.load(SeqCst)
    }

    /// The reply, unless the kill came first. Nothing else may make a call fail.
    pub(super) async fn run<T, E: Debug>(
        &self,
        kind: Kind,
        call: impl Future<Output = Result<T, E>>,
    ) -> Option<T> {
        let started = self.begin(kind)?;
        let reply = tokio::time::timeout(PATIENCE, call).await.expect("no reply came");
        self.finish(kind, started, reply)
    }

    /// As [`Round::run`], for a call that has a time-out of its own.
    pub(super) fn run_blocking<T, E: Debug>(
        &self,
        kind: Kind,
        call: impl FnOnce() -> Result<T, E>,
    ) -> Option<T> {
        let started = self.begin(kind)?;
        self.finish(kind, started, call())
    }

    fn begin(&self, kind: Kind) -> Option<Instant> {
        if self.has_ended() {
            return None;
        }
        if kind == self.target {
            let _ = self.starts.send(());
        }
        Some(Instant::now())
    }

    fn finish<T, E: Debug>(&self, kind: Kind, started: Instant, reply: Result<T, E>) -> Option<T> {
        let reply = reply.map_err(|error| assert!(self.has_ended(), "{kind:?}: {error:?}")).ok();
        self.operations.lock().unwrap().push((kind, reply.is_some().then(|| started.elapsed())));
        reply
    }

    pub(super) fn add_to(&self, tally: &mut Tally) {
        let mut hit = BTreeSet::new();
        for &(kind, duration) in self.operations.lock().unwrap().iter() {
            if let Some(duration) = duration {
                *tally.acknowledged.entry(kind).or_default() += 1;
                tally.durations.insert(kind, duration);
            } else if hit.insert(kind) {
                *tally.hits.entry(kind).or_default() += 1;
            }
        }
    }
}
