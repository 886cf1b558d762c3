//! `bloomgate.v1.FilterService`. It is routed by hand, since generated code would copy every key.

use std::sync::Arc;

use tonic::Status;

use super::replies::Replies;
use super::requests::Requests;
use super::status::refusal;
use super::streams;
use crate::limits::{BATCH_KEYS_MAX, BATCHES_MAX};
use crate::model::rows::Rows;
use crate::proto::{
    BatchRequest, Call, InsertManyRequest, InsertManyResponse, InsertRequest, InsertResponse,
    InsertRowsRequest, InsertRowsResponse, Received, ReportOutcomesRequest,
};
use crate::server::App;
use crate::server::http::report_outcomes;
use crate::service::access::Caller;
use crate::service::{forward, lookup};
use crate::store::{Batch, Store};

pub(crate) async fn answer(
    app: &Arc<App>,
    caller: &Caller,
    method: &str,
    requests: &mut Requests,
    replies: &mut Replies,
) -> Result<(), Status> {
    // The others are boxed, so that a lookup does not pay for moving the state that they need.
    match method {
        "Contains" => {
            let message = requests.only().await?;
            let request = BatchRequest::decode(Call::Contains, &message)?;
            let maybe_present = requests
                .holding(
                    lookup::waiting_bytes(&message, &request),
                    lookup::contains(app, caller, &request),
                )
                .await??;
            replies.queue_answers(&maybe_present);
            Ok(())
        }
        "ContainsStream" => Box::pin(streams::contains(app, caller, requests, replies)).await,
        "InsertStream" => Box::pin(streams::insert(app, caller, requests, replies)).await,
        _ => Box::pin(answer_other(app, caller, method, requests, replies)).await,
    }
}

async fn answer_other(
    app: &Arc<App>,
    caller: &Caller,
    method: &str,
    requests: &mut Requests,
    replies: &mut Replies,
) -> Result<(), Status> {
    let message = requests.only().await?;
    // It stands for what an insert holds while it waits for the log.
    requests.count()?;
    match method {
        "Insert" => {
            let pending = lookup::start_insert(app, caller, message).await??;
            replies.queue(&pending.finish(app).await?);
        }
        "InsertMany" => {
            replies.queue(&insert_many(app, caller, Received::from_bytes(message)?).await?);
        }
        "InsertRows" => {
            replies.queue(&insert_rows(app, caller, Received::from_bytes(message)?).await?);
        }
        "ReportOutcomes" => {
            let report = ReportOutcomesRequest::from_bytes(message)?;
            caller.may_use(&report.filter)?;
            replies.queue(&report_outcomes(app, &report)?);
        }
        _ => return Err(Status::unimplemented("the service has no such method")),
    }
    Ok(())
}

async fn insert_many(
    app: &App,
    caller: &Caller,
    request: InsertManyRequest,
) -> Result<InsertManyResponse, Status> {
    let store =
        lookup::store_with(app, caller, request.batches.iter().map(|batch| &*batch.filter)).await?;
    let prepared = prepare_all(&store, caller, &request.batches)?;
    let is_own = |batch: &InsertRequest| forward::owns_all(store.partition(), &batch.into());
    let replies = if store.partition().count == 1 || request.batches.iter().all(is_own) {
        drop(request);
        insert_own(app, prepared).await?
    } else {
        drop(prepared);
        forward::insert_many(app, caller, request.batches).await?
    };
    Ok(InsertManyResponse { replies })
}

pub(crate) async fn insert_own(
    app: &App,
    batches: Vec<Batch>,
) -> Result<Vec<InsertResponse>, Status> {
    let store = app.store()?;
    // All are queued before any is waited for, so that they commit together.
    let mut queued = Vec::with_capacity(batches.len());
    for batch in batches {
        queued.push(store.insert(batch).await?);
    }
    let mut replies = Vec::with_capacity(queued.len());
    for pending in queued {
        replies.push(lookup::finish_insert(app, pending).await?);
    }
    Ok(replies)
}

async fn insert_rows(
    app: &App,
    caller: &Caller,
    request: InsertRowsRequest,
) -> Result<InsertRowsResponse, Status> {
    caller.may_use(&request.filter)?;
    let rows = request.rows.unwrap_or_default().into_rows().map_err(refusal)?;
    let share = lookup::store_with(app, caller, [&*request.filter].into_iter()).await?.partition();
    if share.count == 1 || rows.iter().all(|(scope, item, _)| share.owns(scope, item)) {
        insert_own_rows(app, &request.filter, rows).await
    } else {
        forward::insert_rows(app, caller, &request.filter, rows).await
    }
}

pub(crate) async fn insert_own_rows(
    app: &App,
    filter: &str,
    rows: Rows,
) -> Result<InsertRowsResponse, Status> {
    let done = app.store()?.insert_rows(filter, rows).await?;
    app.metrics.keys_inserted.increment(done.inserted);
    Ok(InsertRowsResponse {
        inserted: done.inserted as u32,
        skipped_expired: done.skipped_expired as u32,
        token: done.token.to_string(),
    })
}

pub(crate) fn prepare_all(
    store: &Store,
    caller: &Caller,
    requests: &[InsertRequest],
) -> Result<Vec<Batch>, Status> {
    if requests.len() > BATCHES_MAX {
        let problem = format!("batches has {} entries; the limit is {BATCHES_MAX}", requests.len());
        return Err(Status::invalid_argument(problem));
    }
    let keys: usize = requests
        .iter()
        .map(|batch| batch.items.len() + batch.raw_items.len() + batch.ids.len())
        .sum();
    if keys > BATCH_KEYS_MAX {
        return Err(Status::invalid_argument(format!(
            "batches has {keys} items in all; the limit is {BATCH_KEYS_MAX}"
        )));
    }
    let prepare = |(index, request): (usize, &InsertRequest)| {
        lookup::prepare_insert(store, caller, &request.into()).map_err(|status| {
            Status::new(status.code(), format!("batches[{index}]: {}", status.message()))
        })
    };
    requests.iter().enumerate().map(prepare).collect()
}
