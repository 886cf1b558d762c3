//! One batch, from request to reply. Unary calls and streams share these.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use tokio::task::JoinSet;
use tonic::Status;

use super::access::Caller;
use super::forward;
use crate::limits::{AFTER_TOKEN_BYTES_MAX, BATCH_KEYS_MAX, KEY_BYTES_MAX};
use crate::proto::{
    BatchRequest, Call, ContainsRequest, InsertRequest, InsertResponse, Undecodable, time_from_wire,
};
use crate::server::App;
use crate::server::grpc::status::refusal;
use crate::store::{self, Acknowledged, Batch, Pending, Store, check_name};

/// The one list of items that a request has, checked against the limits.
enum Items<'a> {
    Bytes(&'a [&'a [u8]]),
    Ids(&'a [u64]),
}

/// Evaluates `$body` with `$items` as a slice of the list's own type.
macro_rules! with_items {
    ($request:expr, |$items:ident| $body:expr) => {
        match Items::checked($request)? {
            Items::Bytes($items) => $body,
            Items::Ids($items) => $body,
        }
    };
}

impl<'a> Items<'a> {
    /// Messages give lengths and places, never a key: they may end up in a log.
    fn checked(request: &'a BatchRequest<'a>) -> Result<Self, Status> {
        let BatchRequest { scope, items: text, raw_items: raw, ids, id_count, .. } = request;
        let counts = [("items", text.len()), ("raw_items", raw.len()), ("ids", *id_count)];
        let mut used = counts.into_iter().filter(|&(_, count)| count > 0);
        let (field, count) = used.next().unwrap_or(counts[0]);
        let keys = if text.is_empty() { raw } else { text };
        let problem = if let Some((other, _)) = used.next() {
            format!("{field} and {other} are both non-empty; a batch may use only one list")
        } else if count > BATCH_KEYS_MAX {
            format!("{field} has {count} entries; the limit is {BATCH_KEYS_MAX}")
        } else if scope.len() > KEY_BYTES_MAX {
            format!("scope is {} bytes long; the limit is {KEY_BYTES_MAX}", scope.len())
        } else if let Some(index) = keys.iter().position(|key| key.len() > KEY_BYTES_MAX) {
            let length = keys[index].len();
            format!("{field}[{index}] is {length} bytes long; the limit is {KEY_BYTES_MAX}")
        } else {
            return Ok(if ids.is_empty() { Self::Bytes(keys) } else { Self::Ids(ids) });
        };
        Err(Status::invalid_argument(problem))
    }
}

/// It waits only on a replica: for a token, or for keys of other partitions.
pub(crate) async fn contains(
    app: &App,
    caller: &Caller,
    request: &BatchRequest<'_>,
) -> Result<Vec<bool>, Status> {
    caller.may_use(request.filter)?;
    if let Some(length) = request.after_token.map(str::len).filter(|&it| it > AFTER_TOKEN_BYTES_MAX)
    {
        let problem =
            format!("after_token is {length} bytes long; the limit is {AFTER_TOKEN_BYTES_MAX}");
        return Err(Status::invalid_argument(problem));
    }
    let at_once = app.with_store(|store| {
        if store.replica().is_some() && !forward::owns_all(store.partition(), request) {
            return Ok(None);
        }
        match token(request).map(|tokens| store.check_tokens(tokens)).transpose() {
            Err(store::Error::TokenNotReached) if store.replica().is_some() => Ok(None),
            Err(error) => Err(error.into()),
            Ok(_) => look_up(app, store, request).map(Some),
        }
    });
    match at_once? {
        Some(answers) => Ok(answers),
        None => Box::pin(contains_later(app, caller, request)).await,
    }
}

