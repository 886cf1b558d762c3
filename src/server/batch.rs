//! One batch, from request to reply. Unary calls and streams share these.

use std::sync::atomic::Ordering::Relaxed;

use tonic::Status;

use super::App;
use super::status::refusal;
use crate::limits::{BATCH_KEYS_MAX, KEY_BYTES_MAX};
use crate::proto::{ContainsRequest, InsertRequest, InsertResponse, time_from_wire};
use crate::store::{Acknowledged, Batch, Pending, Store};

/// The one list of items that a request has, checked against the limits.
enum Items<'a> {
    Text(&'a [String]),
    Raw(&'a [Vec<u8>]),
    Ids(&'a [u64]),
}

/// Evaluates `$body` with `$items` as a slice of the list's own type.
macro_rules! with_items {
    ($request:expr, |$items:ident| $body:expr) => {
        match Items::checked(&$request.scope, &$request.items, &$request.raw_items, &$request.ids)?
        {
            Items::Text($items) => $body,
            Items::Raw($items) => $body,
            Items::Ids($items) => $body,
        }
    };
}

impl<'a> Items<'a> {
    /// Messages give lengths and places, never a key: they may end up in a log.
    fn checked(
        scope: &str,
        text: &'a [String],
        raw: &'a [Vec<u8>],
        ids: &'a [u64],
    ) -> Result<Self, Status> {
        let counts = [("items", text.len()), ("raw_items", raw.len()), ("ids", ids.len())];
        let mut used = counts.into_iter().filter(|&(_, count)| count > 0);
        let (field, count) = used.next().unwrap_or(counts[0]);
        let lengths = text.iter().map(String::len).chain(raw.iter().map(Vec::len));
        let problem = if let Some((other, _)) = used.next() {
            format!("{field} and {other} are both non-empty; a batch may use only one list")
        } else if count > BATCH_KEYS_MAX {
            format!("{field} has {count} entries; the limit is {BATCH_KEYS_MAX}")
        } else if scope.len() > KEY_BYTES_MAX {
            format!("scope is {} bytes long; the limit is {KEY_BYTES_MAX}", scope.len())
        } else if let Some((index, length)) =
            lengths.enumerate().find(|&(_, length)| length > KEY_BYTES_MAX)
        {
            format!("{field}[{index}] is {length} bytes long; the limit is {KEY_BYTES_MAX}")
        } else {
            return Ok(match (raw, ids) {
                ([], []) => Self::Text(text),
                (_, []) => Self::Raw(raw),
                _ => Self::Ids(ids),
            });
        };
        Err(Status::invalid_argument(problem))
    }
}

pub(super) fn contains(app: &App, request: &ContainsRequest) -> Result<Vec<bool>, Status> {
    app.with_store(|store| {
        if let Some(token) = request.after_token.as_deref().filter(|token| !token.is_empty()) {
            store.check_token(token.parse()?)?;
        }
        let mut present = Vec::new();
        store.catalog().with(&request.filter, |named| {
            with_items!(request, |items| named.filter.contains_batch(
                &request.scope,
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
    })
}

/// Checks and hashes an insert. Whatever its arguments can get wrong fails here.
pub(super) fn prepare_insert(store: &Store, request: &InsertRequest) -> Result<Batch, Status> {
    let time = time_from_wire("event_time", request.event_time).map_err(refusal)?;
    Ok(with_items!(request, |items| store.prepare_insert(
        &request.filter,
        &request.scope,
        items,
        time
    ))?)
}

/// Applies an insert and queues it in the log.
pub(super) async fn start_insert(app: &App, request: InsertRequest) -> Result<Pending, Status> {
    let store = app.store()?;
    let batch = prepare_insert(&store, &request)?;
    // The keys are far larger than their hashes, and the wait for the log may be long.
    drop(request);
    Ok(store.insert(batch).await?)
}

pub(super) async fn finish_insert(app: &App, pending: Pending) -> Result<InsertResponse, Status> {
    let Acknowledged { outcome, token } = pending.acknowledged().await?;
    let inserted = outcome.maybe_present_before.len() - outcome.skipped_expired;
    app.metrics.keys_inserted.increment(inserted as u64);
    Ok(InsertResponse {
        maybe_present_before: outcome.maybe_present_before,
        skipped_expired: outcome.skipped_expired as u32,
        token: token.to_string(),
    })
}
