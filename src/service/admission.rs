//! A blocking thread's way of waiting for the client of a stream.

use std::sync::Arc;

use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;
use tonic::Status;

use crate::limits::{TRANSFER_STALL_MAX, TRANSFERS_MAX};
use crate::server::App;
use crate::store;

/// A transfer's place among the few allowed, and its way of waiting for its client.
pub(crate) struct TransferSlot {
    runtime: Handle,
    stopping: CancellationToken,
    _permit: OwnedSemaphorePermit,
}

impl TransferSlot {
    pub(crate) fn new(app: &App) -> Result<Self, Status> {
        let _permit = place_among(&app.transfers)?;
        Ok(Self { runtime: Handle::current(), stopping: app.stopping.clone(), _permit })
    }

    pub(crate) fn wait<T>(&self, client: impl Future<Output = T>) -> Result<T, Status> {
        let bounded = async { tokio::time::timeout(TRANSFER_STALL_MAX, client).await };
        let result = self
            .runtime
            .block_on(self.stopping.run_until_cancelled(bounded))
            .ok_or(store::Error::Closed)?;
        result.map_err(|_| {
            Status::deadline_exceeded(format!(
                "the client stalled for {TRANSFER_STALL_MAX:?}, which is the limit"
            ))
        })
    }
}

pub(crate) fn place_among(transfers: &Arc<Semaphore>) -> Result<OwnedSemaphorePermit, Status> {
    Arc::clone(transfers).try_acquire_owned().map_err(|_| {
        Status::resource_exhausted(format!(
            "{TRANSFERS_MAX} exports, restores and rebuilds are under way, which is the limit"
        ))
    })
}
