//! Removing keys and forgetting scopes.

use std::sync::Arc;
use std::time::SystemTime;

use super::table::{Entry, Table};
use super::{ENTRY_BYTES, LastForget, Removals};
use crate::bloom::Key;
use crate::filter::id::{Hashers, Id};
use crate::filter::window::{Millis, check_time, unix_millis};
use crate::filter::writer::Writer;
use crate::filter::{Error, Filter, Live, Now, Serial, random_u64};
use crate::limits::REMOVALS_MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Target {
    Keys,
    Scopes,
}

/// One call, with all that applying it depends on.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Removal {
    pub(crate) target: Target,
    pub(crate) ids: Vec<Id>,
    /// When the call was made.
    pub(crate) time: Millis,
    pub(crate) cut_off: Millis,
    /// Random, and never 0. It becomes the salt of scopes.
    pub(crate) mark: u64,
    pub(crate) serial: Serial,
}

impl Removal {
    pub(crate) const NO_SCOPE: &str =
        "is empty; to be rid of the keys that have no scope, remove them or clear the filter";

    /// The cut-off that a caller's wish comes to: the present, unless that wish is earlier.
    pub(crate) fn cut_off(asked: Option<SystemTime>, now: Now) -> Result<Millis, Error> {
        check_time("cut_off", asked, now)?;
        Ok(asked.map_or(now.wall, |asked| unix_millis(asked).min(now.latest())))
    }
}

impl Removals {
    fn table(&self, target: Target) -> &Table {
        if target == Target::Keys { &self.keys } else { &self.scopes }
    }

    /// Returns `false` for a second copy of a call.
    pub(super) fn apply(&mut self, removal: &Removal, until: u32) -> bool {
        let &Removal { target, ref ids, time, cut_off, mark, serial } = removal;
        if !self.serials.note(serial) {
            return false;
        }
        let entry = |&id @ Id { hash, check }: &Id| {
            let old = self.table(target).get(id);
            let until = old.map_or(until, |old| old.until.max(until));
            Entry {
                hash,
                check,
                until,
                cut_off: old.map_or(cut_off, |it| it.cut_off.max(cut_off)),
                mark,
            }
        };
        let entries = ids.iter().map(entry).collect();
        match target {
            Target::Keys => self.keys.put(entries),
            Target::Scopes => {
                self.scopes.put(entries);
                self.note_forget(LastForget { time, until, rebuilt: None });
            }
        }
        true
    }

    /// Adds the old bits that `other` tells of to those that are known.
    pub(super) fn note_forget(&mut self, other: LastForget) {
        let own = self.last_forget.unwrap_or(other);
        self.last_forget = Some(LastForget {
            time: own.time.max(other.time),
            until: own.until.max(other.until),
            rebuilt: own.rebuilt.zip(other.rebuilt).map(|(own, other)| own.max(other)),
        });
    }
}

impl Filter {
    /// Makes each item within `scope` (`""` for none) answer "absent" until it is inserted again. No
    /// other key is touched, whether or not these were ever inserted, and however often this is done.
    ///
    /// From then on, an insert of such a key is skipped if it has an event time that is not after
    /// the cut-off. That is `now`, unless `cut_off` is earlier. Each key takes 40 bytes of the budget
    /// until its retention has passed. A [`KeyHash`](crate::bloom::KeyHash) cannot be removed.
    pub fn remove<K: Key>(
        &self,
        scope: impl Key,
        items: &[K],
        cut_off: Option<SystemTime>,
        now: Now,
    ) -> Result<(), Error> {
        let removal = self.plan_remove(items.iter().map(|item| (&scope, item)), cut_off, now)?;
        self.apply_removal(&removal, now);
        Ok(())
    }

    /// Makes all the keys of each scope answer as keys that were never inserted do. Later inserts
    /// start afresh. The cut-off and the cost are as for [`Filter::remove`].
    ///
    /// The filter then has to know the scope of every key. It answers "maybe" for a
    /// [`KeyHash`](crate::bloom::KeyHash) or for a [`Key`] type of your own, and refuses to insert one.
    pub fn forget<S: Key>(
        &self,
        scopes: &[S],
        cut_off: Option<SystemTime>,
        now: Now,
    ) -> Result<(), Error> {
        self.apply_removal(&self.plan_forget(scopes.iter(), cut_off, now)?, now);
        Ok(())
    }

