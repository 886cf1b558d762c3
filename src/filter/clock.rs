//! The system clock, read so that its jumps can be told from the passing of time.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Instant, SystemTime};

use super::{Millis, Now, unix_millis};

/// A disagreement between the clocks of up to this much is noise in reading them.
const NOISE: Millis = 5;

/// A source of [`Now`] for filters: the wall clock, paired with one that never jumps.
///
/// Use one `Clock` for a filter's whole life.
#[derive(Debug)]
pub struct Clock {
    started: Instant,
    started_at: Millis,
    /// How far the wall clock has jumped in all. `Relaxed`: it guards no other data.
    jump: AtomicI64,
    /// Added to the wall clock, to move it.
    #[cfg(test)]
    pub(crate) shift: AtomicI64,
}

impl Clock {
    /// A clock whose two readings agree until the wall clock jumps.
    pub fn new() -> Self {
        let started_at = unix_millis(SystemTime::now());
        Self {
            started: Instant::now(),
            started_at,
            jump: AtomicI64::new(0),
            #[cfg(test)]
            shift: AtomicI64::new(0),
        }
    }

    /// A clock that starts this far in the future.
    #[cfg(test)]
    pub(crate) fn later_by(shift: Millis) -> Self {
        let clock = Self::new();
        Self { started_at: clock.started_at + shift, shift: shift.into(), ..clock }
    }

    /// The present.
    pub fn now(&self) -> Now {
        let before = self.steady();
        let wall = unix_millis(SystemTime::now());
        #[cfg(test)]
        let wall = wall + self.shift.load(Relaxed);
        self.reconcile(before, wall, self.steady())
    }

    fn steady(&self) -> Millis {
        self.started_at + self.started.elapsed().as_millis() as Millis
    }

    /// Takes a wall-clock reading made between two steady ones. If the thread was descheduled
    /// between them, the reading is ignored, since the pause would look like a jump.
    fn reconcile(&self, before: Millis, wall: Millis, after: Millis) -> Now {
        let mut jump = self.jump.load(Relaxed);
        if after - before <= NOISE && (wall - after - jump).abs() > 2 * NOISE {
            jump = wall - after;
            self.jump.store(jump, Relaxed);
        }
        Now { wall: after + jump, steady: after }
    }
}

impl Default for Clock {
    fn default() -> Self {
        Self::new()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn jumps_are_followed_but_noise_and_pauses_are_not() {
        let clock = Clock::new();
        let read = |before, wall, after| clock.reconcile(before, wall, after).wall;
        assert_eq!(read(1_000, 1_002, 1_000), 1_000);
        assert_eq!(read(2_000, 2_000, 2_900), 2_900);
        assert_eq!(read(3_000, 90_000, 3_000), 90_000);
        assert_eq!(read(4_000, 91_001, 4_000), 91_000);
        assert_eq!(read(5_000, 100, 5_000), 100);
    }
}
