//! The conditions of the alerts on the server, its cluster and its ingests.
//!
//! The thresholds and windows are those of rules.yml. The conditions on one filter's figures are
//! in `overview`.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use super::Observed;
use super::problem::{Problem, Problems, SERVER, Trouble};
use super::readings::{Readings, Rise, Rises};
use crate::filter::show_duration;
use crate::io::show::{counted, percent};
use crate::limits::METRICS_FILTERS_MAX;
use crate::store::ProblemKind;

const WINDOW: Duration = Duration::from_secs(5 * 60);
const HANDSHAKE_WINDOW: Duration = Duration::from_secs(2 * 60);
const UNREADABLE_WINDOW: Duration = Duration::from_secs(15 * 60);
/// The share of calls that may fail, and of lookups that may be slow.
const SHARE_TOLERATED: f64 = 0.01;
const SLOW_LOOKUP_MICROS: u64 = 5_000;
const MEMORY_NEAR_BUDGET: f64 = 0.9;
const SNAPSHOT_OVERDUE: Duration = Duration::from_secs(3_600);
const INGEST_LAG_EVENTS: f64 = 100_000.0;
const INGEST_EVENTS_OLD: Duration = Duration::from_secs(15 * 60);

/// One mistyped name or one port scan should not turn the page red. So fewer failed calls,
/// failed handshakes or slow lookups than this are shown only after `FEW_EVENTS_DELAY`.
const FEW_EVENTS: u64 = 10;
/// Longer than one event stays in its window, and shorter than those alerts wait to fire.
const FEW_EVENTS_DELAY: Duration = Duration::from_secs(6 * 60);

const SEE_THE_LOG: &str = "the server's log has the cause";

/// One pass over all the conditions.
pub(super) struct Checks<'a> {
    server: &'a Observed,
    readings: &'a Readings,
    rises: &'a mut Rises,
    now: SystemTime,
    found: Problems,
}

impl<'a> Checks<'a> {
    pub(super) fn new(
        server: &'a Observed,
        readings: &'a Readings,
        rises: &'a mut Rises,
        now: SystemTime,
    ) -> Self {
        Self { server, readings, rises, now, found: Problems::new() }
    }

    pub(super) fn run(mut self, troubled_filters: usize) -> Problems {
        self.readiness();
        self.cluster();
        self.disk();
        self.failed_calls();
        self.slow_lookups();
        self.port();
        self.limits(troubled_filters);
        self.config();
        self.ingests();
        self.found
    }

    /// Notes a problem of `filter`, or of the server.
    fn add(&mut self, filter: &str, trouble: Trouble, reason: impl Into<String>) -> &mut Problem {
        let problems = self.found.entry(filter.into()).or_default();
        let index = problems.len();
        problems.push(Problem::new(trouble, reason, self.now));
        &mut problems[index]
    }

    /// Notes a problem of the server. If `rise` is only a few events, it is shown only once it has
    /// lasted.
    fn add_unless_few(&mut self, trouble: Trouble, reason: String, rise: Rise) {
        let problem = self.add(SERVER, trouble, reason);
        problem.last = Some(rise.last);
        if rise.count < FEW_EVENTS {
            problem.delay = FEW_EVENTS_DELAY;
        }
    }

    /// The labels and rises of those counters with this name that have risen within `window`.
    fn risen(&mut self, name: &'static str, window: Duration) -> Vec<(String, Rise)> {
        let counters = self.readings.counters(name).into_iter();
        let risen = counters.filter_map(|(label, total)| {
            let rise = self.rises.observe((name, &label), total, window, self.now)?;
            Some((label, rise))
        });
        risen.collect()
    }

    fn readiness(&mut self) {
        let (server, readings) = (self.server, self.readings);
        let not_current = server.service.store().ok().and_then(|store| store.check_current().err());
        let not_current = not_current.map(|error| error.to_string());
        let is_stale = readings.gauge("bloomgate_replica_staleness_seconds")
            > readings.gauge("bloomgate_replica_max_staleness_seconds");
        let (trouble, summary) = if readings.gauge("bloomgate_replica_log_lost") > 0.0 {
            (Trouble::LogLost, SEE_THE_LOG)
        } else if is_stale {
            (Trouble::ReplicaStale, "the replica cannot prove that it is current")
        } else if let Some(summary) = server.service.why_not_ready() {
            (Trouble::NotReady, summary)
        } else {
            return;
        };
        self.add(SERVER, trouble, not_current.as_deref().unwrap_or(summary));
    }

