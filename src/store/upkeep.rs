//! The rounds that rotate filters and free their old memory.
//!
//! Visiting every filter in every round would keep a server with many of them busy. So a round
//! visits those that are due, and a page of all the others for what cannot be foreseen.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Store;
use crate::filter::{Millis, has_come};
use crate::limits::UPKEEP_PAGE_FILTERS_MAX;

/// Pages reach every filter within half of this, so one that is due later can be noted then.
const HORIZON: Millis = 60_000;

#[derive(Default)]
pub(super) struct Schedule {
    /// When each filter that will soon need a visit does, by the wall clock.
    due: BTreeSet<(Millis, Arc<str>)>,
    /// The last name in the last page. `None` before the first round, which visits all.
    after: Option<Arc<str>>,
    /// The filters that have expired, or that have layers which have.
    expired: BTreeSet<Arc<str>>,
}

impl Store {
    /// Runs one round. Blocks.
    pub(crate) fn maintain(&self) {
        self.log_clock_jump();
        self.free_dropped();
        self.yield_to_lookups.observe();
        let keeps_removals = self.may_bring_keys_back();
        for name in self.next_round() {
            // One at a time, so that a drop does not wait for the whole round.
            let Ok(named) = self.catalog.writable(&name) else { continue };
            let now = self.now();
            let due = named.filter.maintain_with(now, &|| self.yield_to_lookups.give_way());
            if !keeps_removals {
                named.filter.expire_removals(now);
            }
            self.note_expired_keys(&named.filter);
            let expiry = named.filter.next_expiry();
            if has_come(expiry, now) {
                self.upkeep.lock().expired.insert(Arc::clone(&name));
            }
            if let Some(due) =
                due.into_iter().chain(expiry).min().filter(|&due| due - now.wall <= HORIZON)
            {
                self.upkeep.lock().due.insert((due, name));
            }
        }
    }

    /// Drops what the rounds have found expired. That waits for the log, which rotations must not,
    /// so it is run apart from them. Blocks.
    pub(crate) fn drop_expired(&self) {
        let names = std::mem::take(&mut self.upkeep.lock().expired);
        // The next round finds those again for which this fails.
        let _ = names.iter().try_for_each(|name| self.expire(name));
    }

    /// Has the next round visit a filter that has been made or changed.
    pub(super) fn maintain_soon(&self, name: &str) {
        self.upkeep.lock().due.insert((Millis::MIN, name.into()));
    }

    fn next_round(&self) -> BTreeSet<Arc<str>> {
        let mut schedule = self.upkeep.lock();
        let later = schedule.due.split_off(&(self.now().wall + 1, "".into()));
        let due = std::mem::replace(&mut schedule.due, later);
        let most = schedule.after.as_ref().map_or(usize::MAX, |_| UPKEEP_PAGE_FILTERS_MAX);
        let mut page = self
            .catalog
            .names_after(schedule.after.as_deref().unwrap_or(""), most.saturating_add(1));
        let has_more = page.len() > most;
        page.truncate(most);
        schedule.after = Some(page.last().filter(|_| has_more).cloned().unwrap_or_default());
        page.into_iter().chain(due.into_iter().map(|(_, name)| name)).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::OnceLock;
    use std::time::Duration;

    use super::*;
    use crate::filter::{Filter, Layout, MemoryBudget, Spec, system_time};
    use crate::model::Update;
    use crate::store::tests::{found, jump_to, strict, wait_until};

    const HOUR: Millis = 3_600_000;
    const IDLE_FILTERS: usize = 5 * UPKEEP_PAGE_FILTERS_MAX / 2;

    /// A store that has had its first round. Names that start with a later letter are in its last page.
    fn among_idle_filters() -> Store {
        let store = Store::in_memory(MemoryBudget::unlimited());
        let (entry, _) = store.create("a", &Spec::new(1)).unwrap();
        for nth in 1..IDLE_FILTERS {
            store.catalog.replace(&format!("a{nth}").into(), Some(entry.clone()));
        }
        store.maintain();
        store
    }

    fn round_of_first_page(store: &Store) {
        store.upkeep.lock().after = Some("".into());
        store.maintain();
    }

    /// When the keys of [`fill`] were seen: just before the end of an hour, some hours ago.
    fn keys_time(store: &Store) -> Millis {
        static TIME: OnceLock<Millis> = OnceLock::new();
        *TIME.get_or_init(|| (store.now().wall / HOUR - 3) * HOUR - 1)
    }

    /// A window of hours, from which those keys leave in a second.
    fn about_to_expire(store: &Store, layout: Layout) -> Spec {
        let retention = store.now().wall + 1_000 - keys_time(store);
        let [retention, period] = [retention, HOUR].map(|span| Duration::from_millis(span as u64));
        strict(100).with_retention(retention).with_rotate_every(period).with_layout(layout)
    }

    fn fill(store: &Store, filter: &Filter) {
        let (now, keys) = (store.now(), Vec::from_iter(0..10_u64));
        filter.insert_batch("", &keys, system_time(keys_time(store)), now).unwrap();
    }

    fn create(store: &Store, name: &str, spec: &Spec) {
        fill(store, store.create(name, spec).unwrap().0.filter().unwrap());
    }

    #[test]
    fn rounds_visit_idle_filters_a_page_at_a_time() {
        let store = among_idle_filters();
        let pages = [(); 3].map(|()| store.next_round());
        let longest = pages.iter().map(BTreeSet::len).max();
        assert_eq!(longest, Some(UPKEEP_PAGE_FILTERS_MAX));
        assert_eq!(pages.into_iter().flatten().collect::<BTreeSet<_>>().len(), IDLE_FILTERS);
    }

    #[test]
    fn a_filter_that_is_created_updated_or_restored_is_visited_when_due_and_not_by_its_page() {
        let (store, mut names) = (among_idle_filters(), Vec::new());
        for layout in [Layout::Bloom, Layout::Slots] {
            let spec = about_to_expire(&store, layout);
            let [created, updated, restored] =
                ["created", "updated", "restored"].map(|way| format!("{way}-{layout}"));
            let longer = spec.clone().with_retention(Duration::from_secs(10 * 3_600 + 1_800));
            create(&store, &updated, &longer);
            round_of_first_page(&store);
            store
                .update(&updated, Update { retention: spec.retention, ..Update::default() })
                .unwrap();

            create(&store, &created, &spec);
            let (filter, mut file) =
                (Filter::new(&spec, &store.budget, store.now()).unwrap(), Vec::new());
            fill(&store, &filter);
            filter.write_to(&mut file, store.now()).unwrap();
            store.restore(&restored, false, &file[..]).unwrap();
            names.extend([created, updated, restored]);
        }
        wait_until(|| {
            round_of_first_page(&store);
            names.iter().all(|name| found(&store, name, 0..10) == 0)
        });
    }

    /// What is due by the wall clock is then due at the wrong time, or was never noted.
    #[test]
    fn filters_are_still_swept_after_the_clock_has_jumped() {
        let (store, layouts) = (among_idle_filters(), [Layout::Bloom, Layout::Slots]);
        for layout in layouts {
            create(&store, &layout.to_string(), &about_to_expire(&store, layout));
        }
        for shift in [0, -HOUR / 3, HOUR / 3] {
            jump_to(&store, shift);
            store.maintain();
        }
        wait_until(|| {
            store.maintain();
            layouts.iter().all(|layout| found(&store, &layout.to_string(), 0..10) == 0)
        });
    }
}
