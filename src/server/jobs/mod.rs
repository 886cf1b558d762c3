//! Work that a server does by itself: rotations, snapshots, and what its config file declares.

mod declared;
mod ingest;
mod rebuild;
mod reconciler;
mod schedule;
pub(super) mod scheduler;

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

pub(super) use declared::log_retention;
pub(crate) use declared::{Build, Declared};
pub(super) use reconciler::Reconciler;
pub(crate) use schedule::Schedule;

use crate::source::Progress;

/// How far the server is from its config file, for monitoring.
#[derive(Default)]
pub(crate) struct Status {
    /// Why the last reload was refused, if it was.
    pub(super) reload_failure: Mutex<Option<String>>,
    /// The names of the filters that could not be made as declared, each with the reason.
    pub(super) unapplied_filters: Mutex<Vec<(String, String)>>,
    /// Each declared ingest's, by filter. It outlasts the ingest's restarts, so counters never go back.
    pub(super) ingests: Mutex<BTreeMap<String, Arc<Progress>>>,
}
