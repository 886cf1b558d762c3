//! The time according to a partition's records, by which a replica finds that its own clock is wrong.
//!
//! The log's clock follows the records whose times agree with it. It moves to another time only
//! when no server that agrees has written for a while, as after a long stop. So the replicas that
//! are running outrank one that starts with a wrong clock.

use std::time::Instant;

use crate::filter::{Millis, millis};
use crate::limits::{CLOCK_SKEW_MAX, KAFKA_WRITE_TIME_MAX};

/// How far ahead of the log's clock a record may be.
pub(super) const AHEAD_MAX: Millis = CLOCK_SKEW_MAX.as_millis() as Millis;
/// How far behind it may be, since it may have waited to be written.
const BEHIND_MAX: Millis = AHEAD_MAX + KAFKA_WRITE_TIME_MAX.as_millis() as Millis;
/// How long servers with another time must have the log to themselves. A live replica writes four
/// times a second, and reconnects within about one.
pub(super) const TAKEOVER: Millis = 5_000;
/// For this long after the log's clock has leapt forward, a record dated within the leap shows that
/// the servers had not stopped after all. It is believed, since an earlier time expires nothing.
const LEAP_DOUBTED: Millis = 600_000;

#[derive(Default)]
pub(super) struct LogClock {
    time: Option<Millis>,
    /// The first of an unbroken run of records that agree with each other, and not with `time`:
    /// its time, and when it was read.
    challenge: Option<(Millis, Instant)>,
    /// The reader has been at the log's end, so it reads records as they are written.
    pub(super) is_live: bool,
    /// The times between which the log's clock last leapt forward.
    leap: Option<(Millis, Millis)>,
}

/// What a record's time is to the log's clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Agrees,
    /// The clock has leapt forward to it.
    LeaptFrom(Millis),
    DisagreesWith(Millis),
}

impl LogClock {
    /// Without a time, the first record sets it.
    pub(super) fn new(time: Option<Millis>) -> Self {
        Self { time, ..Self::default() }
    }

    pub(super) fn observe(&mut self, stamp: Millis, read_at: Instant) -> Verdict {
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
            let mut log = LogClock::new(Some(0));
            assert_eq!(run(&mut log, 0..100, &[newcomer, 0]), [agrees, true]);
        }
    }

    #[test]
    fn it_follows_those_who_have_the_log_to_themselves() {
        for newcomer in [DAY, -DAY] {
            let mut log = LogClock::new(Some(0));
            assert_eq!(run(&mut log, 0..5, &[newcomer]), [false]);
            assert_eq!(run(&mut log, 5..6, &[newcomer]), [true]);
        }
    }

    #[test]
    fn records_that_were_held_up_and_arrive_together_take_over_nothing() {
        for newcomer in [DAY, -DAY] {
            let (mut log, now) =
                (LogClock { is_live: true, ..LogClock::new(Some(0)) }, Instant::now());
            for second in 0..9 {
                assert_eq!(log.observe(newcomer + 1_000 * second, now), Verdict::DisagreesWith(0));
            }
            let later = now + std::time::Duration::from_secs(5);
            assert_ne!(log.observe(newcomer + 9_000, later), Verdict::DisagreesWith(0));
        }
    }

    #[test]
    fn a_leap_is_taken_back_only_soon_and_only_for_a_time_within_it() {
        for (seconds, late, wins) in [(60, 0, true), (60, -DAY, false), (700, 0, false)] {
            let mut log = LogClock::new(Some(0));
            run(&mut log, 0..seconds, &[2 * DAY]);
            assert_eq!(run(&mut log, seconds..seconds + 20, &[2 * DAY, late]), [!wins, wins]);
        }
    }
}
