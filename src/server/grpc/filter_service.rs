//! `bloomgate.v1.FilterService`. It is routed by hand, since generated code would copy every key.

use std::sync::Arc;

use tonic::Status;

use super::replies::Replies;
use super::requests::Requests;
use super::{Port, batch, streams};
use crate::model::Outcomes;
use crate::proto::{
    BatchRequest, Call, InsertManyRequest, InsertManyResponse, InsertResponse, InsertRowsRequest,
    InsertRowsResponse, Received, ReportOutcomesRequest, ReportOutcomesResponse,
};
use crate::service::{Caller, Error, Service, check_batch_count};

pub(super) async fn answer(
    port: &Port,
    caller: &Caller,
    method: &str,
    requests: &mut Requests,
    replies: &mut Replies,
) -> Result<(), Status> {
    // The others are boxed, so that a lookup does not pay for moving the state that they need.
    match method {
        "Contains" => {
            let message = requests.only().await?;
            let _turn = match requests.in_flight().turn_to_decode(message.len()) {
                Some(turn) => requests.meanwhile(turn).await?.ok(),
                None => None,
            };
            let request = BatchRequest::decode(Call::Contains, &message)?;
            let lookup = batch::contains(&port.service, caller, &request);
            let held_bytes = batch::waiting_bytes(&port.service, &message, &request);
            replies.queue_answers(&requests.holding(held_bytes, lookup).await??);
            Ok(())
        }
        "ContainsStream" => Box::pin(streams::contains(port, caller, requests, replies)).await,
        "InsertStream" => Box::pin(streams::insert(port, caller, requests, replies)).await,
        _ => Box::pin(answer_other(&port.service, caller, method, requests, replies)).await,
    }
}

async fn answer_other(
    service: &Arc<Service>,
    caller: &Caller,
    method: &str,
    requests: &mut Requests,
    replies: &mut Replies,
) -> Result<(), Status> {
    let message = requests.only().await?;
    // Charges the connection for the message's size, in place of the hashes that an insert holds
    // until the log is synced.
    requests.count()?;
    match method {
        "Insert" => {
            let started = batch::start_insert(service, caller, message).await??;
            replies.queue(&InsertResponse::from(started.finish_one(service).await?));
        }
        "InsertMany" => {
            replies.queue(&insert_many(service, caller, Received::from_bytes(message)?).await?);
        }
        "InsertRows" => {
            let InsertRowsRequest { filter, rows } = Received::from_bytes(message)?;
            let rows = rows.unwrap_or_default().into_rows();
            let rows = rows.map_err(|problem| caller.malformed(&filter, problem))?;
            let inserted = service.insert_rows(caller, &filter, rows).await?;
            replies.queue(&InsertRowsResponse::from(inserted));
        }
        "ReportOutcomes" => {
            let ReportOutcomesRequest { filter, true_absents, false_maybes, false_absents } =
                Received::from_bytes(message)?;
            let outcomes = Outcomes { true_absents, false_maybes, false_absents };
            service.report(caller, &filter, outcomes)?;
            replies.queue(&ReportOutcomesResponse {});
        }
        _ => return Err(Status::unimplemented("the service has no such method")),
    }
    Ok(())
}

async fn insert_many(
    service: &Arc<Service>,
    caller: &Caller,
    request: InsertManyRequest,
) -> Result<InsertManyResponse, Error> {
    check_batch_count(request.batches.len())?;
    let prepared = {
        let batches: Vec<_> = request.batches.iter().map(BatchRequest::from).collect();
        let mut inserts = Vec::with_capacity(batches.len());
        for (index, batch) in batches.iter().enumerate() {
            let malformed = |problem| caller.malformed(batch.filter, problem).in_batch(index);
            inserts.push(batch.insert().map_err(malformed)?);
        }
        service.prepare_inserts(caller, &inserts).await?
    };
    drop(request);
    let replies = prepared.start().await?.finish(service).await?;
    Ok(InsertManyResponse { replies: replies.into_iter().map(Into::into).collect() })
}
