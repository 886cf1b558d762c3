//! The time according to a partition's records, by which a replica finds that its own clock is wrong.
//!
//! The log's clock follows the records whose times agree with it. It moves to another time only
//! when no server that agrees has written for a while, as after a long stop. So the replicas that
//! are running outrank one that starts with a wrong clock.

use std::time::{Duration, Instant};

use super::Replica;
use super::message::Stamp;
use crate::filter::{Millis, millis, show_duration};
use crate::limits::{CLOCK_SKEW_MAX, KAFKA_WRITE_TIME_MAX};
use crate::store::{Entry, Store};

/// How far ahead of the log's clock a record may be.
pub(super) const AHEAD_MAX: Millis = CLOCK_SKEW_MAX.as_millis() as Millis;
/// How far behind it may be, since it may have waited to be written.
const BEHIND_MAX: Millis = AHEAD_MAX + KAFKA_WRITE_TIME_MAX.as_millis() as Millis;
/// How long servers with another time must have the log to themselves. A live replica writes four
/// times a second, and reconnects within about one.
const TAKEOVER: Millis = 5_000;
/// For this long after the log's clock has leapt forward, a record dated within the leap shows that
/// the servers had not stopped after all. It is believed, since an earlier time expires nothing.
const LEAP_DOUBTED: Millis = 600_000;
/// Other servers contradict our clock once they have written other times for this long.
const CONTRADICTED_AFTER: Millis = 1_000;

#[derive(Default)]
struct LogClock {
    /// Without one, the first record sets it.
    time: Option<Millis>,
    /// The first of an unbroken run of records that agree with each other, and not with `time`:
    /// its time, and when it was read.
    challenge: Option<(Millis, Instant)>,
    /// The reader has been at the log's end, so it reads records as they are written.
    is_live: bool,
    /// The times between which the log's clock last leapt forward.
    leap: Option<(Millis, Millis)>,
}

/// What a record's time is to the log's clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Verdict {
    Agrees,
    /// The clock has leapt forward to it.
    LeaptFrom(Millis),
    DisagreesWith(Millis),
}

impl LogClock {
    fn observe(&mut self, stamp: Millis, read_at: Instant) -> Verdict {
        let agrees = |time: Millis| (time - BEHIND_MAX..=time + AHEAD_MAX).contains(&stamp);
        let time = *self.time.get_or_insert(stamp);
        if agrees(time) {
            (self.time, self.challenge) = (Some(time.max(stamp)), None);
            return Verdict::Agrees;
        }
        let disproves_leap = self.leap.is_some_and(|(from, to)| {
            time - to < LEAP_DOUBTED && (from - BEHIND_MAX..time).contains(&stamp)
        });
        let challenge @ (began, began_at) =
            self.challenge.filter(|&(began, _)| agrees(began)).unwrap_or((stamp, read_at));
        // After a stall of Kafka, each server's records of many seconds arrive in one piece.
        let is_burst = self.is_live && millis(read_at - began_at) < TAKEOVER;
        if !disproves_leap && (stamp - began < TAKEOVER || is_burst) {
            self.challenge = Some(challenge);
            return Verdict::DisagreesWith(time);
        }
        (self.time, self.challenge) = (Some(stamp), None);
        self.leap = (stamp > time).then_some((time, stamp));
        if stamp > time { Verdict::LeaptFrom(time) } else { Verdict::Agrees }
    }
}

/// Stops a replica from answering while its clock and the log's disagree.
pub(super) struct ClockCheck {
    log_clock: LogClock,
    /// Our time and the log's when our records began to disagree.
    disagreeing_since: Option<(Millis, Millis)>,
}

impl ClockCheck {
    pub(super) fn new(log_time: Option<Millis>) -> Self {
        let log_clock = LogClock { time: log_time, ..LogClock::default() };
        Self { log_clock, disagreeing_since: None }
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
            if contradicted_for >= TAKEOVER && (may_lack_keys || store.is_joining()) {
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
        if !store.is_joining() || (now.wall - resumed).abs() > AHEAD_MAX {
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
        let stem = self.loaded_stem.get()?;
        self.keeps_loaded_until.lock().is_some().then_some(stem)
    }

    /// Withdraws the warning about the clock once the time to correct it is over.
    pub(super) fn review_doubt(&self, store: &Store) {
        if self.keeps_loaded_until.lock().take_if(|until| *until <= Instant::now()).is_some() {
            *store.clock_doubt.lock() = None;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: Millis = 86_400_000;

    /// Whose records agree in the last of some seconds, in which each of the `clocks` writes one.
    fn run(log: &mut LogClock, seconds: std::ops::Range<Millis>, clocks: &[Millis]) -> Vec<bool> {
        let mut agrees =
            |time| !matches!(log.observe(time, Instant::now()), Verdict::DisagreesWith(_));
        let round = |second| clocks.iter().map(|clock| agrees(clock + 1_000 * second)).collect();
        seconds.map(round).collect::<Vec<_>>().pop().unwrap()
    }

    #[test]
    fn a_newcomer_is_outranked_for_as_long_as_others_write() {
        for (newcomer, agrees) in [(DAY, false), (-DAY, false), (50_000, true), (-50_000, true)] {
            let mut log = LogClock { time: Some(0), ..LogClock::default() };
            assert_eq!(run(&mut log, 0..100, &[newcomer, 0]), [agrees, true]);
        }
    }

    #[test]
    fn it_follows_those_who_have_the_log_to_themselves() {
        for newcomer in [DAY, -DAY] {
            let mut log = LogClock { time: Some(0), ..LogClock::default() };
            assert_eq!(run(&mut log, 0..5, &[newcomer]), [false]);
            assert_eq!(run(&mut log, 5..6, &[newcomer]), [true]);
        }
    }

    #[test]
    fn records_that_were_held_up_and_arrive_together_take_over_nothing() {
        for newcomer in [DAY, -DAY] {
            let (mut log, now) =
                (LogClock { time: Some(0), is_live: true, ..LogClock::default() }, Instant::now());
            for second in 0..9 {
                assert_eq!(log.observe(newcomer + 1_000 * second, now), Verdict::DisagreesWith(0));
            }
            let later = now + Duration::from_secs(5);
            assert_ne!(log.observe(newcomer + 9_000, later), Verdict::DisagreesWith(0));
        }
    }

    #[test]
    fn a_leap_is_taken_back_only_soon_and_only_for_a_time_within_it() {
        for (seconds, late, wins) in [(60, 0, true), (60, -DAY, false), (700, 0, false)] {
            let mut log = LogClock { time: Some(0), ..LogClock::default() };
            run(&mut log, 0..seconds, &[2 * DAY]);
            assert_eq!(run(&mut log, seconds..seconds + 20, &[2 * DAY, late]), [!wins, wins]);
        }
    }
}
