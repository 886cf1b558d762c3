//! Inserts. They take no lock while their generation has room.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use super::segment::Segment;
use super::window::{Generation, Millis, resolve_event_time, unix_millis};
use super::{Error, Filter, Live, Now};
use crate::bloom::{CHUNK_KEYS, Key, KeyHash, KeyHasher, mark_present};

/// The outcome of inserting a batch.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Inserted {
    /// What a lookup said of each item just before. Two racing inserts of one key may both be
    /// told `false`.
    pub maybe_present_before: Vec<bool>,
    /// Items left out because their time was already outside the window.
    pub skipped_expired: usize,
}

/// How far an insert got without waiting. The lesser of two values has more left to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[must_use]
pub(crate) enum Progress {
    /// The hashes from this index on need room that takes a lock, and perhaps an allocation.
    NeedsRoom(usize),
    Done,
}

/// Keys of one generation.
pub(crate) struct Group {
    /// The latest of their resolved times, so that no key leaves early if the group is inserted
    /// under another window.
    pub(crate) time: Millis,
    pub(crate) hashes: Vec<KeyHash>,
}

pub(crate) struct Grouped {
    pub(crate) groups: Vec<Group>,
    /// Rows that are in no group, because their time is already outside the window.
    pub(crate) skipped_expired: u64,
}

impl Filter {
    /// Adds each item within `scope` (`""` for none), or renews it. Each then answers "maybe" until
    /// at least the retention after `event_time`, or after `now` if that is `None`.
    ///
    /// This blocks while a new segment is allocated. A filter that cannot grow takes the keys all
    /// the same, and its rate rises.
    pub fn insert_batch<K: Key>(
        &self,
        scope: impl Key,
        items: &[K],
        event_time: Option<SystemTime>,
        now: Now,
    ) -> Result<Inserted, Error> {
        let time = resolve_event_time(event_time.map(unix_millis), now)?;
        let hashes = self.hasher.scoped(scope).hash_all(items);
        let outcome = self.preview_insert(&hashes, time, now);
        self.insert_hashes(&hashes, time, now)?;
        Ok(outcome)
    }

    /// Hashes rows in bulk, and sorts them into one batch per generation. Each has a scope, an item
    /// and an event time. Nothing is inserted yet.
    pub(crate) fn group_rows<'a>(
        &self,
        rows: impl Iterator<Item = (&'a [u8], &'a [u8], Option<Millis>)>,
        now: Now,
    ) -> Result<Grouped, Error> {
        let window = self.live.read(|live| live.plan.window());
        let mut groups = BTreeMap::new();
        let mut skipped_expired = 0;
        // Rows often come in runs of one scope or one hour, so the last hasher and group are
        // reused.
        let (mut last_scope, mut hasher) = (&b""[..], self.hasher);
        let mut open: Option<(Range<Millis>, &mut Group)> = None;
        for (scope, item, event_time) in rows {
            let time = resolve_event_time(event_time, now)?;
            if window.is_some_and(|window| window.has_passed(time, now)) {
                skipped_expired += 1;
                continue;
            }
            // The last byte is compared first: most scopes differ in it, and it needs no `memcmp`.
            if scope.last() != last_scope.last() || scope != last_scope {
                (last_scope, hasher) = (scope, self.hasher.scoped(scope));
            }
            let (span, group) = match open.take() {
                Some((span, group)) if span.contains(&time) => (span, group),
                _ => {
                    let span = window.map_or(Millis::MIN..Millis::MAX, |window| window.span(time));
                    let group =
                        groups.entry(span.start).or_insert(Group { time, hashes: Vec::new() });
                    (span, group)
                }
            };
            group.time = group.time.max(time);
            group.hashes.push(item.hash_with(hasher));
            open = Some((span, group));
        }
        Ok(Grouped { groups: groups.into_values().collect(), skipped_expired })
    }

    /// What to report for an insert that is about to be made.
    pub(crate) fn preview_insert(&self, hashes: &[KeyHash], time: Millis, now: Now) -> Inserted {
        let mut maybe_present_before = Vec::new();
        self.contains_batch("", hashes, &mut maybe_present_before);
        let expired = self.live.read(|live| live.generation(time, now).is_none());
        Inserted { maybe_present_before, skipped_expired: if expired { hashes.len() } else { 0 } }
    }

    /// Inserts at a resolved time, as far as is possible without waiting.
    pub(crate) fn try_insert_hashes(&self, hashes: &[KeyHash], time: Millis, now: Now) -> Progress {
        self.live.write_through(|live| {
            let own = live.insert(hashes, time, now, self.saturated.load(Relaxed));
            match &live.successor {
                Some(successor) => own.min(successor.try_insert_hashes(hashes, time, now)),
                None => own,
            }
        })
    }

    /// Inserts at a resolved time, making room as needed.
    pub(crate) fn insert_hashes(
        &self,
        mut hashes: &[KeyHash],
        time: Millis,
        now: Now,
    ) -> Result<(), Error> {
        let mut overfill = self.saturated.load(Relaxed);
        loop {
            let progress = self.live.write_through(|live| {
                if let Some(successor) = &live.successor {
                    successor.insert_hashes(hashes, time, now)?;
                }
                Ok::<_, Error>(live.insert(hashes, time, now, overfill))
            });
            let Progress::NeedsRoom(from) = progress? else {
                return Ok(());
            };
            hashes = &hashes[from..];
            overfill = !self.make_room(hashes[0], time, now)?;
        }
    }
}

