//! What can be wrong with a server or a filter, and which alert each such thing belongs to.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

/// Problems by the name of their filter, which need not exist. The server's own are under
/// [`SERVER`].
pub(super) type Problems = BTreeMap<Arc<str>, Vec<Problem>>;

/// No filter has this name.
pub(super) const SERVER: &str = "";

/// Declares [`Trouble`] from one table, of each kind's severity, alert and title.
macro_rules! troubles {
    ($($kind:ident: $severity:ident, $alert:expr, $title:literal;)*) => {
        /// A kind of problem. The most harmful come first. The names are those in `status.json`.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub(super) enum Trouble {
            $($kind,)*
        }

        impl Trouble {
            pub(super) fn severity(self) -> &'static str {
                match self {
                    $(Self::$kind => stringify!($severity),)*
                }
            }

            /// The alert in rules.yml that fires if this lasts.
            pub(super) fn alert(self) -> Option<&'static str> {
                match self {
                    $(Self::$kind => $alert,)*
                }
            }

            fn title(self) -> &'static str {
                match self {
                    $(Self::$kind => $title,)*
                }
            }
        }
    };
}

troubles! {
    NotReady: critical, Some("BloomgateDown"), "Calls are refused";
    LogLost: critical, Some("BloomgateLogLost"), "Log lost";
    ReplicaStale: critical, Some("BloomgateReplicaStale"), "Replica stale";
    LogFailing: critical, Some("BloomgateLogFailing"), "Log writes failed";
    FalseAbsent: critical, Some("BloomgateFalseAbsent"), "False “absent”";
    IngestStopped: critical, Some("BloomgateIngestStopped"), "Ingest stopped";
    Unavailable: critical, Some("BloomgateFilterUnavailable"), "Unavailable";
    PartitionUnreachable: critical, Some("BloomgatePartitionUnreachable"), "Partition unreachable";
    CallsFailing: critical, Some("BloomgateErrors"), "Calls failing";
    HandshakesFailing: critical, Some("BloomgateHandshakesFailing"), "TLS failing";
    WindowExpired: warning, None, "Window expired at start";
    WrongScope: warning, None, "Wrong scope";
    SourceWarning: warning, None, "Source warning";
    IngestUnreadable: warning, Some("BloomgateIngestUnreadable"), "Events unreadable";
    IngestBehind: warning, Some("BloomgateIngestBehind"), "Ingest behind";
    OverTarget: warning, Some("BloomgateRateOverTarget"), "Over target";
    ReportedOverTarget: warning, Some("BloomgateReportedRateOverTarget"), "Reported over target";
    IngestEventsOld: warning, Some("BloomgateIngestEventsOld"), "No recent events";
    KafkaWritesFailing: warning, Some("BloomgateKafkaWritesFailing"), "Kafka writes failed";
    SnapshotFailing: warning, Some("BloomgateSnapshotStale"), "Snapshots failing";
    SnapshotStale: warning, Some("BloomgateSnapshotStale"), "Snapshot overdue";
    Shedding: warning, Some("BloomgateShedding"), "Shedding load";
    SlowLookups: warning, Some("BloomgateSlowLookups"), "Slow lookups";
    MemoryNearBudget: warning, Some("BloomgateMemoryNearBudget"), "Memory near budget";
    ConfigRejected: warning, Some("BloomgateReloadFailed"), "Config rejected";
    CredentialsRejected: warning, Some("BloomgateReloadFailed"), "Credentials rejected";
    Unapplied: warning, Some("BloomgateReloadFailed"), "Not as declared";
    RebuildFailed: warning, Some("BloomgateRebuildFailed"), "Rebuild failed";
    RebuildOverdue: warning, Some("BloomgateRebuildOverdue"), "Rebuild overdue";
    NearCapacity: warning, Some("BloomgateFilterNearCapacity"), "Near capacity";
    FiltersOmitted: warning, Some("BloomgateTroubledFiltersOmitted"), "Metrics incomplete";
}

/// Something that is wrong now.
#[derive(Clone, Debug)]
pub(super) struct Problem {
    pub(super) trouble: Trouble,
    pub(super) title: &'static str,
    /// The admin port asks for no token, so this must hold no key, seed or secret.
    pub(super) reason: String,
    /// When it began, or else when the server first noticed it.
    pub(super) since: SystemTime,
    /// For a problem that is a series of events, the latest of them.
    pub(super) last: Option<SystemTime>,
    /// How long it must last before it is shown.
    pub(super) delay: Duration,
}

impl Problem {
    pub(super) fn new(trouble: Trouble, reason: impl Into<String>, since: SystemTime) -> Self {
        let (title, reason) = (trouble.title(), reason.into());
        Self { trouble, title, reason, since, last: None, delay: Duration::ZERO }
    }

    pub(super) fn is_due(&self, now: SystemTime) -> bool {
        now.duration_since(self.since).unwrap_or_default() >= self.delay
    }
}

/// When each present problem began, by the name of what has it.
#[derive(Default)]
pub(super) struct Onsets(HashMap<Arc<str>, Vec<(Trouble, SystemTime)>>);

impl Onsets {
    /// Takes all the problems that `name` has now. Those that it had last time keep their
    /// beginnings, and those that have ended are forgotten.
    pub(super) fn update(&mut self, name: &Arc<str>, problems: &mut [Problem]) {
        let before = self.0.remove(name).unwrap_or_default();
        for problem in &mut *problems {
            if let Some(&(_, since)) = before.iter().find(|(kind, _)| *kind == problem.trouble) {
                problem.since = problem.since.min(since);
            }
        }
        if !problems.is_empty() {
            let onsets = problems.iter().map(|problem| (problem.trouble, problem.since));
            self.0.insert(Arc::clone(name), onsets.collect());
        }
    }

    pub(super) fn retain(&mut self, exists: impl Fn(&str) -> bool) {
        self.0.retain(|name, _| exists(name));
    }

    /// How many names have a problem.
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }
}
