//! How far one partition has been read, and how far it may be committed.

use super::Failure;

/// The offsets that the brokers have for a partition.
#[derive(Clone, Copy, Debug)]
pub(super) struct Extent {
    pub(super) start: i64,
    /// The last stable offset: where the oldest open transaction begins. Reading stops there.
    pub(super) stable: i64,
    /// The high watermark, which also counts the events behind an open transaction.
    pub(super) end: i64,
}

/// Tells an event from another that has taken its offset after the partition was truncated.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Fingerprint {
    pub(super) offset: i64,
    /// The hash of the message's time and value.
    pub(super) hash: u64,
}

impl Fingerprint {
    fn parse(text: &str) -> Option<Self> {
        let (offset, hash) = text.split_once(':')?;
        Some(Self { offset: offset.parse().ok()?, hash: hash.parse().ok()? })
    }
}

/// What the group stores for a partition. All but the first field travel in the commit's metadata.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Commit {
    /// Where the next member starts to read.
    pub(super) offset: i64,
    /// The events from `offset` to here were read and gave no key, so their removal is no gap.
    pub(super) skipped_to: i64,
    /// The events up to here were skipped by an ingest that could read other events. So when they
    /// are read again, they are not a sign of wrong options.
    pub(super) excused_to: i64,
    /// The last readable event before `offset`. The next member reads it again, and compares.
    last_event: Option<Fingerprint>,
}

impl Commit {
    pub(super) fn at(offset: i64) -> Self {
        Self { offset, skipped_to: offset, excused_to: offset, last_event: None }
    }

    /// Metadata that another program wrote, or that was written for another offset, is ignored.
    pub(super) fn parse(offset: i64, metadata: &str) -> Self {
        let parsed = || {
            let rest = metadata.strip_prefix(&format!("bloomgate offset={offset} skipped_to="))?;
            let (rest, last_event) = rest.split_once(" last_event=").unwrap_or((rest, ""));
            let last_event = Fingerprint::parse(last_event).filter(|it| it.offset < offset);
            let (skipped_to, excused_to) = rest.split_once(" excused_to=")?;
            let (skipped_to, excused_to) = (skipped_to.parse().ok()?, excused_to.parse().ok()?);
            Some(Self { offset, skipped_to, excused_to, last_event }.moved_to(offset))
        };
        parsed().unwrap_or(Self::at(offset))
    }

    pub(super) fn metadata(self) -> Option<String> {
        let Self { offset, skipped_to, excused_to, last_event } = self;
        let text =
            format!("bloomgate offset={offset} skipped_to={skipped_to} excused_to={excused_to}");
        match last_event {
            Some(event) => Some(format!("{text} last_event={}:{}", event.offset, event.hash)),
            None => (skipped_to > offset).then_some(text),
        }
    }

    /// The same commit at another offset. It keeps what is known of the events from there on.
    fn moved_to(self, offset: i64) -> Self {
        let (skipped_to, excused_to) = (self.skipped_to.max(offset), self.excused_to.max(offset));
        Self { offset, skipped_to, excused_to, ..self }
    }
}

/// Unreadable events with no readable one between them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct UnreadableRun {
    pub(super) start: i64,
    pub(super) length: u64,
    /// A run that is too long stops the ingest, so its events do not count as skipped.
    pub(super) is_too_long: bool,
}

/// The progress in one partition. As in Kafka, each offset is that of the next event to come.
#[derive(Debug, PartialEq)]
pub(super) struct Offsets {
    read: i64,
    /// The last readable event before `read`.
    pub(super) last_event: Option<Fingerprint>,
    /// Whether `last_event` is being fetched again for comparison, and has not come yet.
    is_last_event_due: bool,
    /// Where the partition began when it was assigned.
    start: i64,
    /// The unreadable events that came last. The commit stays at their start until a readable
    /// one follows, so that restarts cannot cut a long run into short ones.
    run: Option<UnreadableRun>,
    /// Whether an event has been readable since the last acknowledgement.
    has_new_keys: bool,
    /// `read` at the last acknowledgement.
    delivered: i64,
    pub(super) committable: Commit,
    pub(super) committed: Commit,
    end: i64,
    /// Where a transaction began that was open at the last measurement.
    open_transaction: Option<i64>,
    /// Where the member has caught up: the partition's end when it was assigned. It becomes 0 once
    /// the broker has no more to give.
    goal: i64,
    /// A transaction was open at the assignment, so the broker may fall silent short of `goal`.
    is_goal_held_back: bool,
}

impl Offsets {
    /// Goes on from `committed`, or else starts at the earliest event.
    pub(super) fn resume(
        partition: i32,
        committed: Option<Commit>,
        extent: Extent,
    ) -> Result<Self, Failure> {
        let Extent { start, end, .. } = extent;
        match committed {
            None => Ok(Self::earliest(extent)),
            Some(commit) if (start..=end).contains(&commit.skipped_to) => {
                Ok(Self::new(commit.moved_to(commit.offset.max(start)), extent))
            }
            Some(commit) => {
                Err(Failure::Gap { partition, committed: commit.skipped_to, start, end })
            }
        }
    }

