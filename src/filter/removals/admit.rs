//! What removals make of an insert: which of its keys are skipped, salted or brought back.

use std::sync::Arc;

use super::table::Entry;
use super::{Removals, salted};
use crate::bloom::KeyHash;
use crate::filter::id::Id;
use crate::filter::{Filter, Group, Live, Millis, Now};

/// What [`Filter::screen`] has taken out of a group.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Screened {
    /// The places that the skipped keys had, in order.
    pub(crate) skipped: Vec<usize>,
    /// Keys that stay although they or their scope were removed, because they have no time.
    pub(crate) revived: u64,
}

/// How a group goes into one version of a filter.
#[derive(Default)]
pub(in crate::filter) struct Admitted {
    /// With their salts, and without those that are skipped.
    pub(in crate::filter) hashes: Vec<KeyHash>,
    /// The entries of removed keys that come back, as they must be first.
    keys: Vec<Entry>,
    /// The same for the scopes whose salts must stay for longer.
    scopes: Vec<Entry>,
}

impl Admitted {
    pub(in crate::filter) fn changes_entries(&self) -> bool {
        !(self.keys.is_empty() && self.scopes.is_empty())
    }
}

fn cuts_off(entry: &Entry, event_time: Option<Millis>) -> bool {
    event_time.is_some_and(|time| time <= entry.cut_off)
}

impl Removals {
    fn scope_entry(&self, scope: Option<Id>) -> Option<&Entry> {
        self.scopes.find(scope?)
    }

    /// It has no checks to go by, so a key with a removed key's hash brings that one back.
    pub(in crate::filter) fn admit(&self, group: &Group, until: u32) -> Admitted {
        let (may_have, mut admitted) = (self.keys.may_have(&group.hashes), Admitted::default());
        admitted.hashes.reserve(group.hashes.len());
        for (scope, event_time, places) in group.runs() {
            let scope = self.scope_entry(scope);
            if scope.is_some_and(|entry| cuts_off(entry, event_time)) {
                continue;
            }
            let outlived = scope.filter(|entry| entry.is_marked() && entry.until < until);
            admitted.scopes.extend(outlived.map(|entry| Entry { until, ..*entry }));
            for place in places {
                let hash = group.hashes[place];
                let entries = if may_have[place] { self.keys.with_hash(hash.0) } else { &[] };
                if !entries.iter().any(|entry| cuts_off(entry, event_time)) {
                    let removed = entries.iter().filter(|entry| entry.is_marked());
                    admitted.keys.extend(removed.map(|entry| Entry { mark: 0, ..*entry }));
                    admitted.hashes.push(salted(hash, scope.map_or(0, |entry| entry.mark)));
                }
            }
        }
        admitted
    }

    /// Takes out of a group the keys that a cut-off skips, and those for which `skips_key` or
    /// `skips_scope` holds. They are given the key's entry or its scope's, and its event time.
    pub(super) fn screen(
        &self,
        group: &mut Group,
        skips_key: impl Fn(&Entry, Option<Millis>) -> bool,
        skips_scope: impl Fn(&Entry, Option<Millis>) -> bool,
    ) -> Screened {
        let (may_have, mut screened) = (self.keys.may_have(&group.hashes), Screened::default());
        let mut kept = Group::of_hashes(group.time, Vec::with_capacity(group.hashes.len()));
        for (scope, time, places) in group.runs() {
            let forgotten = self.scope_entry(scope);
            if forgotten.is_some_and(|it| cuts_off(it, time) || skips_scope(it, time)) {
                screened.skipped.extend(places);
                continue;
            }
            for place in places {
                let hash = group.hashes[place];
                let id = Id { hash: hash.0, check: group.checks.get(place).copied().unwrap_or(0) };
                let entries = if may_have[place] { self.keys.with_hash(id.hash) } else { &[] };
                let own = entries.iter().find(|it| it.check == id.check || id.check == 0);
                if own.is_some_and(|it| cuts_off(it, time) || skips_key(it, time)) {
                    screened.skipped.push(place);
                    continue;
                }
                let was_removed = forgotten.is_some() || own.is_some_and(Entry::is_marked);
                screened.revived += u64::from(time.is_none() && was_removed);
                kept.hashes.push(hash);
                // A record has no checks, so applying it would take this key for another with its
                // hash, and skip it by that one's cut-off. A key without a time is never skipped.
                let time = time.filter(|_| !entries.iter().any(|other| cuts_off(other, time)));
                scope.into_iter().for_each(|scope| kept.extend_runs(scope, time));
            }
        }
        *group = kept;
        screened
    }
}

impl Live {
    /// What a lookup says of each of a group's keys. It errs towards "maybe" where the group does
    /// not tell scopes.
    pub(in crate::filter) fn look_up_group(&self, group: &Group) -> Vec<bool> {
        let mut present = vec![false; group.hashes.len()];
        let Some(removals) = &self.removals else {
            self.mark_hashes(&group.hashes, &mut present);
            return present;
        };
        let mut hashes = group.hashes.clone();
        for (scope, _, places) in group.runs().filter(|_| removals.has_salts()) {
            match scope.map(|scope| removals.salt(scope)) {
                Some(salt) => hashes[places].iter_mut().for_each(|it| *it = salted(*it, salt)),
                None => present[places].fill(true),
            }
        }
        self.mark_hashes(&hashes, &mut present);
        for (maybe, &hash) in present.iter_mut().zip(&group.hashes) {
            *maybe = *maybe && !removals.may_hide(hash);
        }
        present
    }
}

impl Filter {
    /// Takes the keys that a cut-off skips out of a group, so that no log gets their hashes.
    pub(crate) fn screen(&self, group: &mut Group) -> Screened {
        let screen = |it: &Arc<Removals>| it.screen(group, |_, _| false, |_, _| false);
        self.live.read(|live| live.removals.as_ref().map(screen)).unwrap_or_default()
    }

    /// Makes the changes to entries that must come before a group's bits.
    pub(in crate::filter) fn change_entries_for(&self, group: &Group, now: Now) {
        // Decided again under the lock, or a removal that has come meanwhile would be undone.
        let mut writer = self.writer.lock();
        let admit =
            |live: &Live| Some(live.removals.as_ref()?.admit(group, live.until(group.time, now)));
        if let Some(Admitted { keys, scopes, .. }) = self.live.read(admit) {
            self.edit_removals(&mut writer, |removals| {
                removals.keys.put(keys);
                removals.scopes.put(scopes);
            });
        }
    }
}
