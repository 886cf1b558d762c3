//! Hashing the keys of an insert, and sorting them by generation.

use std::collections::BTreeMap;
use std::ops::Range;

use smallvec::SmallVec;

use super::id::{Hashers, Id};
use super::window::{Millis, resolve_event_time, resolve_row_time};
use super::{Error, Filter, Now};
use crate::bloom::{Key, KeyHash};

/// Keys of one generation.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Group {
    /// The latest of their resolved times, so that no key leaves early if the group is inserted
    /// under another window.
    pub(crate) time: Millis,
    /// Without any salt, which is mixed in when the group is inserted.
    pub(crate) hashes: Vec<KeyHash>,
    /// What removals need to know of those keys, in their order. Empty if that is not known.
    pub(crate) runs: Runs,
    /// The [`Id::check`] of each key. Empty unless the filter had removals when they were hashed.
    pub(crate) checks: Vec<u32>,
}

/// A batch has one run, which then needs no allocation.
pub(crate) type Runs = SmallVec<[Run; 1]>;

/// Neighbouring keys of a group that have one scope and one time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Run {
    pub(crate) scope: Id,
    /// As the caller gave it. Keys without one are ordered by the log alone.
    pub(crate) event_time: Option<Millis>,
    pub(crate) keys: u32,
}

pub(crate) struct Grouped {
    pub(crate) groups: Vec<Group>,
    /// Rows that are in no group, because their time is already outside the window.
    pub(crate) skipped_expired: u64,
}

impl Group {
    /// Keys whose scopes and own times are not known.
    pub(crate) fn of_hashes(time: Millis, hashes: Vec<KeyHash>) -> Self {
        Self { time, hashes, ..Self::default() }
    }

    /// Each run, with the places of its keys. Unknown runs count as one without a scope or a time.
    pub(super) fn runs(&self) -> impl Iterator<Item = (Option<Id>, Option<Millis>, Range<usize>)> {
        let mut end = 0;
        let known = self.runs.iter().map(move |run| {
            let start = end;
            end += run.keys as usize;
            (Some(run.scope), run.event_time, start..end)
        });
        known.chain(self.runs.is_empty().then_some((None, None, 0..self.hashes.len())))
    }

    /// Accounts for one more key.
    #[inline]
    pub(super) fn extend_runs(&mut self, scope: Id, event_time: Option<Millis>) {
        match self.runs.last_mut() {
            Some(run)
                if (run.scope, run.event_time) == (scope, event_time) && run.keys < u32::MAX =>
            {
                run.keys += 1;
            }
            _ => self.runs.push(Run { scope, event_time, keys: 1 }),
        }
    }

    /// Roughly the memory that it takes.
    pub(crate) fn bytes(&self) -> usize {
        size_of_val(&self.hashes[..]) + size_of_val(&self.runs[..]) + size_of_val(&self.checks[..])
    }
}

impl Filter {
    /// Hashes the items of one scope and one time. Nothing is inserted yet.
    pub(crate) fn group_batch<K: Key>(
        &self,
        scope: impl Key,
        items: &[K],
        event_time: Option<Millis>,
        now: Now,
    ) -> Result<Group, Error> {
        let (time, hashers) =
            (resolve_event_time(event_time, now)?, Hashers::new(self.hasher, &scope));
        let mut group = Group::of_hashes(time, hashers.first.hash_all(items));
        let scopes = items.iter().map(|item| hashers.scope_of(item));
        match u32::try_from(items.len()) {
            Ok(keys) if scopes.clone().all(|scope| scope == Some(hashers.scope())) => {
                group.runs.push(Run { scope: hashers.scope(), event_time, keys });
            }
            _ if scopes.clone().any(|scope| scope.is_none()) => {}
            _ => scopes.flatten().for_each(|scope| group.extend_runs(scope, event_time)),
        }
        if event_time.is_some() && self.has_removals() {
            group.checks.extend(items.iter().map(|item| hashers.key(item).check));
        }
        Ok(group)
    }

    /// Hashes rows in bulk, and sorts them into groups of at `most` so many. Each row has a scope, an
    /// item and an event time. Nothing is inserted yet.
    pub(crate) fn group_rows<'a>(
        &self,
        rows: impl Iterator<Item = (&'a [u8], &'a [u8], Option<Millis>)>,
        most: usize,
        now: Now,
    ) -> Result<Grouped, Error> {
        let (window, is_checked) = (self.live.read(|live| live.plan.window()), self.has_removals());
        let (mut groups, mut full) = (BTreeMap::new(), Vec::new());
        let mut skipped_expired = 0;
        // Rows often come in runs of one scope or one hour, so the last hasher and group are
        // reused.
        let (mut last_scope, mut hasher) = (&b""[..], self.hasher);
        let mut open: Option<(Range<Millis>, &mut Group)> = None;
        for (scope, item, event_time) in rows {
            let time = resolve_row_time(event_time, now)?;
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
                    let empty = || Group::of_hashes(time, Vec::new());
                    (span.clone(), groups.entry(span.start).or_insert_with(empty))
                }
            };
            if group.hashes.len() == most {
                full.push(std::mem::replace(group, Group::of_hashes(time, Vec::new())));
            }
            group.time = group.time.max(time);
            group.hashes.push(item.hash_with(hasher));
            let mut scope_id = Id::unchecked(hasher.seed);
            if is_checked {
                let hashers = Hashers::new(self.hasher, &scope);
                scope_id = hashers.scope();
                group.checks.push(hashers.key(&item).check);
            }
            group.extend_runs(scope_id, event_time);
            open = Some((span, group));
        }
        full.extend(groups.into_values());
        Ok(Grouped { groups: full, skipped_expired })
    }
}
