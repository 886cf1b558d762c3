//! `bloomgate.v1.FilterService`. It is routed by hand, since generated code would copy every key.

use std::sync::Arc;

use tonic::Status;

use super::replies::Replies;
use super::requests::Requests;
use super::{batch, streams};
use crate::model::{Outcomes, Rows};
use crate::proto::explain_request::Key;
use crate::proto::{
    BatchRequest, Call, ContainsRowsRequest, ContainsRowsResponse, ExplainRequest, ExplainResponse,
    ForgetRequest, ForgetResponse, InsertManyRequest, InsertManyResponse, InsertNewResponse,
    InsertResponse, InsertRowsRequest, InsertRowsResponse, Received, RemoveRequest, RemoveResponse,
    ReportOutcomesRequest, ReportOutcomesResponse,
};
use crate::server::port::Port;
use crate::service::{Caller, Error, Service, check_batch_count};

pub(super) async fn answer(
    port: &Port,
    caller: &Caller,
    method: &str,
    requests: &mut Requests,
    replies: &mut Replies,
) -> Result<(), Status> {
    let call = if method.starts_with("ContainsAny") { Call::ContainsAny } else { Call::Contains };
    // The others are boxed, so that a lookup does not pay for moving the state that they need.
    match method {
        "Contains" | "ContainsAny" => {
            let message = requests.only().await?;
            let _turn = requests.turn_to_decode(&message).await?;
            let request = BatchRequest::decode(call, &message)?;
            let lookup = batch::look_up(&port.service, caller, call, &request);
            let held_bytes = batch::waiting_bytes(&port.service, &message, &request);
            replies.queue_answers(&requests.holding(held_bytes, lookup).await??);
            Ok(())
        }
        "ContainsRows" => Box::pin(contains_rows(&port.service, caller, requests, replies)).await,
        "ContainsStream" | "ContainsAnyStream" => {
            Box::pin(streams::contains(port, caller, call, requests, replies)).await
        }
        "InsertStream" => Box::pin(streams::insert(port, caller, requests, replies)).await,
        _ => Box::pin(answer_other(&port.service, caller, method, requests, replies)).await,
    }
}

async fn contains_rows(
    service: &Service,
    caller: &Caller,
    requests: &mut Requests,
    replies: &mut Replies,
) -> Result<(), Status> {
    let message = requests.only().await?;
    let (_turn, message_bytes) = (requests.turn_to_decode(&message).await?, message.len());
    let ContainsRowsRequest { filter, rows, after_token } = Received::from_bytes(message)?;
    let rows = rows
        .unwrap_or_default()
        .into_rows()
        .map_err(|problem| caller.malformed(&filter, problem))?;
    // The rows, a copy for other partitions, and the list of keys and their answers.
    let held_bytes = 2 * message_bytes + 40 * rows.len();
    let lookup = service.contains_rows(
        caller,
        &filter,
        rows,
        after_token.as_deref().filter(|token| !token.is_empty()),
    );
    replies.queue(&ContainsRowsResponse {
        maybe_present: requests.holding(held_bytes, lookup).await??,
    });
    Ok(())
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
            let started = batch::start_insert(service, caller, message, false).await??;
            replies.queue(&InsertResponse::from(started.finish_one(service).await?));
        }
        "InsertNew" => {
            let started = batch::start_insert(service, caller, message, true).await??;
            replies.queue(&InsertNewResponse::from(started.finish_one(service).await?));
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
        "Remove" => {
            let request = RemoveRequest::from_bytes(message)?;
            let filter = request.filter.clone();
            let call = request.into_call().map_err(|problem| caller.malformed(&filter, problem))?;
            replies.queue(&RemoveResponse { token: service.remove(caller, call).await?.token });
        }
        "Forget" => {
            let request = ForgetRequest::from_bytes(message)?;
            let filter = request.filter.clone();
            let call = request.into_call().map_err(|problem| caller.malformed(&filter, problem))?;
            replies.queue(&ForgetResponse::from(service.remove(caller, call).await?));
        }
        "Explain" => {
            let ExplainRequest { filter, scope, key, after_token } = Received::from_bytes(message)?;
            let mut row = Rows::default();
            match key {
                Some(Key::Item(item)) => row.push(scope, item, None),
                Some(Key::RawItem(item)) => row.push(scope, item, None),
                Some(Key::Id(id)) => row.push(scope, id.to_string(), None),
                None => {}
            }
            let after_token = after_token.as_deref().filter(|token| !token.is_empty());
            replies.queue(&ExplainResponse::from(
                service.explain(caller, filter, row, after_token).await?,
            ));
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
