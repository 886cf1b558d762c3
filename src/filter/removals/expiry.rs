//! How long entries stay, and when the bits of forgotten scopes are gone.
//!
//! A salt that went too soon would make live keys absent. So an entry goes only when both clocks say
//! that the last generation which needs it has expired, and after that generation has been swept.

use std::sync::atomic::Ordering::Relaxed;

use super::table::Entry;
use super::{LastForget, Removals};
use crate::filter::window::{Generation, Millis, Window};
use crate::filter::{Filter, Live, Now};

/// A moment as an [`Entry::until`]. The greatest value stands for "never".
pub(super) fn to_until(time: Millis) -> u32 {
    time.max(0).unsigned_abs().div_ceil(1000).try_into().unwrap_or(u32::MAX)
}

fn until_gone(generation: Generation) -> u32 {
    to_until(generation.end.max(generation.steady_end))
}

impl Window {
    /// When the generation that ends at `until` expires. A rebuild may have changed the period since.
    fn expiry_of(self, until: u32) -> Option<Millis> {
        (until < u32::MAX).then(|| self.span(Millis::from(until) * 1000 - 1).end + self.retention)
    }
}

impl Removals {
    /// Keeps every entry for so much longer, because the wall clock has jumped.
    pub(in crate::filter) fn delay(&mut self, delay: Millis) {
        let later = |until: u32| until.saturating_add(to_until(delay));
        self.set_untils(later);
    }

    pub(super) fn set_untils(&mut self, change: impl Fn(u32) -> u32) {
        for table in [&mut self.keys, &mut self.scopes] {
            table.rewrite(|entry| Some(Entry { until: change(entry.until), ..*entry }));
        }
        self.last_forget.iter_mut().for_each(|last| last.until = change(last.until));
    }
}

impl Live {
    /// The [`Entry::until`] that keys of this resolved time need of their salt.
    pub(in crate::filter) fn until(&self, time: Millis, now: Now) -> u32 {
        self.plan.window().map_or(u32::MAX, |window| until_gone(window.generation(time, now)))
    }

    /// The same for a removal made at `time`: it outlasts all keys that are there, and its cut-off.
    pub(super) fn until_all_have_gone(&self, time: Millis, now: Now) -> u32 {
        let of_tags =
            self.chains.iter().flat_map(|chain| chain.tags.live()).map(|it| it.generation);
        let generations = self.entries.iter().map(|entry| entry.generation).chain(of_tags);
        generations.map(until_gone).fold(self.until(time.min(now.wall), now), u32::max)
    }
}

impl Filter {
    /// Drops the entries that no key needs.
    pub(crate) fn expire_removals(&self, now: Now) {
        let Some(window) = self.live.read(|live| live.removals.as_ref().and(live.plan.window()))
        else {
            return;
        };
        let has_passed =
            |until| window.expiry_of(until).is_some_and(|expiry| expiry <= now.earliest());
        // A key's entry does not tell its scope, so any layer may hold that key. The table of keys, which
        // comes first, is then left alone.
        let kept = |live: &Live| usize::from(live.layers().is_some());
        let is_due = |live: &Live| {
            let tables =
                live.removals.iter().flat_map(|it| [&it.keys, &it.scopes]).skip(kept(live));
            // A rebuild may have brought another window meanwhile.
            live.plan.window() == Some(window)
                && tables.filter_map(|it| it.earliest_until()).any(has_passed)
        };
        // Whoever holds the lock may be allocating for seconds; the next call will do.
        let Some(mut writer) = self.live.read(is_due).then(|| self.writer.try_lock()).flatten()
        else {
            return;
        };
        self.expire(&mut writer, now);
        if self.live.read(is_due) && !self.awaits_sweep() {
            let kept = self.live.read(kept);
            self.edit_removals(&mut writer, |Removals { keys, scopes, .. }| {
                for table in [keys, scopes].into_iter().skip(kept) {
                    table.rewrite(|entry| Some(*entry).filter(|it| !has_passed(it.until)));
                }
            });
            self.charge_entries(&writer);
            self.counters.has_expired_keys.store(true, Relaxed);
        }
    }

    /// Notes that bits from before a forget may have come back since a rebuild left them out.
    pub(in crate::filter) fn note_old_bits(&self) {
        if self.has_removals() {
            let reset =
                |it: &mut Removals| it.last_forget.iter_mut().for_each(|last| last.rebuilt = None);
            self.edit_removals(&mut self.writer.lock(), reset);
        }
    }

    /// When a scope was last forgotten, and when the old bits of all such scopes leave memory. That
    /// is `None` if it takes a rebuild.
    pub(crate) fn last_forget(&self, now: Now) -> Option<(Millis, Option<Millis>)> {
        self.live.read(|live| {
            let LastForget { time, until, rebuilt } = live.removals.as_ref()?.last_forget?;
            let expiry = live.plan.window().and_then(|window| window.expiry_of(until));
            let expiry = expiry.map(|expiry| expiry + now.jump().max(0));
            Some((time, expiry.into_iter().chain(rebuilt).min()))
        })
    }
}
