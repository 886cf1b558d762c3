//! Changes that publish a new list: rotation, clearing and updating.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::segment::Segment;
use super::slots::Chain;
use super::spec::show;
use super::window::{Millis, Window};
use super::writer::{Writer, wait_for_readers};
use super::{Difference, Entry, Error, Filter, Live, Now, Plan, Spec, millis};
use crate::limits::{EXPIRED_KEPT_MAX, ROTATE_EVERY_MIN, SEGMENTS_MAX, TABLES_MAX};

/// Smaller segments are allocated faster than a request is served, so they need no spare.
const SPARE_BYTES_MIN: u64 = 1 << 20;
/// How long before a rotation its segment is allocated.
const SPARE_LEAD: Millis = 30_000;

/// All `Relaxed`: they guard no other data.
#[derive(Default)]
pub(super) struct Counters {
    pub(super) rotations: AtomicU64,
    pub(super) growths: AtomicU64,
    generation_end: AtomicI64,
    /// Keys have expired that the filter's last snapshot or its log may still hold.
    pub(super) has_expired_keys: AtomicBool,
}

impl Counters {
    /// Counts rotations from the present generation of `plan`, whose period may be a new one.
    pub(super) fn start_generation(&self, plan: &Plan, now: Now) {
        let end = plan.window().map_or(0, |window| window.generation(now.wall, now).end);
        self.generation_end.store(end, Relaxed);
    }
}

impl Filter {
    /// Lets expired generations go, frees their memory, and allocates ahead of the next rotation.
    ///
    /// It is safe to call late, often, or from several threads: keys only linger. It can take as
    /// long as allocating a segment or reading all slots, so call it away from threads that serve
    /// requests.
    pub fn maintain(&self, now: Now) {
        self.maintain_with(now, &|| {});
        self.expire_removals(now);
    }

    /// The same, but it leaves removals alone, and calls `pause` often during a sweep. Returns when
    /// it is next due by the wall clock, as far as that can be foreseen.
    pub(crate) fn maintain_with(&self, now: Now, pause: &dyn Fn()) -> Option<Millis> {
        // Whoever holds the lock may be allocating for seconds; the next call will do.
        let Some(mut writer) = self.writer.try_lock() else {
            return Some(now.wall);
        };
        self.expire(&mut writer, now);
        writer.free_retired();
        let awaits_readers = !writer.retired.is_empty();
        // Memory may have come free elsewhere, so let the next insert ask again.
        if self.saturated.load(Relaxed) {
            self.saturated.store(false, Relaxed);
        }

        let lacks_spare = writer.spare.is_none();
        drop(writer);
        let wanted = |live: &Live| {
            let is_wanted = lacks_spare && live.wants_spare(now);
            is_wanted.then(|| (Arc::clone(&live.plan), Arc::clone(&live.reservation)))
        };
        if let Some((plan, reservation)) = self.live.read(wanted) {
            // If this fails, the insert that needs the segment tries again and deals with it.
            let spare = Segment::allocate(plan.base, &plan, &reservation);
            self.writer.lock().spare = spare.ok().map(Box::new);
        }
        self.sweep(pause);
        if awaits_readers || self.awaits_sweep() {
            return Some(now.wall);
        }
        self.live.read(|live| live.next_upkeep(now))
    }

    /// Forgets every key, removal and layer, at one moment. Lookups go on throughout.
    pub fn clear(&self, now: Now) {
        let mut writer = self.writer.lock();
        // The history is cleared first, so that it records every insert that survives the clear.
        self.history.clear();
        let (entries, chains, removals, redis) = self.edit(|live| {
            (live.successor, live.scopes) = (None, Arc::default());
            let left = live.redis.as_ref().and_then(|it| it.cleared());
            (
                std::mem::take(&mut live.entries),
                std::mem::take(&mut live.chains),
                live.removals.take(),
                std::mem::replace(&mut live.redis, left),
            )
        });
        self.charge_entries(&writer);
        writer.retire_version(removals);
        writer.retire_version(redis);
        writer.retire(entries);
        writer.retire_chains(chains);
        self.history.set_built(true);
        // If the budget is tight, the new segment fits only once readers have let go of the old
        // ones. If it still does not fit, the next insert tries again and reports the error.
        wait_for_readers(|| {
            self.open_first_segment(&mut writer, now).is_ok() || writer.retired.is_empty()
        });
        writer.free_retired();
    }