    /// Does all of [`Filter::remove`] that can fail. Each key is a scope and an item.
    pub(crate) fn plan_remove(
        &self,
        keys: impl Iterator<Item = (impl Key, impl Key)>,
        cut_off: Option<SystemTime>,
        now: Now,
    ) -> Result<Removal, Error> {
        let ids = keys.map(|(scope, item)| Hashers::new(self.hasher, &scope).key(&item));
        self.plan_removal(Target::Keys, ids.collect(), cut_off, now)
    }

    /// The same for [`Filter::forget`].
    pub(crate) fn plan_forget(
        &self,
        scopes: impl Iterator<Item = impl Key>,
        cut_off: Option<SystemTime>,
        now: Now,
    ) -> Result<Removal, Error> {
        let id = |scope: &_| Hashers::new(self.hasher, scope).scope();
        let ids = scopes.map(|scope| (!scope.is_empty_scope()).then(|| id(&scope)));
        let ids =
            ids.collect::<Option<_>>().ok_or_else(|| Error::invalid("scope", Removal::NO_SCOPE))?;
        self.plan_removal(Target::Scopes, ids, cut_off, now)
    }

    fn plan_removal(
        &self,
        target: Target,
        mut ids: Vec<Id>,
        cut_off: Option<SystemTime>,
        now: Now,
    ) -> Result<Removal, Error> {
        let cut_off = Removal::cut_off(cut_off, now)?;
        if ids.iter().any(|id| id.check == 0) {
            let problem = "was hashed in advance, and so cannot be told from others with its hash";
            return Err(Error::invalid("a key or a scope", problem));
        }
        ids.sort_unstable();
        ids.dedup();
        self.live.get().check_room_for(target, &ids)?;
        let (mark, serial) = (random_u64().max(1), Serial::default());
        Ok(Removal { target, ids, time: now.latest(), cut_off, mark, serial })
    }

    /// Applies a call to this filter, and to the one that is being built to replace it. It cannot
    /// fail, since a log may have the call already. So calls that race can pass the budget a little.
    pub(crate) fn apply_removal(&self, removal: &Removal, now: Now) {
        if removal.ids.is_empty() {
            return;
        }
        let mut writer = self.writer.lock();
        let apply = |filter: &Self, writer: &mut Writer| {
            let until = filter.live.read(|live| live.until_all_have_gone(removal.time, now));
            filter.edit_removals(writer, |removals| removals.apply(removal, until))
        };
        let is_first_copy = apply(self, &mut writer);
        if let Some(successor) = self.live.read(|live| live.successor.clone()) {
            apply(&successor, &mut successor.writer.lock());
        }
        if is_first_copy && removal.target == Target::Scopes {
            self.drop_layers_of(&mut writer, &removal.ids);
        }
        self.charge_entries(&writer);
    }

    /// Publishes an edited copy of the removals.
    pub(in crate::filter) fn edit_removals<R>(
        &self,
        writer: &mut Writer,
        edit: impl FnOnce(&mut Removals) -> R,
    ) -> R {
        let mut removals = self.removals().as_deref().cloned().unwrap_or_default();
        let result = edit(&mut removals);
        let old = self.edit(|live| live.removals.replace(Arc::new(removals)));
        writer.retire_version(old);
        result
    }

    /// Makes the budget count removals and layers as they are now. A successor's are not counted, since they
    /// share their memory with those of the filter that it is to replace.
    pub(in crate::filter) fn charge_entries(&self, _: &Writer) {
        self.live
            .read(|live| live.reservation.set_entries(live.removal_bytes() + live.layer_bytes()));
    }
}

impl Live {
    pub(in crate::filter) fn removal_bytes(&self) -> u64 {
        self.removals.as_ref().map_or(0, |removals| removals.bytes())
    }

    /// A rebuild is the way to be rid of entries. So where the budget has room for one and a quarter
    /// more, entries must leave the room that the rebuild needs.
    fn check_room_for(&self, target: Target, ids: &[Id]) -> Result<(), Error> {
        let table = self.removals.as_ref().map(|removals| removals.table(target));
        let entries =
            ids.iter().filter(|&&id| table.and_then(|it| it.get(id)).is_none()).count() as u64;
        let (free, copy) =
            (self.reservation.free_bytes(), self.plan.reserved_bytes().max(self.memory_bytes()));
        let has_room_to_rebuild = free.saturating_add(self.removal_bytes()) >= copy + copy / 4;
        let room = free.saturating_sub(if has_room_to_rebuild { copy } else { 0 }) / ENTRY_BYTES;
        let room = room.min(REMOVALS_MAX.saturating_sub(table.map_or(0, Table::len)));
        if entries <= room { Ok(()) } else { Err(Error::TooManyRemovals { entries, room }) }
    }
}
