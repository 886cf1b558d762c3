//! The other servers, which are known by what they announce in this partition.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use std::time::{Duration, Instant};

use parking_lot::RwLock;

use crate::limits::REPLICAS_MAX;

pub(super) const ANNOUNCE_INTERVAL: Duration = Duration::from_secs(1);
const FORGOTTEN_AFTER: Duration = Duration::from_secs(5);
/// Twice the longest time between heartbeats.
const HEARTBEAT_GAP_MAX: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(super) struct Peers {
    known: RwLock<Known>,
    /// Whether this server tells the others that it takes calls. A hint: `Relaxed`.
    pub(super) is_announced: AtomicBool,
}

#[derive(Default)]
struct Known {
    /// The time for which the log has worked. Peers age by this, since an outage silences them all.
    listened: Duration,
    last_heartbeat: Option<Instant>,
    /// By partition and address, the value of `listened` at which each peer is forgotten.
    until: BTreeMap<u32, BTreeMap<Arc<str>, Duration>>,
    /// The servers of an earlier release, in any partition, by the id that they send under.
    older: BTreeMap<u64, Older>,
}

struct Older {
    /// The newest format version that it reads.
    reads: u32,
    /// `None` until it has announced itself.
    address: Option<Arc<str>>,
    until: Duration,
}

impl Peers {
    /// Takes an announcement that was made `age` ago.
    pub(super) fn note(&self, partition: u32, address: Arc<str>, age: Duration) {
        let mut known = self.known.write();
        let (now, replicas) = (known.listened, known.until.entry(partition).or_default());
        replicas.retain(|_, until| *until > now);
        if age < FORGOTTEN_AFTER
            && (replicas.len() < REPLICAS_MAX || replicas.contains_key(&address))
        {
            replicas.insert(address, now + (FORGOTTEN_AFTER - age));
        }
    }

    /// Takes a heartbeat or an announcement that a server of an earlier release sent `age` ago.
    pub(super) fn note_older(
        &self,
        sender: u64,
        reads: u32,
        address: Option<Arc<str>>,
        age: Duration,
    ) {
        let Known { listened, older, .. } = &mut *self.known.write();
        let address = address.or(older.remove(&sender).and_then(|known| known.address));
        older.retain(|_, server| server.until > *listened);
        // One is enough to refuse a feature, so a full list loses nothing.
        if age < FORGOTTEN_AFTER && older.len() < REPLICAS_MAX {
            older.insert(
                sender,
                Older { reads, address, until: *listened + (FORGOTTEN_AFTER - age) },
            );
        }
    }

    /// Whether it has listened for long enough to have heard every live replica of its partition.
    pub(super) fn has_heard_all(&self) -> bool {
        self.known.read().listened >= HEARTBEAT_GAP_MAX
    }

    /// Names a live server that cannot read this format version.
    pub(super) fn unable_to_read(&self, version: u32) -> Option<String> {
        let known = self.known.read();
        let unable =
            known.older.values().filter(|it| it.reads < version && it.until > known.listened);
        let address = unable.map(|server| &server.address).max()?;
        Some(address.as_ref().map_or("a replica that has not announced its address".into(), |it| {
            format!("the replica {it}")
        }))
    }

    /// Called when one of this server's own heartbeats has come back.
    pub(super) fn note_heartbeat(&self, now: Instant) {
        let mut known = self.known.write();
        let last = known.last_heartbeat.replace(now).unwrap_or(now);
        known.listened += now.saturating_duration_since(last).min(HEARTBEAT_GAP_MAX);
    }

    pub(super) fn of(&self, partition: u32) -> Vec<Arc<str>> {
        let known = self.known.read();
        let replicas = known.until.get(&partition).into_iter().flatten();
        let heard = replicas.filter(|(_, until)| **until > known.listened);
        heard.map(|(address, _)| Arc::clone(address)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_is_forgotten_only_for_a_silence_while_the_log_works() {
        let (peers, mut now) = (Peers::default(), Instant::now());
        peers.note_heartbeat(now);
        peers.note(1, "a:1".into(), Duration::ZERO);
        let mut known_after = |heartbeats: u32, millis| {
            for _ in 0..heartbeats {
                now += Duration::from_millis(millis);
                peers.note_heartbeat(now);
            }
            peers.of(1).len()
        };
        let known = [known_after(1, 3_600_000), known_after(17, 250), known_after(1, 250)];
        assert_eq!(known, [1, 1, 0]);
    }
}
