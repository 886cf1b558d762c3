//! Lookups and inserts with keys of other partitions. Each goes one hop, and no further.

use std::time::Duration;

use tonic::Status;

use super::peers::call;
use crate::limits::{KAFKA_REQUEST_TIME_MAX, KAFKA_WRITE_TIME_MAX, TOKEN_WAIT_MAX};
use crate::model::partition::Partition;
use crate::model::rows::Rows;
use crate::proto::filter_service_client::FilterServiceClient;
use crate::proto::{
    BatchRequest, ContainsRequest, ContainsResponse, InsertManyRequest, InsertManyResponse,
    InsertRequest, InsertResponse, InsertRowsRequest, InsertRowsResponse, spread,
};
use crate::server::App;
use crate::server::grpc::filter_service;
use crate::service::access::Caller;
use crate::service::lookup;

/// Longer than a peer that is alive can take.
const LOOKUP_PATIENCE: Duration = TOKEN_WAIT_MAX.saturating_mul(2);
const INSERT_PATIENCE: Duration =
    KAFKA_WRITE_TIME_MAX.saturating_add(KAFKA_REQUEST_TIME_MAX).saturating_add(LOOKUP_PATIENCE);

#[inline]
pub(crate) fn owns_all(share: Partition, request: &BatchRequest<'_>) -> bool {
    if share.count == 1 {
        return true;
    }
    if !request.scope.is_empty() {
        return share.owns(request.scope.as_bytes(), b"");
    }
    request.items.iter().chain(&request.raw_items).all(|item| share.owns(b"", item))
        && request.ids.iter().all(|&id| share.owns(b"", itoa::Buffer::new().format(id).as_bytes()))
}

/// The server's share, if it may pass the call on.
fn share_for_forwarding(app: &App, caller: &Caller) -> Result<Partition, Status> {
    if caller.is_forwarded {
        return Err(Status::unavailable(
            "a forwarded call has keys that this partition does not hold",
        ));
    }
    app.with_store(|store| Ok(store.partition()))
}

/// The request has been checked.
pub(crate) async fn contains(
    app: &App,
    caller: &Caller,
    request: ContainsRequest,
) -> Result<Vec<bool>, Status> {
    let share = share_for_forwarding(app, caller)?;
    let send = |partition, part: ContainsRequest| async move {
        if partition == share.index {
            let maybe_present = lookup::contains_own(app, &(&part).into()).await?;
            return Ok(ContainsResponse { maybe_present });
        }
        let send = |transport| {
            let part = part.clone();
            async move { FilterServiceClient::new(transport).contains(part).await }
        };
        call(app, caller, partition, LOOKUP_PATIENCE, send).await
    };
    spread::contains(request, share.count, send).await
}

/// The batches have been checked.
pub(crate) async fn insert_many(
    app: &App,
    caller: &Caller,
    batches: Vec<InsertRequest>,
) -> Result<Vec<InsertResponse>, Status> {
    let share = share_for_forwarding(app, caller)?;
    let send = |partition, part: InsertManyRequest| async move {
        if partition == share.index {
            let batches = filter_service::prepare_all(&*app.store()?, caller, &part.batches)?;
            return Ok(InsertManyResponse {
                replies: filter_service::insert_own(app, batches).await?,
            });
        }
        let send = |transport| {
            let part = part.clone();
            async move { FilterServiceClient::new(transport).insert_many(part).await }
        };
        call(app, caller, partition, INSERT_PATIENCE, send).await
    };
    spread::insert_many(batches, share.count, send).await
}

pub(crate) async fn insert_rows(
    app: &App,
    caller: &Caller,
    filter: &str,
    rows: Rows,
) -> Result<InsertRowsResponse, Status> {
    let share = share_for_forwarding(app, caller)?;
    // One bad time must not leave the other partitions' rows inserted.
    app.store()?.check_times(&rows)?;
    let send = |partition, part: InsertRowsRequest| async move {
        if partition == share.index {
            let rows = part
                .rows
                .unwrap_or_default()
                .into_rows()
                .map_err(crate::server::grpc::status::refusal)?;
            return filter_service::insert_own_rows(app, filter, rows).await;
        }
        let send = |transport| {
            let part = part.clone();
            async move { FilterServiceClient::new(transport).insert_rows(part).await }
        };
        call(app, caller, partition, INSERT_PATIENCE, send).await
    };
    spread::insert_rows(filter, rows, share.count, send).await
}