impl Live {
    fn insert(&self, hashes: &[KeyHash], time: Millis, now: Now, overfill: bool) -> Progress {
        #[cfg(test)]
        super::tests::pause_point();
        let Some(generation) = self.generation(time, now) else {
            return Progress::Done;
        };
        if self.plan.slots.is_some() {
            let inserted = self.own_chain().map_or(0, |chain| chain.insert(hashes, generation));
            return if inserted == hashes.len() {
                Progress::Done
            } else {
                Progress::NeedsRoom(inserted)
            };
        }
        let mut chunks = hashes.chunks(CHUNK_KEYS).enumerate().peekable();
        while let Some((nth, chunk)) = chunks.next() {
            let upcoming = chunks.peek().map_or(&[][..], |&(_, upcoming)| upcoming);
            if !self.insert_chunk(chunk, upcoming, generation, overfill) {
                return Progress::NeedsRoom(nth * CHUNK_KEYS);
            }
        }
        Progress::Done
    }

    /// The generation of a resolved time. `None` if that has expired, or if this filter has ended.
    pub(super) fn generation(&self, time: Millis, now: Now) -> Option<Generation> {
        match self.plan.window() {
            _ if self.ended => None,
            None => Some(Generation::ENDLESS),
            Some(window) => (!window.has_passed(time, now)).then(|| window.generation(time, now)),
        }
    }

    /// The segments that can take keys of this generation: they end with it, and stay as long.
    pub(super) fn segments_of(
        &self,
        generation: Generation,
    ) -> impl DoubleEndedIterator<Item = &Segment> + Clone {
        let is_own =
            move |other: Generation| other.end == generation.end && other.outlasts(generation);
        let own = self.entries.iter().filter(move |entry| is_own(entry.generation));
        own.map(|entry| &*entry.segment)
    }

    /// Where keys of this generation go when there is no room. Of the segments that stay as long as
    /// those keys must, it is the first to expire, and among equals the least loaded.
    pub(super) fn overfill_target(&self, generation: Generation) -> Option<&Segment> {
        let lasting = self.entries.iter().filter(|entry| entry.generation.outlasts(generation));
        let best = lasting.min_by(|a, b| {
            let by_load = a.segment.load().total_cmp(&b.segment.load());
            a.generation.end.cmp(&b.generation.end).then(by_load)
        });
        best.map(|entry| &*entry.segment)
    }

    /// Returns whether every key found a place. Repeating a chunk is harmless.
    fn insert_chunk(
        &self,
        chunk: &[KeyHash],
        upcoming: &[KeyHash],
        generation: Generation,
        overfill: bool,
    ) -> bool {
        // Only a match in the key's own generation lets it be skipped, since those bits stay as
        // long as its own would. After a match in an older one it still has to be renewed.
        let mut present = [false; CHUNK_KEYS];
        let own_bits = self.segments_of(generation).map(|segment| &segment.bits);
        mark_present(own_bits, KeyHasher::new(0), chunk, &mut present);
        let (mut missing, mut count) = ([KeyHash::default(); CHUNK_KEYS], 0);
        for (&hash, present) in chunk.iter().zip(present) {
            missing[count] = hash;
            count += usize::from(!present);
        }

        let unplaced = self
            .segments_of(generation)
            .rfold(&missing[..count], |rest, segment| segment.admit(rest, upcoming));
        if unplaced.is_empty() {
            return true;
        }
        if overfill && let Some(segment) = self.overfill_target(generation) {
            segment.overfill(unplaced);
            return true;
        }
        false
    }
}