    fn cluster(&mut self) {
        let unreachable = self.readings.gauge("bloomgate_partitions_unreachable") as u64;
        if unreachable > 0 {
            let partitions = counted(unreachable, "other partition");
            let reason = format!("no server has announced itself for {partitions}");
            self.add(SERVER, Trouble::PartitionUnreachable, reason);
        }
        for (_, rise) in self.risen("bloomgate_replica_write_failures_total", WINDOW) {
            let records = counted(rise.count, "record");
            let reason = format!("Kafka did not confirm {records} {}", within(WINDOW));
            self.add(SERVER, Trouble::KafkaWritesFailing, reason).last = Some(rise.last);
        }
    }

    fn disk(&mut self) {
        let mut is_log_failing = false;
        for (kind, problem) in
            self.server.service.store().map(|store| store.problems()).unwrap_or_default()
        {
            let trouble = match kind {
                ProblemKind::LogFailing => Trouble::LogFailing,
                ProblemKind::SnapshotFailing => Trouble::SnapshotFailing,
                ProblemKind::WindowExpiredAtStart => Trouble::WindowExpired,
            };
            is_log_failing |= trouble == Trouble::LogFailing;
            self.add(SERVER, trouble, problem.reason).since = problem.since;
        }
        // A disk that fails only now and then is seldom failing at this moment, so look at the
        // count too.
        let failures = self.risen("bloomgate_log_failures_total", WINDOW).pop();
        if let Some((_, rise)) = failures.filter(|_| !is_log_failing) {
            let writes = counted(rise.count, "write");
            let reason = format!("{writes} failed {}, but the latest succeeded", within(WINDOW));
            self.add(SERVER, Trouble::LogFailing, reason).last = Some(rise.last);
        }

        // This goes by the time of the last snapshot and not by the count. A replica that leaves
        // the snapshots to another counts none, but does report their times.
        const LAST_SNAPSHOT: &str = "bloomgate_last_snapshot_timestamp_seconds";
        let millis = (1e3 * self.readings.gauge(LAST_SNAPSHOT)) as u64;
        let snapshot = self.rises.observe((LAST_SNAPSHOT, ""), millis, Duration::ZERO, self.now);
        let waiting = self.readings.gauge("bloomgate_log_since_snapshot_bytes") as u64;
        if waiting > 0 && snapshot.is_none() {
            let (log, time) = (counted(waiting, "byte"), show_duration(SNAPSHOT_OVERDUE));
            let reason = format!("no snapshot for over {time}, so a start would replay {log}");
            self.add(SERVER, Trouble::SnapshotStale, reason).delay = SNAPSHOT_OVERDUE;
        }
    }

    fn failed_calls(&mut self) {
        let (calls, mut totals) = (&self.server.calls, BTreeMap::<_, u64>::new());
        for outcomes in calls.all_calls().chain(calls.all_batches()) {
            outcomes.by_code().for_each(|(code, count)| *totals.entry(code).or_default() += count);
        }
        let risen = totals.into_iter().filter_map(|(code, total)| {
            Some((code, self.rises.observe(("calls", code), total, WINDOW, self.now)?))
        });
        let mut risen: Vec<_> = risen.collect();
        let total: u64 = risen.iter().map(|(_, rise)| rise.count).sum();
        risen.retain(|&(code, _)| code != "OK");
        let Some(failed) = sum(&risen) else { return };
        let share = failed.count as f64 / total as f64;
        if share > SHARE_TOLERATED {
            let (share, codes) = (percent(share), list(&risen));
            let reason = format!("{share} of calls failed {} ({codes})", within(WINDOW));
            self.add_unless_few(Trouble::CallsFailing, reason, failed);
        }
    }

    /// The p99 is over a bound just when more than 1% of the lookups are.
    fn slow_lookups(&mut self) {
        let (mut slow_methods, mut shares) = (Vec::new(), Vec::new());
        for outcomes in self.server.calls.lookups() {
            let method = outcomes.method.as_str();
            let mut observe =
                |name, total| self.rises.observe((name, method), total, WINDOW, self.now);
            let (slow, all) = outcomes.duration.longer_than(SLOW_LOOKUP_MICROS);
            let (slow, all) = (observe("slow lookups", slow), observe("lookups", all));
            let Some((slow, all)) = slow.zip(all) else { continue };
            let share = slow.count as f64 / all.count as f64;
            if share > SHARE_TOLERATED {
                slow_methods.push((method, slow));
                shares.push(format!("{} of {method}", percent(share)));
            }
        }
        if let Some(slow) = sum(&slow_methods) {
            let (shares, millis) = (shares.join(" and "), SLOW_LOOKUP_MICROS / 1_000);
            let reason = format!("{shares} took over {millis} ms {}", within(WINDOW));
            self.add_unless_few(Trouble::SlowLookups, reason, slow);
        }
    }

