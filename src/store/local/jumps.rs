//! The wall clock's forward jumps, which make earlier inserts look older than they are.

use crate::filter::{MILLIS_MAX, Millis, Now};

/// The sum of the forward jumps in one data folder's life.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::store) struct Jumps {
    pub(super) forward: Millis,
    /// The time of the last jump, or later.
    pub(super) until: Millis,
}

impl Jumps {
    /// Adds a jump that has happened by now. One that is not forward changes nothing.
    pub(super) fn and(self, forward: Millis, now: Now) -> Self {
        match forward {
            ..=0 => self,
            _ => Self { forward: MILLIS_MAX.min(self.forward + forward), until: now.latest() },
        }
    }

    /// The earliest that a clock can have read `span` ago, given these jumps and this process's own.
    pub(in crate::store) fn ago(self, span: Millis, now: Now) -> Millis {
        let then = now.wall.min(now.steady) - span;
        if then <= self.until { then - self.forward } else { then }
    }
}