async fn contains_later(
    app: &App,
    caller: &Caller,
    request: &BatchRequest<'_>,
) -> Result<Vec<bool>, Status> {
    // Each partition gets a copy of these.
    Items::checked(request)?;
    check_name(request.filter).map_err(refusal)?;
    if forward::owns_all(app.store()?.partition(), request) {
        return contains_own(app, request).await;
    }
    let InsertRequest { filter, scope, items, raw_items, ids, .. } = owned(request);
    let after_token = request.after_token.map(Into::into);
    forward::contains(
        app,
        caller,
        ContainsRequest { filter, scope, items, raw_items, ids, after_token },
    )
    .await
}

/// About what a lookup holds while it waits: its message, a copy, and lists of its keys.
pub(crate) fn waiting_bytes(message: &[u8], request: &BatchRequest<'_>) -> usize {
    2 * message.len() + 64 * (request.items.len() + request.raw_items.len() + request.ids.len())
}

/// For keys that this partition holds.
pub(crate) async fn contains_own(
    app: &App,
    request: &BatchRequest<'_>,
) -> Result<Vec<bool>, Status> {
    let store = app.store()?;
    if let Some(tokens) = token(request) {
        store.wait_for_tokens(tokens).await?;
    }
    look_up(app, &store, request)
}

fn token<'a>(request: &BatchRequest<'a>) -> Option<&'a str> {
    request.after_token.filter(|token| !token.is_empty())
}

/// Text is the same key as its bytes.
fn owned(request: &BatchRequest<'_>) -> InsertRequest {
    let raw_items =
        request.items.iter().chain(&request.raw_items).map(|item| item.to_vec()).collect();
    let (filter, scope, ids) = (request.filter.into(), request.scope.into(), request.ids.clone());
    InsertRequest {
        filter,
        scope,
        items: Vec::new(),
        raw_items,
        ids,
        event_time: request.event_time,
    }
}

#[inline]
fn look_up(app: &App, store: &Store, request: &BatchRequest<'_>) -> Result<Vec<bool>, Status> {
    store.check_current()?;
    let mut present = Vec::new();
    store.catalog().with(request.filter, |named| {
        with_items!(request, |items| named.filter.contains_batch(
            request.scope,
            items,
            &mut present
        ));
        let (checked, maybes) =
            (present.len() as u64, present.iter().map(|&maybe| u64::from(maybe)).sum());
        named.traffic.checked.fetch_add(checked, Relaxed);
        named.traffic.maybes.fetch_add(maybes, Relaxed);
        app.metrics.keys_checked.increment(checked);
        app.metrics.maybes.increment(maybes);
        Ok(present)
    })?
}

/// A replica may not have heard yet of a filter that another has just created.
pub(crate) async fn store_with<'a>(
    app: &App,
    caller: &Caller,
    mut filters: impl Iterator<Item = &'a str>,
) -> Result<Arc<Store>, Status> {
    let store = app.store()?;
    // Whether a filter exists must make no difference to a caller who may not use it.
    let is_unheard_of = |name| caller.may_use(name).is_ok() && store.catalog().entry(name).is_err();
    if store.replica().is_some() && filters.any(is_unheard_of) {
        store.catch_up().await?;
    }
    Ok(store)
}

/// Checks and hashes an insert. Whatever its arguments can get wrong fails here.
pub(crate) fn prepare_insert(
    store: &Store,
    caller: &Caller,
    request: &BatchRequest<'_>,
) -> Result<Batch, Status> {
    caller.may_use(request.filter)?;
    let time = time_from_wire("event_time", request.event_time).map_err(refusal)?;
    Ok(with_items!(request, |items| store.prepare_insert(
        request.filter,
        request.scope,
        items,
        time
    ))?)
}

/// An insert that goes on without being polled.
pub(crate) enum Started {
    Own(Pending),
    /// Some of its keys are of other partitions. The set has one task, and ends it when dropped.
    Spread(JoinSet<Result<Vec<InsertResponse>, Status>>),
}

