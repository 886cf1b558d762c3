//! The other servers, which are known by what they announce in this partition.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::RwLock;

use crate::limits::REPLICAS_MAX;

pub(super) const ANNOUNCE_INTERVAL: Duration = Duration::from_secs(1);
const FORGOTTEN_AFTER: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Peers {
    /// By partition and address, when each is forgotten.
    known: RwLock<BTreeMap<u32, BTreeMap<Arc<str>, Instant>>>,
    /// A hint: `Relaxed`.
    is_announced: AtomicBool,
}

impl Peers {
    /// Takes an announcement that was made `age` ago.
    pub(super) fn note(&self, partition: u32, address: Arc<str>, age: Duration) {
        let (now, mut known) = (Instant::now(), self.known.write());
        let replicas = known.entry(partition).or_default();
        replicas.retain(|_, until| *until > now);
        if age < FORGOTTEN_AFTER
            && (replicas.len() < REPLICAS_MAX || replicas.contains_key(&address))
        {
            replicas.insert(address, now + (FORGOTTEN_AFTER - age));
        }
    }

    pub(super) fn of(&self, partition: u32) -> Vec<Arc<str>> {
        let (now, known) = (Instant::now(), self.known.read());
        let replicas = known.get(&partition).into_iter().flatten();
        replicas
            .filter(|(_, until)| **until > now)
            .map(|(address, _)| Arc::clone(address))
            .collect()
    }

    pub(super) fn set_announced(&self, is_announced: bool) {
        self.is_announced.store(is_announced, Relaxed);
    }

    pub(super) fn is_announced(&self) -> bool {
        self.is_announced.load(Relaxed)
    }
}
