//! The count of bytes in flight: requests being read or waiting for the log, and unsent replies.
//!
//! Each connection has an allowance that no other can take, so clients that stall cannot starve
//! those that do not. Beyond it, a connection borrows from a pool. The counts order no other
//! memory, so all are `Relaxed`.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicIsize, AtomicU64};

use tokio::sync::{AcquireError, OwnedSemaphorePermit, Semaphore};

use crate::limits::{LARGE_LOOKUPS_MAX, MESSAGE_BYTES_MAX, STANDARD_CALLS_MAX};
use crate::service::{Error, ErrorKind};

/// The server shares one place for a health or reflection call per this many bytes of its limit.
/// These calls need no token, so together they must hold only a small part of the pool.
const BYTES_PER_STANDARD_CALL: usize = 64 << 10;
/// The buffer that tonic gives the replies of such a call.
const STANDARD_BUFFER_BYTES: usize = 8 << 10;
/// A lookup counts as large from this size on.
const LARGE_LOOKUP_BYTES: usize = 64 << 10;

pub(crate) struct Pool {
    pub(crate) limit: usize,
    allowance: isize,
    connection_max: isize,
    lendable: isize,
    /// Signed, since one thread may count a release before another has counted the matching charge.
    lent: AtomicIsize,
    pub(crate) refused: AtomicU64,
    /// Places for the health and reflection calls of connections that have used up their own.
    standard_calls: Arc<Semaphore>,
}

impl Pool {
    /// A quarter of the limit goes to allowances, and one connection may hold a quarter.
    pub(crate) fn new(limit: usize, connections: usize) -> Self {
        let quarter = (limit / 4) as isize;
        Self {
            limit,
            allowance: quarter / connections.max(1) as isize,
            connection_max: quarter.max(2 * MESSAGE_BYTES_MAX as isize),
            lendable: quarter.saturating_mul(3),
            lent: 0.into(),
            refused: 0.into(),
            standard_calls: Arc::new(Semaphore::new(limit / BYTES_PER_STANDARD_CALL)),
        }
    }

    /// Bytes held beyond the connections' allowances.
    pub(crate) fn lent(&self) -> usize {
        self.lent.load(Relaxed).max(0) as usize
    }

    pub(crate) fn lendable(&self) -> usize {
        self.lendable as usize
    }
}

/// What one connection holds.
pub(crate) struct InFlightBytes {
    pool: Arc<Pool>,
    held: AtomicIsize,
    standard_calls: Arc<Semaphore>,
    large_lookups: Arc<Semaphore>,
}

impl InFlightBytes {
    pub(crate) fn new(pool: &Arc<Pool>) -> Arc<Self> {
        Arc::new(Self {
            pool: Arc::clone(pool),
            held: 0.into(),
            standard_calls: Arc::new(Semaphore::new(STANDARD_CALLS_MAX)),
            large_lookups: Arc::new(Semaphore::new(LARGE_LOOKUPS_MAX)),
        })
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.held.load(Relaxed) == 0
    }

    /// A health watch needs no token and never ends, so a connection has only a few places of its
    /// own. A proxy carries the watches of many clients, and takes shared places for the rest.
    pub(crate) fn admit_standard_call(
        self: &Arc<Self>,
    ) -> Result<(OwnedSemaphorePermit, Charge), Error> {
        if let Ok(own) = Arc::clone(&self.standard_calls).try_acquire_owned() {
            return Ok((own, self.charge(0)));
        }
        let shared = Arc::clone(&self.pool.standard_calls).try_acquire_owned().map_err(|_| {
            let places = self.pool.limit / BYTES_PER_STANDARD_CALL;
            ErrorKind::Exhausted.with(format!(
                "this connection has {STANDARD_CALLS_MAX} health and reflection calls and the \
                 server {places} more, which is the limit"
            ))
        })?;
        Ok((shared, self.try_charge(STANDARD_BUFFER_BYTES)?))
    }

    /// The wait that a lookup's message of this size has before it is decoded, if any.
    pub(crate) fn turn_to_decode(
        &self,
        bytes: usize,
    ) -> Option<impl Future<Output = Result<OwnedSemaphorePermit, AcquireError>> + use<>> {
        (bytes >= LARGE_LOOKUP_BYTES)
            .then(|| Box::pin(Arc::clone(&self.large_lookups).acquire_owned()))
    }

    /// Whether the connection holds no more than it may.
    #[inline]
    pub(crate) fn has_room(&self) -> bool {
        let (held, pool) = (self.held.load(Relaxed), &self.pool);
        held <= pool.connection_max
            && (held <= pool.allowance || pool.lent.load(Relaxed) <= pool.lendable)
    }

    /// Fails otherwise, and counts a refusal.
    pub(crate) fn check(&self) -> Result<(), Error> {
        if self.has_room() {
            return Ok(());
        }
        let pool = &self.pool;
        let problem = if self.held.load(Relaxed) > pool.connection_max {
            format!("this connection has over {} bytes in flight", pool.connection_max)
        } else {
            format!("the server has about {} bytes in flight", pool.limit)
        };
        pool.refused.fetch_add(1, Relaxed);
        Err(ErrorKind::Exhausted
            .with(format!("{problem}, which is the limit: read the replies, or send less at once")))
    }

    /// Counts bytes that are held already, whatever the limit.
    pub(crate) fn charge(self: &Arc<Self>, bytes: usize) -> Charge {
        let mut charge = Charge { in_flight: Arc::clone(self), bytes: 0 };
        charge.resize(bytes);
        charge
    }

    pub(crate) fn try_charge(self: &Arc<Self>, bytes: usize) -> Result<Charge, Error> {
        let charge = self.charge(bytes);
        self.check().map(|()| charge)
    }

    fn add(&self, change: isize) {
        if change == 0 {
            return;
        }
        let before = self.held.fetch_add(change, Relaxed);
        let borrowed = |held: isize| (held - self.pool.allowance).max(0);
        let loan = borrowed(before + change) - borrowed(before);
        if loan != 0 {
            self.pool.lent.fetch_add(loan, Relaxed);
        }
    }
}

/// Bytes that count until this is dropped.
pub(crate) struct Charge {
    pub(crate) in_flight: Arc<InFlightBytes>,
    bytes: usize,
}

impl Charge {
    pub(crate) fn resize(&mut self, bytes: usize) {
        self.in_flight.add(bytes as isize - self.bytes as isize);
        self.bytes = bytes;
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.resize(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    #[test]
    fn a_connection_keeps_its_allowance_when_others_have_taken_the_pool() {
        let pool = Arc::new(Pool::new(128 * MIB, 32));
        let [greedy, modest] = [(); 2].map(|()| InFlightBytes::new(&pool));
        let first = greedy.try_charge(32 * MIB).unwrap();
        assert!(greedy.try_charge(1).is_err_and(|it| it.message.contains("this connection")));

        let others =
            [32, 32, 4].map(|size| InFlightBytes::new(&pool).try_charge(size * MIB).unwrap());
        assert_eq!(pool.lent(), pool.lendable());
        let allowed = modest.try_charge(MIB).unwrap();
        assert!(modest.try_charge(1).is_err_and(|it| it.message.contains("the server")));

        drop(first);
        assert!(modest.try_charge(MIB).is_ok());
        drop((others, allowed));
        assert!(pool.lent() == 0 && greedy.is_empty() && modest.is_empty());
        assert_eq!(pool.refused.load(Relaxed), 2);
    }
}