    pub(super) fn earliest(extent: Extent) -> Self {
        Self::new(Commit::at(extent.start), extent)
    }

    fn new(commit: Commit, Extent { start, stable, end }: Extent) -> Self {
        Self {
            read: commit.offset,
            last_event: commit.last_event,
            is_last_event_due: commit.last_event.is_some_and(|it| it.offset >= start),
            start,
            run: None,
            has_new_keys: false,
            delivered: commit.offset,
            committable: commit,
            committed: commit,
            end,
            open_transaction: (stable < end).then_some(stable),
            goal: end,
            is_goal_held_back: stable < end,
        }
    }

    /// Where to fetch from after an assignment: the last event again, if it is still kept.
    pub(super) fn first_fetch(&self) -> i64 {
        self.last_event.filter(|_| self.is_last_event_due).map_or(self.read, |it| it.offset)
    }

    /// Whether the first message after an assignment lies beyond `last_event`, which is then gone.
    /// That cannot prove a truncation: compaction also removes events, and a transaction's marker in
    /// the event's place is never delivered.
    pub(super) fn take_missed_last_event(&mut self, offset: i64) -> bool {
        std::mem::take(&mut self.is_last_event_due)
            && self.last_event.is_some_and(|it| it.offset < offset)
    }

    pub(super) fn has_read(&self, offset: i64) -> bool {
        offset < self.read
    }

    /// Whether a different event was read at this offset before.
    pub(super) fn is_replacement(&self, event: Fingerprint) -> bool {
        self.last_event.is_some_and(|last| last.offset == event.offset && last != event)
    }

    /// Makes the next commit send the group back to the earliest event.
    pub(super) fn rewind(&mut self) {
        let extent = Extent { start: self.start, stable: self.end, end: self.end };
        *self = Self { committed: self.committed, ..Self::earliest(extent) };
    }

    pub(super) fn note_readable(&mut self, offset: i64) {
        (self.run, self.has_new_keys) = (None, true);
        self.note_blank(offset);
    }

    /// A blank message, such as a tombstone, neither ends a run of unreadable events nor adds to it.
    pub(super) fn note_blank(&mut self, offset: i64) {
        self.read = offset.saturating_add(1);
    }

    /// An event that the options leave out. A mistake in them would leave out every event, so until
    /// one has been chosen it holds the commit back, as a run of no length.
    pub(super) fn note_passed_over(&mut self, offset: i64) {
        self.note_blank(offset);
        self.run.get_or_insert(UnreadableRun { start: offset, length: 0, is_too_long: false });
    }

    /// Returns the event's run, which may have up to `allowed` events.
    pub(super) fn note_unreadable(&mut self, offset: i64, allowed: u64) -> UnreadableRun {
        self.note_blank(offset);
        let (start, length) = self.run.map_or((offset, 1), |run| (run.start, run.length + 1));
        *self.run.insert(UnreadableRun { start, length, is_too_long: length > allowed })
    }

    /// Whether an earlier ingest, which could read other events, has skipped this one.
    pub(super) fn is_excused(&self, offset: i64) -> bool {
        offset < self.committable.excused_to
    }

    /// The broker has no more to give for now. `position` is past the markers of transactions,
    /// which take offsets but are not events.
    pub(super) fn note_end(&mut self, position: Option<i64>) {
        self.read = self.read.max(position.unwrap_or(0));
        if !self.is_goal_held_back {
            self.goal = 0;
        }
    }

    /// Takes a new measurement. Returns whether the last one found the same transaction open.
    pub(super) fn note_measured(&mut self, stable: i64, end: i64) -> bool {
        let open = (stable < end).then_some(stable);
        let is_still_open = open.is_some() && open == self.open_transaction;
        (self.end, self.open_transaction) = (end, open);
        is_still_open
    }

    /// Records that the server has acknowledged every key read so far. `has_read_any` tells whether
    /// the ingest has found a readable event in any partition.
    pub(super) fn note_acknowledged(&mut self, has_read_any: bool) {
        self.delivered = self.read;
        self.run = self.run.filter(|run| run.length > 0 || !has_read_any);
        let offset = self.run.map_or(self.read, |run| run.start);
        // Corrected options can make skipped events readable, and losing those would be a gap. So a
        // readable event clears the record of what was skipped.
        self.committable = match std::mem::take(&mut self.has_new_keys) {
            true => Commit { last_event: self.last_event, ..Commit::at(offset) },
            false => self.committable.moved_to(offset),
        };
        if self.run.is_some_and(|run| !run.is_too_long) {
            let commit = &mut self.committable;
            commit.skipped_to = commit.skipped_to.max(self.read);
            if has_read_any {
                commit.excused_to = commit.skipped_to;
            }
        }
    }

    pub(super) fn lag(&self) -> u64 {
        self.end.max(self.read).saturating_sub(self.delivered).max(0) as u64
    }

    pub(super) fn has_caught_up(&self) -> bool {
        self.delivered >= self.goal && self.committed == self.committable
    }
}
