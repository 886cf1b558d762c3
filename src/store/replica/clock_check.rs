//! What a replica does when its clock and the log's disagree.

use std::time::{Duration, Instant};

use super::Replica;
use super::log_clock::{AHEAD_MAX, LogClock, TAKEOVER, Verdict};
use super::message::Stamp;
use crate::filter::{Millis, show_duration};
use crate::store::{Entry, Store};

/// Other servers contradict our clock once they have written other times for this long.
const CONTRADICTED_AFTER: Millis = 1_000;

pub(super) struct ClockCheck {
    log_clock: LogClock,
    /// Our time and the log's when our records began to disagree.
    disagreeing_since: Option<(Millis, Millis)>,
}

impl ClockCheck {
    pub(super) fn new(log_time: Option<Millis>) -> Self {
        Self { log_clock: LogClock::new(log_time), disagreeing_since: None }
    }

    /// Takes every record before it is applied. Returns whether its time agrees with the log's,
    /// without which a record of ours does not make this replica current.
    pub(super) fn observe(&mut self, stamp: Stamp, store: &Store, replica: &Replica) -> bool {
        let is_own = stamp.sender == replica.log.sender;
        self.log_clock.is_live |= is_own;
        let verdict = self.log_clock.observe(stamp.time, Instant::now());
        if let Verdict::LeaptFrom(stopped) = verdict {
            replica.review_stop(store, stopped, stamp.time);
        }
        let Verdict::DisagreesWith(log_time) = verdict else {
            self.disagreeing_since.take_if(|_| is_own);
            return true;
        };
        if is_own {
            let (ours, theirs) = *self.disagreeing_since.get_or_insert((stamp.time, log_time));
            // While no one else writes, the log's clock stands still and is about to follow ours.
            let contradicted_for = (stamp.time - ours).min(log_time - theirs);
            let ahead = stamp.time - log_time;
            // A jump of the wall clock expires no keys, but a clock that was ahead at the start
            // did.
            let may_lack_keys = ahead - store.now().jump().max(0) > AHEAD_MAX;
            if contradicted_for >= TAKEOVER && (may_lack_keys || replica.is_joining()) {
                replica.log.give_up(&disagreement(ahead, "Correct the clock, and restart it"));
            } else if contradicted_for >= CONTRADICTED_AFTER {
                replica.log.suspend(disagreement(ahead, "Correct the clock"));
            }
        }
        false
    }
}

fn disagreement(ahead: Millis, advice: &str) -> String {
    let span = show_duration(Duration::from_secs((ahead.unsigned_abs() + 500) / 1000));
    let side = if ahead > 0 { "ahead of" } else { "behind" };
    format!("this replica's clock is {span} {side} that of the other servers in its log. {advice}")
}

impl Replica {
    /// The log has gone on at `resumed` after all its servers had stopped. Like a single server,
    /// a replica that starts then cannot tell a long stop from a clock that is ahead.
    fn review_stop(&self, store: &Store, stopped: Millis, resumed: Millis) {
        let now = store.now();
        if !self.is_joining() || (now.wall - resumed).abs() > AHEAD_MAX {
            return;
        }
        let loss =
            |(name, entry): (_, Entry)| Some((name, entry.filter()?.loss_since(stopped, now)?));
        let losses: Vec<_> = store.catalog.entries().into_iter().filter_map(loss).collect();
        let Some(kept_for) = losses.iter().map(|(_, loss)| loss.kept_for).max() else { return };
        let kept_for = Duration::from_millis(kept_for as u64);
        *self.keeps_loaded_until.lock() = Some(Instant::now() + kept_for);
        if let Some((name, _)) = losses.iter().find(|(_, loss)| loss.is_total) {
            store.doubt_clock(format!(
                "this start has expired the whole window of a filter such as {name}. If the replicas \
                 were not down for that long, this one's clock is wrong and it answers \"absent\" \
                 for keys that it should have. Correct the clock and restart it within {}",
                show_duration(kept_for),
            ));
        }
    }

    /// The snapshot that a start with a corrected clock would need, for as long as it is kept.
    pub(super) fn held_snapshot(&self) -> Option<&str> {
        self.loaded_stem
            .get()
            .map(String::as_str)
            .filter(|_| self.keeps_loaded_until.lock().is_some())
    }

    /// Withdraws the warning about the clock once the time to correct it is over.
    pub(super) fn review_doubt(&self, store: &Store) {
        if self.keeps_loaded_until.lock().take_if(|until| *until <= Instant::now()).is_some() {
            *store.clock_doubt.lock() = None;
        }
    }
}
