//! Removals through a rebuild. The new filter starts with the old one's entries, and gets every
//! later call too. What is left is to keep the log and the source from undoing them.

use std::sync::Arc;

use super::expiry::to_until;
use super::table::{Entry, Table};
use super::{Removal, Removals, Screened, Target};
use crate::bloom::KeyHash;
use crate::filter::id::Id;
use crate::filter::{Filter, Group, KeyScopes, Live, Millis, Now, Plan, Run, millis};
use crate::limits::CLOCK_SKEW_MAX;

/// The removals that a filter had when its rebuild began.
pub(crate) struct Inherited {
    old: Arc<Removals>,
    /// Whether the rebuild is to drop those entries once it has obeyed them.
    drops: bool,
    /// For cut-offs, the date of source rows that have no time. `None` is after all old cut-offs.
    undated: Option<Millis>,
    /// The calls in the part of the log that is replayed, with each one's position as its mark.
    /// Their own entries may have been dropped since, or lost with a damaged filter.
    logged: Removals,
    /// The position of the last of those that has forgotten a scope which will have no salt.
    last_unsalted: u64,
    /// Keys have been replayed that may be of a forgotten scope.
    has_old_bits: bool,
}

/// A logged insert may have keys of a forgotten scope that nothing would hide, and does not tell.
pub(crate) struct UnknownScopes;

/// Whether a call since the rebuild began has made this entry.
fn is_new(old: &Table, entry: &Entry) -> bool {
    entry.is_marked() && old.get(entry.id()).is_none_or(|old| old.mark != entry.mark)
}

impl Live {
    /// How many removed keys still take room, as far as that can be told without their scopes.
    pub(in crate::filter) fn removed_keys_with_bits(&self) -> u64 {
        self.removed().filter(|entry| self.matches(KeyHash(entry.hash))).count() as u64
    }

    /// The removals for a rebuild of this filter to start with.
    pub(in crate::filter) fn removals_to_inherit(
        &self,
        new: &Plan,
        drops: bool,
        now: Now,
    ) -> Option<Arc<Removals>> {
        let mut removals = Removals::clone(self.removals.as_ref()?);
        if self.plan.window().is_none() && new.window().is_some() {
            // Entries can now expire, and no key so far is later than this.
            removals.set_untils(|_| to_until(now.latest() + millis(CLOCK_SKEW_MAX)));
        }
        if drops {
            removals.scopes.rewrite(|entry| Some(Entry { mark: 0, ..*entry }));
        }
        // Any forget from here on sets this back to `None`, which is how `finish` learns of it.
        removals.last_forget.iter_mut().for_each(|last| last.rebuilt = Some(now.wall));
        Some(Arc::new(removals))
    }
}

impl Inherited {
    /// No removal may have been applied to `old` since the rebuild began.
    pub(crate) fn new(old: Option<&Filter>, drops: bool, undated: Option<Millis>) -> Self {
        let old = old.and_then(Filter::removals).unwrap_or_default();
        Self {
            old,
            drops,
            undated,
            logged: Removals::default(),
            last_unsalted: 0,
            has_old_bits: false,
        }
    }

    /// Every call in the replayed part of the log must be noted before any insert is screened.
    pub(crate) fn note_logged(&mut self, removal: Removal, position: u64) {
        let is_unsalted = |&scope: &Id| self.drops || self.old.salt(scope) == 0;
        if removal.target == Target::Scopes && removal.ids.iter().any(is_unsalted) {
            self.last_unsalted = position;
        }
        self.logged.apply(&Removal { mark: position, cut_off: 0, ..removal }, 0);
    }

    /// Takes out of a logged insert the keys that a later call has hidden. `scope` is its items'
    /// seed or a [mark](KeyScopes::mark), for a record that has no runs.
    pub(crate) fn screen_logged(
        &mut self,
        new: &Filter,
        group: &mut Group,
        scope: u64,
        position: u64,
        now: Now,
    ) -> Result<(), UnknownScopes> {
        if new.live.read(|live| live.generation(group.time, now).is_none()) {
            return Ok(());
        }
        // A record without runs is from before the filter's first removal.
        let lacks_runs = group.runs.is_empty();
        if lacks_runs && (scope == new.hasher.seed || KeyScopes::of_mark(scope).is_some()) {
            self.has_old_bits = true;
            if position < self.last_unsalted {
                return Err(UnknownScopes);
            }
        } else if lacks_runs {
            let keys = group.hashes.len() as u32;
            group.runs.push(Run { scope: Id::unchecked(scope), event_time: None, keys });
        }
        if self.logged.bytes() > 0 {
            let is_later = |entry: &Entry, _| entry.mark > position;
            self.logged.screen(group, is_later, is_later);
        }
        // The log was read for its calls before those that have come since.
        if let Some(removals) = new.removals() {
            let is_forgotten_since =
                |entry: &Entry, _| lacks_runs || is_new(&self.old.scopes, entry);
            removals.screen(group, |key, _| key.is_marked(), is_forgotten_since);
        }
        Ok(())
    }

    /// Takes out of a source's rows those that are not after a cut-off.
    pub(crate) fn screen_source(&self, new: &Filter, group: &mut Group) -> Screened {
        let skips = |old: &Table, entry: &Entry, event_time: Option<Millis>| {
            event_time.is_none()
                && (is_new(old, entry) || self.undated.is_some_and(|date| date <= entry.cut_off))
        };
        let skips_key =
            |entry: &Entry, time| entry.is_marked() && skips(&self.old.keys, entry, time);
        let skips_scope = |entry: &Entry, time| skips(&self.old.scopes, entry, time);
        new.removals().map(|it| it.screen(group, skips_key, skips_scope)).unwrap_or_default()
    }

    /// Called once the new filter has all its keys.
    pub(crate) fn finish(&self, new: &Filter, now: Now) {
        let mut writer = new.writer.lock();
        if !new.has_removals() {
            return;
        }
        new.edit_removals(&mut writer, |Removals { keys, scopes, last_forget, .. }| {
            for (table, old) in [(keys, &self.old.keys), (scopes, &self.old.scopes)] {
                if self.drops {
                    table.rewrite(|entry| Some(*entry).filter(|entry| is_new(old, entry)));
                }
            }
            let earlier = self.old.last_forget.and_then(|last| last.rebuilt);
            if let Some(last) = last_forget {
                let is_rid_of_them = last.rebuilt.is_some() && !self.has_old_bits;
                last.rebuilt = is_rid_of_them.then_some(earlier.unwrap_or(now.wall));
            }
        });
    }
}
