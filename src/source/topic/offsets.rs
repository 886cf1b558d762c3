//! How far one partition has been read, and how far it may be committed.

use std::ops::Range;

use super::Failure;

/// Each offset is that of the next event, as Kafka counts.
#[derive(Debug, PartialEq)]
pub(super) struct Offsets {
    read: i64,
    /// The start and the length of the unreadable events that came last. The start is held back
    /// until a readable one follows, so that restarts cannot cut a long run into short ones.
    run: Option<(i64, u64)>,
    /// `read` at the last acknowledgement.
    pub(super) delivered: i64,
    pub(super) committable: i64,
    pub(super) committed: i64,
    pub(super) end: i64,
    /// The end when the partition was assigned, or 0 once the broker has had no more to give.
    goal: i64,
}

impl Offsets {
    /// Goes on from `committed`, or else starts at the first of the offsets that are `kept`.
    pub(super) fn resume(
        partition: i32,
        committed: Option<i64>,
        kept: Range<i64>,
    ) -> Result<Self, Failure> {
        let Range { start, end } = kept;
        match committed {
            None => Ok(Self::at(start, end)),
            Some(committed) if (start..=end).contains(&committed) => Ok(Self::at(committed, end)),
            Some(committed) => Err(Failure::Gap { partition, committed, start, end }),
        }
    }

    pub(super) fn at(read: i64, end: i64) -> Self {
        let (delivered, committable, committed) = (read, read, read);
        Self { read, run: None, delivered, committable, committed, end, goal: end }
    }

    pub(super) fn note_readable(&mut self, offset: i64) {
        self.run = None;
        self.note_blank(offset);
    }

    /// A tombstone says nothing of whether events can be read.
    pub(super) fn note_blank(&mut self, offset: i64) {
        self.read = offset.saturating_add(1);
    }

    /// Returns the start and the length of its run.
    pub(super) fn note_unreadable(&mut self, offset: i64) -> (i64, u64) {
        self.note_blank(offset);
        let (start, length) = self.run.unwrap_or((offset, 0));
        *self.run.insert((start, length + 1))
    }

    /// `position` is past the markers of transactions, which take offsets but are not events.
    pub(super) fn note_end(&mut self, position: Option<i64>) {
        self.read = self.read.max(position.unwrap_or(0));
        self.goal = 0;
    }

    /// The server has every key that has been read.
    pub(super) fn note_acknowledged(&mut self) {
        self.delivered = self.read;
        self.committable = self.run.map_or(self.read, |(start, _)| start);
    }

    pub(super) fn lag(&self) -> u64 {
        self.end.max(self.read).saturating_sub(self.delivered).max(0) as u64
    }

    pub(super) fn has_caught_up(&self) -> bool {
        self.delivered >= self.goal && self.committed == self.committable
    }
}
