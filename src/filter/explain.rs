//! Why a key answers as it does.

use std::time::SystemTime;

use super::id::Hashers;
use super::removals::salted;
use super::window::{Generation, system_time};
use super::{Filter, Live, Now, SegmentStats};
use crate::bloom::{Key, KeyHash, KeyHasher, mark_present};

/// What [`Filter::explain`] found.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Explanation {
    /// What a lookup answers.
    pub maybe_present: bool,
    /// The generations whose bits match, the oldest first. A removed key may still match some.
    pub matches: Vec<Match>,
    /// The layers from Redis that match. They have an expiry at most, and no generation.
    pub layers: Vec<Match>,
    /// The chance that a key which was never inserted answers "maybe" in this filter.
    pub false_positive_rate: f64,
    /// The key was removed, and has not been inserted since.
    pub is_removed: bool,
    /// Its scope was forgotten, so only inserts since then count.
    pub is_forgotten: bool,
    /// Inserts of this key with an event time up to this are skipped.
    pub cut_off: Option<SystemTime>,
}

/// A generation that has a key, or seems to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Match {
    /// When it ends; `None` without a window.
    pub generation_end: Option<SystemTime>,
    /// When its keys leave; `None` without a window.
    pub expires_at: Option<SystemTime>,
}

impl Filter {
    /// Tells why a key answers "maybe" or "absent". It takes about as long as [`Filter::stats`].
    pub fn explain(&self, key: impl Key, now: Now) -> Explanation {
        let (live, hashers) = (self.live.get(), Hashers::new(self.hasher, &""));
        let id = hashers.key(&key);
        let entries = live.removals.as_ref().map(|it| it.entries_of(id, hashers.scope_of(&key)));
        let entries @ [removed, forgotten] = entries.unwrap_or_default();
        let cut_off = entries.into_iter().flatten().map(|entry| entry.cut_off).max();
        let hash = salted(KeyHash(id.hash), forgotten.map_or(0, |entry| entry.mark));
        let describe = |generation| {
            let SegmentStats { generation_end, expires_at, .. } =
                SegmentStats::of(generation, live.plan.window(), now);
            Match { generation_end, expires_at }
        };
        let mut matches: Vec<_> = live.generations_with(hash).map(describe).collect();
        matches.sort_by_key(|it| (it.generation_end, it.expires_at));
        matches.dedup();
        let layers = live.layers().zip(hashers.scope_of(&key)).map(|(all, scope)| all.of(scope));
        let layers = layers.into_iter().flatten().filter(|layer| layer.contains(&key));
        let layers = layers
            .map(|it| Match {
                generation_end: None,
                expires_at: it.expires_at.and_then(system_time),
            })
            .collect();
        let mut present = [false];
        let _ = live.look_up(self.hasher, "", &[key], &mut present);
        Explanation {
            maybe_present: present[0],
            matches,
            layers,
            false_positive_rate: self.stats(now).estimated_false_positive_rate,
            is_removed: removed.is_some_and(|entry| entry.mark != 0),
            is_forgotten: forgotten.is_some(),
            cut_off: cut_off.filter(|&time| time > 0).and_then(system_time),
        }
    }
}

impl Live {
    fn generations_with(&self, hash: KeyHash) -> impl Iterator<Item = Generation> {
        let segments = self.entries.iter().filter(move |entry| {
            let mut present = [false];
            mark_present(
                std::iter::once(&entry.segment.bits),
                KeyHasher::new(0),
                &[hash],
                &mut present,
            );
            present[0]
        });
        let slots = self.chains.iter().flat_map(move |chain| chain.generations_with(hash));
        segments.map(|entry| entry.generation).chain(slots)
    }
}
