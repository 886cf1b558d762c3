//! The server's present problems, and when each began.
//!
//! The scheduler and the sampler keep this up to date, so the times are right even if no one was
//! looking at the page when a problem began.

use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;

use super::checks::Checks;
use super::problem::{Onsets, Problem, Problems};
use super::readings::{Readings, Rises};
use super::{Observed, series};
use crate::store::Store;

#[derive(Default)]
pub(super) struct Monitor {
    /// What [`Checks`] finds: the problems of the server, its config file and its ingests.
    checked: Mutex<Checked>,
    /// For all problems of the filters in the catalog. It is locked after `checked`, or alone.
    filter_onsets: Mutex<Onsets>,
}

#[derive(Default)]
struct Checked {
    problems: Problems,
    onsets: Onsets,
    rises: Rises,
}

impl Monitor {
    /// Checks the server as it is now. It reads no filter's bits.
    pub(super) fn check(&self, server: &Observed) {
        self.check_with(server, || series::record_state(server), SystemTime::now());
    }

    /// The same, for the series that `record` records.
    pub(super) fn check_with(&self, server: &Observed, record: impl FnOnce(), now: SystemTime) {
        // Counters are read under the lock, or an older total could follow a newer one.
        let mut checked = self.checked.lock();
        let Checked { problems, onsets, rises } = &mut *checked;
        let (readings, troubled_filters) = (Readings::of(record), self.filter_onsets.lock().len());
        *problems = Checks::new(server, &readings, rises, now).run(troubled_filters);
        rises.forget_unobserved();
        onsets.retain(|name| problems.contains_key(name));
        for (name, problems) in problems {
            onsets.update(name, problems);
            problems.retain(|problem| problem.is_due(now));
        }
    }

    /// What the last check found.
    pub(super) fn checked(&self) -> Problems {
        self.checked.lock().problems.clone()
    }

    /// Takes the problems that a filter's own figures show. Adds those that the last check found
    /// for it, gives each its beginning, and puts the worst first.
    pub(super) fn complete(&self, name: &Arc<str>, problems: &mut Vec<Problem>) {
        problems.extend(self.checked.lock().problems.get(name).into_iter().flatten().cloned());
        problems.sort_by_key(|problem| problem.trouble);
        self.filter_onsets.lock().update(name, problems);
    }

    pub(super) fn forget_dropped(&self, store: &Store) {
        self.filter_onsets.lock().retain(|name| store.catalog().entry(name).is_ok());
    }
}