impl Started {
    pub(crate) async fn finish(self, app: &App) -> Result<InsertResponse, Status> {
        match self {
            Self::Own(pending) => finish_insert(app, pending).await,
            Self::Spread(mut task) => {
                let reply = task
                    .join_next()
                    .await
                    .and_then(Result::ok)
                    .transpose()?
                    .and_then(|mut replies| replies.pop());
                reply.ok_or_else(|| store::Error::Closed.into())
            }
        }
    }
}

/// Applies an insert and queues it in the log. The outer error ends a stream, and the inner one
/// only this batch.
pub(crate) async fn start_insert(
    app: &Arc<App>,
    caller: &Caller,
    message: Bytes,
) -> Result<Result<Started, Status>, Undecodable> {
    let request = BatchRequest::decode(Call::Insert, &message)?;
    let store = store_with(app, caller, [request.filter].into_iter()).await;
    let (batch, store) =
        match store.and_then(|store| Ok((prepare_insert(&store, caller, &request)?, store))) {
            Ok(prepared) => prepared,
            Err(status) => return Ok(Err(status)),
        };
    if !forward::owns_all(store.partition(), &request) {
        let (app, caller, batches) = (Arc::clone(app), caller.clone(), vec![owned(&request)]);
        let spread = async move { forward::insert_many(&app, &caller, batches).await };
        return Ok(Ok(Started::Spread([spread].into_iter().collect())));
    }
    // The keys are far larger than their hashes, and the wait for the log may be long.
    drop(request);
    drop(message);
    Ok(store.insert(batch).await.map(Started::Own).map_err(Into::into))
}

pub(crate) async fn finish_insert(app: &App, pending: Pending) -> Result<InsertResponse, Status> {
    let Acknowledged { outcome, token } = pending.acknowledged().await?;
    let inserted = outcome.maybe_present_before.len() - outcome.skipped_expired;
    app.metrics.keys_inserted.increment(inserted as u64);
    Ok(InsertResponse {
        maybe_present_before: outcome.maybe_present_before,
        skipped_expired: outcome.skipped_expired as u32,
        token: token.to_string(),
    })
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use prost::Message;

    use super::*;
    use crate::filter::{MemoryBudget, Spec};
    use crate::proto::{ContainsResponse, put_framed};

    #[test]
    fn no_key_costs_an_allocation_between_a_request_and_its_reply() {
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let app = Arc::new(runtime.block_on(App::new()).unwrap());
        let store = Store::in_memory(MemoryBudget::unlimited());
        store.create("f", &Spec::new(1_000_000)).unwrap();
        runtime.block_on(app.open(Arc::new(store)));

        let allocations = |keys: u64, list: usize| {
            let mut request =
                ContainsRequest { filter: "f".into(), scope: "u".into(), ..Default::default() };
            match list {
                0 => request.items = (0..keys).map(|key| format!("item-{key}")).collect(),
                1 => request.raw_items = (0..keys).map(|key| key.to_le_bytes().into()).collect(),
                _ => request.ids = (0..keys).collect(),
            }
            let (message, caller) = (Bytes::from(request.encode_to_vec()), Caller::UNRESTRICTED);
            let work = || {
                runtime.block_on(async {
                    let pending = start_insert(&app, &caller, message.clone()).await.unwrap();
                    put_framed(&pending.unwrap().finish(&app).await.unwrap(), &mut Vec::new());
                });
                let request = BatchRequest::decode(Call::Contains, &message).unwrap();
                let maybe_present =
                    contains(&app, &caller, &request).now_or_never().unwrap().unwrap();
                assert_eq!(maybe_present.iter().filter(|&&maybe| maybe).count() as u64, keys);
                put_framed(&ContainsResponse { maybe_present }, &mut Vec::new());
            };
            work();
            allocation_counter::measure(work).count_total
        };
        for list in 0..3 {
            let [one, usual, large] = [1, 120, 8_000].map(|keys| allocations(keys, list));
            // Past 128 keys, the list of each of the two requests doubles six times.
            assert!(usual == one && large <= one + 12 && one < 20, "{one}, {usual}, {large}");
        }
    }
}
