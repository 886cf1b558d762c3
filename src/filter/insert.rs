//! Inserts. They take no lock while their generation has room.

use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use super::segment::Segment;
use super::window::{Generation, Millis, unix_millis};
use super::{Error, Filter, Group, KeyScopes, Live, Now, Screened};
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
    /// Items left out because their time was not after the cut-off of a removal.
    pub skipped_removed: usize,
}

/// How far an insert got without waiting. The lesser of two values has more left to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[must_use]
pub(crate) enum Progress {
    /// The hashes from this index on need a lock: for room, or to change the removals.
    NeedsLock(usize),
    Done,
}

/// What stopped an insert into one version of the list.
enum Obstacle {
    /// This hash found no room. The group's keys before the index are in.
    NoRoom(usize, KeyHash),
    /// Entries of the removals must change first.
    Entries,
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
        let mut group = self.group_batch(scope, items, event_time.map(unix_millis), now)?;
        if group.runs.is_empty() && self.removals().is_some_and(|it| it.has_salts()) {
            let problem =
                "do not tell their scope, which a filter that has forgotten one must know";
            return Err(Error::invalid("items", problem));
        }
        let (outcome, _) = self.preview_insert(&mut group, now);
        self.insert_group(&group, 0, now)?;
        Ok(outcome)
    }

    /// What to report for an insert that is about to be made. The keys that are to be skipped leave
    /// the group.
    pub(crate) fn preview_insert(&self, group: &mut Group, now: Now) -> (Inserted, Screened) {
        let (maybe_present_before, is_expired) = self
            .live
            .read(|live| (live.look_up_group(group), live.generation(group.time, now).is_none()));
        let skipped_expired = if is_expired { std::mem::take(group).hashes.len() } else { 0 };
        let screened = self.screen(group);
        let skipped_removed = screened.skipped.len();
        (Inserted { maybe_present_before, skipped_expired, skipped_removed }, screened)
    }

    /// Inserts a group, as far as is possible without waiting.
    pub(crate) fn try_insert_group(&self, group: &Group, now: Now) -> Progress {
        let scopes = self.scopes_of(group);
        self.live.write_through(|live| {
            let own = match live.insert_group(group, scopes, 0, now, self.saturated.load(Relaxed)) {
                Ok(()) => Progress::Done,
                Err(Obstacle::NoRoom(from, _)) => Progress::NeedsLock(from),
                Err(Obstacle::Entries) => Progress::NeedsLock(0),
            };
            match &live.successor {
                Some(successor) => own.min(successor.try_insert_group(group, now)),
                None => own,
            }
        })
    }

    /// Inserts a group whose keys before `from` are in already, making room as needed.
    pub(crate) fn insert_group(&self, group: &Group, from: usize, now: Now) -> Result<(), Error> {
        self.insert_group_of(group, self.scopes_of(group), from, now)
    }

    /// The same for a group from a log, which may have no runs to tell its `scopes`.
    pub(crate) fn insert_group_of(
        &self,
        group: &Group,
        scopes: KeyScopes,
        mut from: usize,
        now: Now,
    ) -> Result<(), Error> {
        let mut overfill = self.saturated.load(Relaxed);
        while from < group.hashes.len() {
            let result = self.live.write_through(|live| {
                if let Some(successor) = &live.successor {
                    successor.insert_group_of(group, scopes, from, now)?;
                }
                Ok::<_, Error>(live.insert_group(group, scopes, from, now, overfill))
            });
            match result? {
                Ok(()) => break,
                Err(Obstacle::Entries) => self.change_entries_for(group, now),
                Err(Obstacle::NoRoom(done, hash)) => {
                    (from, overfill) = (done, !self.make_room(hash, group.time, now)?);
                }
            }
        }
        Ok(())
    }
}

impl Live {
    /// Removals are applied here, so that an insert which is repeated on a newer list gets its salts.
    fn insert_group(
        &self,
        group: &Group,
        scopes: KeyScopes,
        from: usize,
        now: Now,
        overfill: bool,
    ) -> Result<(), Obstacle> {
        let admitted =
            self.removals.as_ref().map(|it| it.admit(group, self.until(group.time, now)));
        let hashes = match &admitted {
            None => &group.hashes[from..],
            Some(admitted) if admitted.changes_entries() => return Err(Obstacle::Entries),
            Some(admitted) if admitted.hashes.is_empty() => return Ok(()),
            Some(admitted) => &admitted.hashes[..],
        };
        if !hashes.is_empty() {
            self.scopes.note(scopes);
        }
        match self.insert(hashes, group.time, now, overfill) {
            Progress::Done => Ok(()),
            // Admitted keys have other places than in the group, so all of them are tried again.
            Progress::NeedsLock(nth) if admitted.is_some() => Err(Obstacle::NoRoom(0, hashes[nth])),
            Progress::NeedsLock(nth) => Err(Obstacle::NoRoom(from + nth, hashes[nth])),
        }
    }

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
                Progress::NeedsLock(inserted)
            };
        }
        let mut chunks = hashes.chunks(CHUNK_KEYS).enumerate().peekable();
        while let Some((nth, chunk)) = chunks.next() {
            let upcoming = chunks.peek().map_or(&[][..], |&(_, upcoming)| upcoming);
            if !self.insert_chunk(chunk, upcoming, generation, overfill) {
                return Progress::NeedsLock(nth * CHUNK_KEYS);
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
