//! Limits on the calls that take a thread or hold buffers for long.

use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::spawn_blocking;
use tokio_util::sync::CancellationToken;

use super::{Error, ErrorKind, Service};
use crate::limits::{ADMIN_CALLS_MAX, TRANSFER_STALL_MAX, TRANSFERS_MAX};
use crate::store::{self, Store};

pub(super) struct Admission {
    /// One permit per running administrative call.
    admin_calls: Arc<Semaphore>,
    /// One permit per export, restore or streamed rebuild.
    transfers: Arc<Semaphore>,
    /// One permit per transfer that is passed on to all partitions.
    relays: Arc<Semaphore>,
    /// How long a transfer waits for its client.
    stall_limit: Duration,
}

impl Default for Admission {
    fn default() -> Self {
        let [admin_calls, transfers, relays] =
            [ADMIN_CALLS_MAX, TRANSFERS_MAX, TRANSFERS_MAX].map(Semaphore::new).map(Arc::new);
        Self { admin_calls, transfers, relays, stall_limit: TRANSFER_STALL_MAX }
    }
}

impl Service {
    /// For a service with one caller, whose slow transfer holds up no one else.
    pub(crate) fn without_stall_limit(mut self) -> Self {
        self.admission.stall_limit = Duration::MAX;
        self
    }

    /// Runs a call off the request threads, where it may block and cannot be cancelled halfway.
    pub(super) async fn blocking<T: Send + 'static>(
        &self,
        call: impl FnOnce(&Store) -> Result<T, store::Error> + Send + 'static,
    ) -> Result<T, Error> {
        let permit = Arc::clone(&self.admission.admin_calls).acquire_owned().await;
        let store = self.store()?;
        let task = spawn_blocking(move || {
            let _permit = permit;
            call(&store)
        });
        Ok(task.await??)
    }

    pub(super) fn admit_transfer(&self) -> Result<TransferSlot, Error> {
        let _permit = take(&self.admission.transfers)?;
        let (stopping, stall_limit) = (self.stopping.clone(), self.admission.stall_limit);
        Ok(TransferSlot { runtime: Handle::current(), stopping, stall_limit, _permit })
    }

    pub(super) fn admit_relay(&self) -> Result<OwnedSemaphorePermit, Error> {
        take(&self.admission.relays)
    }
}

fn take(transfers: &Arc<Semaphore>) -> Result<OwnedSemaphorePermit, Error> {
    Arc::clone(transfers).try_acquire_owned().map_err(|_| {
        ErrorKind::Exhausted.with(format!(
            "{TRANSFERS_MAX} exports, restores and rebuilds are under way, which is the limit"
        ))
    })
}

/// A transfer's place among the few allowed.
pub(super) struct TransferSlot {
    runtime: Handle,
    stopping: CancellationToken,
    stall_limit: Duration,
    _permit: OwnedSemaphorePermit,
}

impl TransferSlot {
    /// Blocks until `client` is ready. A stall or a shutdown ends the wait, so that no client can
    /// keep the slot for ever.
    pub(super) fn wait<T>(&self, client: impl Future<Output = T>) -> Result<T, Error> {
        let bounded = async { tokio::time::timeout(self.stall_limit, client).await };
        let result = self.runtime.block_on(self.stopping.run_until_cancelled(bounded));
        result.ok_or(store::Error::Closed)?.map_err(|_| {
            ErrorKind::TimedOut
                .with(format!("the client stalled for {:?}, which is the limit", self.stall_limit))
        })
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use parking_lot::RwLock;

    use super::*;
    use crate::filter::MemoryBudget;

    #[test]
    fn calls_past_the_limit_wait_without_a_thread_even_if_those_before_are_cancelled() {
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let service = Service::over(Store::in_memory(MemoryBudget::unlimited()));

        let (gate, _context) = (Arc::new(RwLock::new(0)), runtime.enter());
        let closed = gate.write();
        for _ in 0..2 * ADMIN_CALLS_MAX {
            let gate = Arc::clone(&gate);
            assert!(service.blocking(move |_| Ok(*gate.read())).now_or_never().is_none());
        }
        // Only the calls that were given a thread still hold the gate.
        assert_eq!(Arc::strong_count(&gate) - 1, ADMIN_CALLS_MAX);
        drop(closed);
    }
}