    /// Changes what can change in place: a shorter retention, `no_grow` and `shards`. Segments
    /// that exist keep their size and their shards.
    pub fn update(&self, spec: &Spec, now: Now) -> Result<(), Error> {
        self.prepare_update(spec)?.commit(now);
        Ok(())
    }

    /// Does all of [`Filter::update`] that can fail. Only one update may be prepared at a time.
    pub(crate) fn prepare_update(&self, spec: &Spec) -> Result<PreparedUpdate<'_>, Error> {
        let (old, reservation) =
            self.live.read(|live| (Arc::clone(&live.plan), Arc::clone(&live.reservation)));
        let mut spec = spec.clone();
        spec.seed = spec.seed.or(old.spec().seed);
        spec.layout = spec.layout.or(old.spec().layout);
        spec.rotate_every =
            spec.rotate_every.or(old.spec().rotate_every.filter(|_| spec.retention.is_some()));
        check_changeable(old.spec(), &spec)?;
        let plan = Plan::sized(&spec, old.capacity)?.with_tag_bits(old.tag_bits())?;
        reservation.set_floor(plan.reserved_bytes().max(old.reserved_bytes()))?;
        Ok(PreparedUpdate { filter: self, plan })
    }

    pub(super) fn expire(&self, writer: &mut Writer, now: Now) {
        let Some(window) = self.live.read(|live| live.plan.window()) else {
            return;
        };
        let end = window.generation(now.wall, now).end;
        if self.counters.generation_end.fetch_max(end, Relaxed) < end {
            self.counters.rotations.fetch_add(1, Relaxed);
        }
        let expired = |entry: &Entry| window.has_expired(entry.generation, now);
        let is_due = |live: &Live| {
            live.entries.iter().any(expired)
                || live.chains.iter().any(|chain| chain.has_expired_parts(window, now))
        };
        if !self.live.read(is_due) {
            return;
        }
        self.history.drop_sampled(|key| window.has_passed(key.event_time, now));
        let (entries, tables): (Vec<_>, Vec<_>) = self.edit(|live| {
            let tables =
                live.chains.iter_mut().flat_map(|chain| chain.expire(window, now)).collect();
            live.chains.retain(|chain| !chain.tables.is_empty());
            (live.entries.extract_if(.., |entry| expired(entry)).collect(), tables)
        });
        if entries.iter().any(|entry| entry.segment.room.keys() > 0)
            || tables.iter().any(|it| it.table().keys() > 0)
        {
            self.counters.has_expired_keys.store(true, Relaxed);
        }
        writer.retire(entries);
        writer.retire_tables(tables);
    }

    /// Whether keys have expired, in memory or on their way from a file, since the last
    /// [`Filter::take_expired_keys`].
    pub(crate) fn has_expired_keys(&self) -> bool {
        self.counters.has_expired_keys.load(Relaxed)
    }

    /// Returns that flag and resets it, for a caller who is about to save the filter. Expired keys
    /// also leave the sample, so that the file has no trace of them.
    pub(crate) fn take_expired_keys(&self, now: Now) -> bool {
        let has_expired = self.counters.has_expired_keys.swap(false, Relaxed);
        if has_expired && let Some(window) = self.live.read(|live| live.plan.window()) {
            self.history.drop_sampled(|key| window.has_passed(key.event_time, now));
        }
        has_expired
    }

    /// For a filter that has just been loaded: the keys that expired while the server was down.
    /// `None` if none did, or if no more than a rotation period has passed since `stopped`.
    pub(crate) fn loss_since(&self, stopped: Millis, now: Now) -> Option<Loss> {
        let live = self.live.get();
        let window = live.plan.window().filter(|window| now.wall - stopped > window.period)?;
        let is_total = live.entries.iter().all(|entry| entry.segment.room.keys() == 0)
            && !live.chains.iter().any(Chain::has_keys);
        let kept_for = (window.retention + window.period).min(millis(EXPIRED_KEPT_MAX));
        self.has_expired_keys().then_some(Loss { kept_for, is_total })
    }

    /// Sets [`Filter::has_expired_keys`] if an insert that is replayed from the log has expired.
    pub(crate) fn note_replayed(&self, event_time: Millis, now: Now) {
        if self.live.read(|live| live.generation(event_time, now).is_none()) {
            self.counters.has_expired_keys.store(true, Relaxed);
        }
    }

    /// Publishes an edited copy of the list. The caller holds the writer lock.
    pub(super) fn edit<R>(&self, edit: impl FnOnce(&mut Live) -> R) -> R {
        let mut live = self.live.read(Live::clone);
        let result = edit(&mut live);
        // An insert may rely on the last entry being the newest, and a longer list could be saved
        // but not loaded.
        assert!(
            live.entries.is_sorted_by_key(|entry| entry.generation.end),
            "segments out of order"
        );
        assert!(live.entries.len() <= SEGMENTS_MAX, "{} segments", live.entries.len());
        assert!(live.table_count() <= TABLES_MAX, "{} tables", live.table_count());
        self.live.publish(live);
        self.saturated.store(false, Relaxed);
        result
    }
}

