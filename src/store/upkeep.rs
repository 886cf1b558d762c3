//! The rounds that rotate filters and free their old memory.
//!
//! Visiting every filter in every round would keep a server with many of them busy. So a round
//! visits those that are due, and a page of all the others for what cannot be foreseen.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Store;
use crate::filter::Millis;
use crate::limits::UPKEEP_PAGE_FILTERS_MAX;

/// Pages reach every filter within half of this, so one that is due later can be noted then.
const HORIZON: Millis = 60_000;

#[derive(Default)]
pub(super) struct Schedule {
    /// When each filter that will soon need a visit does, by the wall clock.
    due: BTreeSet<(Millis, Arc<str>)>,
    /// The last name in the last page. `None` before the first round, which visits all.
    after: Option<Arc<str>>,
}

impl Store {
    /// Runs one round. Blocks.
    pub(crate) fn maintain(&self) {
        self.log_clock_jump();
        self.free_dropped();
        self.yield_to_lookups.observe();
        for name in self.next_round() {
            // One at a time, so that a drop does not wait for the whole round.
            let Ok(named) = self.catalog.writable(&name) else { continue };
            let now = self.now();
            let due = named.filter.maintain_with(now, &|| self.yield_to_lookups.give_way());
            self.note_expired_keys(&named.filter);
            if let Some(due) = due.filter(|&due| due - now.wall <= HORIZON) {
                self.upkeep.lock().due.insert((due, name));
            }
        }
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
    use std::time::Duration;

    use super::*;
    use crate::filter::{MemoryBudget, Spec};
    use crate::store::tests::{create_with, found, strict, wait_until};

    #[test]
    fn among_many_idle_filters_a_round_visits_one_page_and_those_that_are_due() {
        let store = Store::in_memory(MemoryBudget::unlimited());
        let count = 5 * UPKEEP_PAGE_FILTERS_MAX / 2;
        (0..count)
            .for_each(|nth| drop(store.create(&format!("idle-{nth}"), &Spec::new(1)).unwrap()));
        store.maintain();
        let pages = [(); 3].map(|()| store.next_round());
        assert_eq!(
            pages.each_ref().map(BTreeSet::len).iter().max(),
            Some(&UPKEEP_PAGE_FILTERS_MAX)
        );
        assert_eq!(pages.into_iter().flatten().collect::<BTreeSet<_>>().len(), count);

        // Its name is in the last page, which these rounds never reach.
        create_with(&store, "windowed", &strict(10).with_retention(Duration::from_secs(1)), 0..10);
        wait_until(|| {
            store.upkeep.lock().after = Some("".into());
            store.maintain();
            found(&store, "windowed", 0..10) == 0
        });
    }
}
