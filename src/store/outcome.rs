//! What an insert is told of its keys.

use std::collections::HashSet;

use foldhash::fast::RandomState;

use crate::bloom::KeyHash;
use crate::filter::{Filter, Group, Inserted, Now, Screened};

pub(super) struct Outcome {
    pub(super) inserted: Inserted,
    pub(super) screened: Screened,
    /// Every key that is not new counts as present before.
    is_exclusive: bool,
}

impl Outcome {
    /// The outcome of inserting a group now. The keys that are to be skipped leave the group.
    pub(super) fn preview(filter: &Filter, keys: &mut Group, now: Now) -> Self {
        // Read before the lookup: the bits of a filter that is not built say nothing.
        let is_built = filter.history.is_built();
        let (mut inserted, screened) = filter.preview_insert(keys, now);
        if !is_built {
            inserted.maybe_present_before.fill(true);
        }
        Self { inserted, screened, is_exclusive: false }
    }

    /// Leaves only the first copy of a key that is really inserted as not present. `kept` is what
    /// the preview has left of the group. Unless that `is_final`, what it found present is dropped.
    pub(super) fn make_exclusive(&mut self, kept: &[KeyHash], is_final: bool) {
        self.is_exclusive = true;
        if !is_final {
            self.inserted.maybe_present_before.fill(false);
        }
        self.mark_skipped();
        let mut seen = HashSet::with_capacity_and_hasher(kept.len(), RandomState::default());
        for (present, hash) in self.of_kept_keys().zip(kept) {
            *present = *present || !seen.insert(hash.0);
        }
    }

    /// Takes in the outcome of the kept keys at their place in a shared log.
    pub(super) fn correct(&mut self, mut applied: Self) {
        self.inserted.skipped_expired += applied.inserted.skipped_expired;
        self.inserted.skipped_removed += applied.inserted.skipped_removed;
        self.screened.revived = applied.screened.revived;
        if self.is_exclusive {
            applied.mark_skipped();
            let answers = self.of_kept_keys().zip(applied.inserted.maybe_present_before);
            answers.for_each(|(present, applied)| *present |= applied);
        }
    }

    /// A key that is left out must not be called new, or every caller would be told so.
    fn mark_skipped(&mut self) {
        let present = &mut self.inserted.maybe_present_before;
        if self.inserted.skipped_expired > 0 {
            present.fill(true);
        }
        self.screened.skipped.iter().for_each(|&place| present[place] = true);
    }

    fn of_kept_keys(&mut self) -> impl Iterator<Item = &mut bool> {
        let mut skipped = self.screened.skipped.iter().copied().peekable();
        let answers = self.inserted.maybe_present_before.iter_mut().enumerate();
        answers.filter(move |(place, _)| skipped.next_if_eq(place).is_none()).map(|(_, it)| it)
    }
}
