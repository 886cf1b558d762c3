//! Spacing syncs under load, so that more inserts share each.
//!
//! A sync costs about as much CPU as ten lookups, however little it writes. Holding an insert back
//! for a moment pays if others arrive meanwhile. None can if every client is waiting for its reply,
//! so after a wait that ended in silence the next syncs go without one.

use std::time::{Duration, Instant};

/// The time from one sync's start to the next, and so the most that is added to an insert's wait.
const SPACING: Duration = Duration::from_millis(3);
/// A group of this many inserts shares its sync well enough.
const INSERTS_ENOUGH: usize = 16;
/// The most syncs between two waits. If all clients wait for their replies, they then lose about 1%.
const SKIPS_MAX: u32 = 1_024;

pub(super) struct Spacing {
    last_sync: Option<Instant>,
    /// The syncs that are still to go without a wait, and how many will after the next silence.
    skips: u32,
    next_skips: u32,
}

impl Spacing {
    /// The first 256 closely spaced syncs go without a wait, so a short burst is never held back.
    pub(super) fn new() -> Self {
        Self { last_sync: None, skips: SKIPS_MAX / 4, next_skips: SKIPS_MAX / 4 }
    }

    /// How long to hold back a group of so many inserts, if at all.
    pub(super) fn wait(&mut self, inserts: usize, now: Instant) -> Option<Duration> {
        let wait = (self.last_sync? + SPACING).checked_duration_since(now)?;
        let is_skipped = self.skips > 0;
        self.skips = self.skips.saturating_sub(1);
        (!is_skipped && inserts < INSERTS_ENOUGH).then_some(wait)
    }

    /// Learns from a wait. Clients that have just had their replies come back early in it, so only
    /// an arrival in its second half shows that others keep coming.
    pub(super) fn waited(&mut self, began: Instant, wait: Duration, latest_arrival: Instant) {
        (self.skips, self.next_skips) = match latest_arrival > began + wait / 2 {
            true => (0, 0),
            false => (self.next_skips, (2 * self.next_skips).clamp(1, SKIPS_MAX)),
        };
    }

    pub(super) fn note_sync(&mut self, now: Instant) {
        self.last_sync = Some(now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SYNC: Duration = Duration::from_micros(300);
    const INSERTS: usize = 20_000;

    /// Commits inserts in made-up time. `next` gives the arrival, if any, that follows a reply.
    /// Returns the syncs, the time taken, and the longest that an insert waited.
    fn run(
        mut queue: Vec<Duration>,
        mut next: impl FnMut(Duration) -> Option<Duration>,
    ) -> (usize, Duration, Duration) {
        let (start, mut spacing) = (Instant::now(), Spacing::new());
        let (mut now, mut syncs, mut done, mut longest) = (Duration::ZERO, 0, 0, Duration::ZERO);
        while done < INSERTS {
            queue.sort();
            now = now.max(queue[0]);
            let arrived = |now| queue.partition_point(|&arrival| arrival <= now);
            if let Some(wait) = spacing.wait(arrived(now), start + now) {
                spacing.waited(start + now, wait, start + queue[arrived(now + wait) - 1]);
                now += wait;
            }
            spacing.note_sync(start + now);
            let group = arrived(now);
            (now, syncs, done) = (now + SYNC, syncs + 1, done + group);
            longest = longest.max(now - queue[0]);
            queue.drain(..group);
            queue.extend((0..group).filter_map(|_| next(now)));
        }
        (syncs, now, longest)
    }

    fn at_random(per_second: f64) -> Vec<Duration> {
        let (mut random, mut now) = (fastrand::Rng::with_seed(1), 0.0);
        let arrival = |_| {
            now -= (1.0 - random.f64()).ln() / per_second;
            Duration::from_secs_f64(now)
        };
        (0..INSERTS).map(arrival).collect()
    }

    #[test]
    fn inserts_that_keep_coming_share_syncs_and_none_waits_long() {
        for (per_second, inserts_per_sync) in [(900.0, 1.8), (3_000.0, 6.0)] {
            let (syncs, _, longest) = run(at_random(per_second), |_| None);
            assert!(INSERTS as f64 > inserts_per_sync * syncs as f64, "{per_second}: {syncs}");
            assert!(longest <= SPACING + SYNC, "{per_second}: {longest:?}");
        }
    }

    #[test]
    fn inserts_that_are_far_apart_never_wait() {
        let arrivals = (0..INSERTS as u32).map(|nth| nth * 2 * SPACING).collect();
        assert_eq!(run(arrivals, |_| None).2, SYNC);
    }

    #[test]
    fn clients_that_wait_for_their_replies_are_hardly_slowed() {
        let round_trip = Duration::from_micros(100);
        for clients in [1, 4, 64] {
            let (_, taken, _) = run(vec![Duration::ZERO; clients], |now| Some(now + round_trip));
            let unspaced = (SYNC + round_trip) * INSERTS.div_ceil(clients) as u32;
            assert!(taken.div_duration_f64(unspaced) < 1.02, "{clients}: {taken:?}");
        }
    }
}