/// Keys that expired while a filter was not in memory.
pub(crate) struct Loss {
    /// How long to keep the files that hold those keys, in case the clock is wrong. Once a whole
    /// window has really passed, the keys have expired by any clock.
    pub(crate) kept_for: Millis,
    /// The filter has no keys left.
    pub(crate) is_total: bool,
}

/// A checked update whose memory is set aside. Dropping it gives the memory back.
pub(crate) struct PreparedUpdate<'a> {
    filter: &'a Filter,
    pub(crate) plan: Plan,
}

impl PreparedUpdate<'_> {
    pub(crate) fn commit(self, now: Now) {
        let mut writer = self.filter.writer.lock();
        self.filter.edit(|live| {
            live.successor = None;
            live.plan = Arc::new(self.plan.clone());
        });
        self.filter.expire(&mut writer, now);
        writer.spare = None;
        // Lookups hold the old list for a moment. An export holds it for longer, and then the
        // scheduler sweeps once that has ended.
        wait_for_readers(|| {
            self.filter.sweep_locked(&mut writer);
            !self.filter.awaits_sweep()
        });
    }
}

impl Drop for PreparedUpdate<'_> {
    fn drop(&mut self) {
        // The floor was raised to cover the old plan and the new, so this only lowers it.
        let _ =
            self.filter.live.read(|live| live.reservation.set_floor(live.plan.reserved_bytes()));
    }
}

fn check_changeable(old: &Spec, new: &Spec) -> Result<(), Error> {
    check_retention(old, new.retention)?;
    let fixed =
        Spec { retention: old.retention, no_grow: old.no_grow, shards: old.shards, ..new.clone() };
    let Some(Difference { field, existing, requested }) = old.difference(&fixed) else {
        return Ok(());
    };
    let problem =
        format!("is {requested}, but the filter's is {existing}; it cannot change in place");
    Err(Error::invalid(field, problem))
}

fn check_retention(old: &Spec, new: Option<Duration>) -> Result<(), Error> {
    let cause = match (old.retention.zip(old.rotate_every), new) {
        (None, Some(_)) => {
            "the filter keeps its keys for ever, which cannot change in place".into()
        }
        (Some((old, _)), _) if new.is_none_or(|new| new > old) => {
            format!("the filter's is {}, and in place it can only be shortened", show(old))
        }
        // One that no filter may have is left to the plan, which gives the limits.
        (Some((_, period)), Some(new)) if (ROTATE_EVERY_MIN..period).contains(&new) => format!(
            "the filter's keys leave in generations of {}, and in place it cannot go below that",
            show(period)
        ),
        _ => return Ok(()),
    };
    let problem = match new.map(show) {
        Some(new) => format!(
            "is {new}, but {cause}; load the keys again from their source with \
             `bloomgate rebuild NAME FILE... --retention {new}`"
        ),
        None => format!("is none, but {cause}"),
    };
    Err(Error::invalid("retention", problem))
}

impl Plan {
    fn has_spares(&self) -> bool {
        self.slots.is_none() && self.initial_bytes() >= SPARE_BYTES_MIN
    }
}

impl Live {
    /// The next rotation or the next expiry, whichever is first.
    fn next_upkeep(&self, now: Now) -> Option<Millis> {
        let window @ Window { retention, .. } = self.plan.window()?;
        if self.chains.iter().any(|chain| chain.has_expired_parts(window, now)) {
            return Some(now.wall);
        }
        let lead = if self.plan.has_spares() { SPARE_LEAD } else { 0 };
        let rotation = window.span(now.wall).end - lead;
        Some(rotation.min(window.span(now.wall - retention).end + retention))
    }

    /// Whether a rotation is near, in a large filter that has had keys in this generation.
    fn wants_spare(&self, now: Now) -> bool {
        self.plan.window().is_some_and(|window| {
            let present = window.generation(now.wall, now);
            self.plan.has_spares()
                && present.end - now.wall <= SPARE_LEAD
                && self.segments_of(present).any(|segment| segment.room.keys() > 0)
                && self.entries.last().is_some_and(|newest| newest.generation.end == present.end)
        })
    }
}