    fn port(&mut self) {
        for (_, rise) in self.risen("bloomgate_tls_handshake_failures_total", HANDSHAKE_WINDOW) {
            let (connections, when) = (counted(rise.count, "connection"), within(HANDSHAKE_WINDOW));
            let reason = format!("{connections} failed TLS or came in plain text {when}");
            self.add_unless_few(Trouble::HandshakesFailing, reason, rise);
        }
        let shed = self.risen("bloomgate_shed_total", WINDOW);
        if let Some(all) = sum(&shed) {
            let refusals = counted(all.count, "refusal");
            let reason = format!("{refusals} at a limit {} ({})", within(WINDOW), list(&shed));
            self.add(SERVER, Trouble::Shedding, reason).last = Some(all.last);
        }
    }

    fn limits(&mut self, troubled_filters: usize) {
        let reserved = self.readings.gauge("bloomgate_memory_reserved_bytes");
        let budget = self.readings.gauge("bloomgate_memory_budget_bytes");
        if reserved > MEMORY_NEAR_BUDGET * budget {
            let share = percent(reserved / budget);
            let reason = format!("filters have reserved {share} of the memory budget");
            self.add(SERVER, Trouble::MemoryNearBudget, reason);
        }
        if troubled_filters > METRICS_FILTERS_MAX {
            let omitted = counted((troubled_filters - METRICS_FILTERS_MAX) as u64, "filter");
            let reason = format!("a scrape has no room for {omitted} in trouble");
            self.add(SERVER, Trouble::FiltersOmitted, reason);
        }
    }

    fn config(&mut self) {
        let server = self.server;
        if let Some(reason) = server.jobs.reload_failure.lock().clone() {
            self.add(SERVER, Trouble::ConfigRejected, reason);
        }
        if let Some(reason) = server.credentials_failure() {
            self.add(SERVER, Trouble::CredentialsRejected, reason);
        }
        for (filter, reason) in server.jobs.unapplied_filters.lock().iter() {
            self.add(filter, Trouble::Unapplied, reason);
        }
    }

    fn ingests(&mut self) {
        for (filter, stopped) in self.readings.gauges("bloomgate_ingest_stopped") {
            if stopped > 0.0 {
                let progress = self.server.jobs.ingests.lock().get(&filter).cloned();
                let reason = progress.and_then(|progress| progress.last_failure.lock().clone());
                self.add(&filter, Trouble::IngestStopped, reason.as_deref().unwrap_or(SEE_THE_LOG));
            }
        }
        for (filter, lag) in self.readings.gauges("bloomgate_ingest_lag_events") {
            if lag > INGEST_LAG_EVENTS {
                let events = counted(lag as u64, "event");
                let reason = format!("{events} are waiting, and their keys may answer “absent”");
                self.add(&filter, Trouble::IngestBehind, reason);
            }
        }
        for (filter, age) in self.readings.gauges("bloomgate_ingest_newest_event_age_seconds") {
            if age > INGEST_EVENTS_OLD.as_secs_f64() {
                let minutes = counted(age as u64 / 60, "minute");
                let reason = format!("this server has ingested no event from the last {minutes}");
                self.add(&filter, Trouble::IngestEventsOld, reason);
            }
        }
        let unreadable = self.risen("bloomgate_ingest_unreadable_events_total", UNREADABLE_WINDOW);
        for (filter, rise) in unreadable {
            let (events, when) = (counted(rise.count, "event"), within(UNREADABLE_WINDOW));
            let reason = format!("{events} gave no key {when}; {SEE_THE_LOG}");
            self.add(&filter, Trouble::IngestUnreadable, reason).last = Some(rise.last);
        }
    }
}

fn within(window: Duration) -> String {
    format!("in the last {} minutes", window.as_secs() / 60)
}

/// The rises of several counters as one. `None` if there are none.
fn sum<Label>(rises: &[(Label, Rise)]) -> Option<Rise> {
    let rises = rises.iter().map(|&(_, rise)| rise);
    rises.reduce(|a, b| Rise { count: a.count + b.count, last: a.last.max(b.last) })
}

/// `NOT_FOUND: 12, UNAVAILABLE: 3`.
fn list(rises: &[(impl AsRef<str>, Rise)]) -> String {
    let parts = rises.iter().map(|(label, rise)| format!("{}: {}", label.as_ref(), rise.count));
    parts.collect::<Vec<_>>().join(", ")
}
