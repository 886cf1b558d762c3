//! A filter as the config file declares it.

use std::time::Duration;

use super::schedule::Schedule;
use crate::filter::Spec;
use crate::model::RebuildOptions;
use crate::source::{Source, Topic};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Declared {
    pub(crate) name: String,
    pub(crate) spec: Spec,
    pub(crate) build: Option<Build>,
    pub(crate) ingest: Option<Topic>,
}

/// Where a filter's keys come from. Nothing else makes the server read a path or a URL, or run a
/// program.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Build {
    pub(crate) source: Source,
    pub(crate) schedule: Schedule,
    pub(crate) options: RebuildOptions,
    /// How old the source's newest row may be.
    pub(crate) max_source_age: Option<Duration>,
}

impl Declared {
    /// A warning about settings that are allowed, but seldom meant.
    pub(crate) fn warning(&self) -> Option<String> {
        let is_undated = self.build.as_ref().is_some_and(|build| !build.source.has_times());
        (is_undated && self.spec.retention.is_some()).then(|| {
            let name = &self.name;
            format!("{name} has a retention but its source has no time_column, so each rebuild renews every row")
        })
    }
}

/// How long the log must be kept: as set, or for the source that trails furthest.
pub(crate) fn log_retention(set: Duration, filters: &[Declared]) -> Duration {
    let builds = filters.iter().filter_map(|filter| filter.build.as_ref());
    builds.map(|build| build.options.source_lag).fold(set, Duration::max)
}
