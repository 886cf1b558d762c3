//! The items that a server has left out because of `--event-time`.

use crate::cli::{output, show};

#[derive(Default)]
pub(crate) struct Skipped {
    pub(crate) expired: u64,
    pub(crate) removed: u64,
}

impl Skipped {
    /// Warns, for each cause, that so many of `noun` were not `done`.
    pub(crate) fn warn(&self, filter: &str, noun: &str, done: &str) {
        let causes = [
            (self.expired, "older than the retention of"),
            (self.removed, "not after the cut-off of a remove or a forget in"),
        ];
        for (count, cause) in causes.into_iter().filter(|&(count, _)| count > 0) {
            let items = show::counted(count, noun);
            output::warn(&format!("{items} NOT {done}: the event time is {cause} {filter}"));
        }
    }
}
