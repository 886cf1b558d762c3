//! Lookups and inserts of keys that this server's partition holds.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tokio::task::yield_now;

use super::{Caller, Error, ErrorKind, Role, Service};
use crate::filter::{HalfLoaded, KeyScopes};
use crate::model::{Insert, InsertReply, Items, Keys, Lookup, Rows, RowsInserted};
use crate::store::{self, Batch, NamedFilter, Pending, Store};

/// A lookup of more keys than this is answered in pieces, and lets other calls run in between.
pub(super) const KEYS_PER_PIECE: usize = 1_024;
/// How long it runs before it does. Giving way takes a system call.
const TURN: Duration = Duration::from_micros(100);

#[inline]
pub(super) fn checked<'a>(keys: &Keys<'a>) -> Result<Items<'a>, Error> {
    keys.checked().map_err(|problem| ErrorKind::Invalid.with(problem))
}

/// The store, once it is current and has the inserts of `after_token`. It waits briefly for those.
pub(super) async fn store_after(
    service: &Service,
    after_token: Option<&str>,
) -> Result<Arc<Store>, Error> {
    let store = service.store()?;
    if let Some(tokens) = after_token {
        store.wait_for_tokens(tokens).await?;
    }
    store.check_current()?;
    Ok(store)
}

/// Waits briefly for the lookup's tokens, and then answers it a piece at a time.
pub(super) async fn contains(service: &Service, lookup: &Lookup<'_>) -> Result<Vec<bool>, Error> {
    let (store, Lookup { filter, keys, .. }) =
        (store_after(service, lookup.after_token).await?, lookup);
    let look_up = |named: &NamedFilter, items, present: &mut _| {
        look_up_items(named, keys.scope, items, present)
    };
    let pieces = checked(keys)?.chunks(KEYS_PER_PIECE);
    in_pieces(service, &store, filter, keys.count, pieces, look_up).await
}

/// The same for rows.
pub(super) async fn contains_rows(
    service: &Service,
    filter: &str,
    rows: &Rows,
    after_token: Option<&str>,
) -> Result<Vec<bool>, Error> {
    let store = store_after(service, after_token).await?;
    let keys: Vec<_> = rows.iter().map(|(scope, item, _)| (scope, item)).collect();
    in_pieces(service, &store, filter, keys.len(), keys.chunks(KEYS_PER_PIECE), look_up_rows).await
}

async fn in_pieces<Piece>(
    service: &Service,
    store: &Store,
    filter: &str,
    keys: usize,
    pieces: impl Iterator<Item = Piece>,
    look_up: impl Fn(&NamedFilter, Piece, &mut Vec<bool>) -> Result<(), HalfLoaded>,
) -> Result<Vec<bool>, Error> {
    // A lookup of no keys has no piece to find a missing filter with.
    store.catalog().with(filter, |_| ())?;
    let (mut present, mut turn_began) = (Vec::with_capacity(keys), Instant::now());
    let mut of_piece = Vec::new();
    for piece in pieces {
        if turn_began.elapsed() >= TURN {
            yield_now().await;
            turn_began = Instant::now();
        }
        // The filter is not held between pieces: a stream may wait there for its client to read,
        // and a dropped filter's memory would wait with it.
        store
            .catalog()
            .with(filter, |named| {
                look_up(named, piece, &mut of_piece)
                    .map(|()| count(service, store, named, &of_piece))
            })?
            .map_err(|_| store::Error::half_loaded(filter))?;
        present.extend_from_slice(&of_piece);
    }
    debug_assert_eq!(present.len(), keys, "each key has an answer");
    Ok(present)
}

/// Answers, all at once, a lookup whose tokens the store is known to have reached.
#[inline]
pub(super) fn look_up(
    service: &Service,
    store: &Store,
    Lookup { filter, keys, .. }: &Lookup<'_>,
) -> Result<Vec<bool>, Error> {
    store.check_current()?;
    store.catalog().with(filter, |named| {
        let mut present = Vec::new();
        look_up_items(named, keys.scope, checked(keys)?, &mut present)
            .map_err(|_| store::Error::half_loaded(filter))?;
        count(service, store, named, &present);
        Ok(present)
    })?
}

/// Replaces the contents of `present` with an answer for each item.
fn look_up_items(
    NamedFilter { filter, traffic, .. }: &NamedFilter,
    scope: &[u8],
    items: Items<'_>,
    present: &mut Vec<bool>,
) -> Result<(), HalfLoaded> {
    match items {
        Items::Bytes(items) => filter.try_contains_batch(scope, items, present)?,
        Items::Ids(ids) => filter.try_contains_batch(scope, ids, present)?,
    }
    let count = |kind| if kind == KeyScopes::of(scope) { present.len() } else { 0 };
    traffic.scope_mismatches.note(filter.key_scopes(), count);
    Ok(())
}

/// The same for pairs of a scope and an item.
fn look_up_rows(
    NamedFilter { filter, traffic, .. }: &NamedFilter,
    keys: &[(&[u8], &[u8])],
    present: &mut Vec<bool>,
) -> Result<(), HalfLoaded> {
    filter.try_contains_batch("", keys, present)?;
    let count = |kind| keys.iter().filter(|(scope, _)| kind == KeyScopes::of(scope)).count();
    traffic.scope_mismatches.note(filter.key_scopes(), count);
    Ok(())
}

fn count(service: &Service, store: &Store, named: &NamedFilter, present: &[bool]) {
    let (checked, maybes) =
        (present.len() as u64, present.iter().map(|&maybe| u64::from(maybe)).sum());
    named.traffic.checked.fetch_add(checked, Relaxed);
    named.traffic.maybes.fetch_add(maybes, Relaxed);
    service.counters.keys_checked.increment(checked);
    service.counters.maybes.increment(maybes);
    store.yield_to_lookups.note_lookup();
}

/// Checks and hashes an insert. Whatever its arguments can get wrong fails here.
pub(super) fn prepare(
    store: &Store,
    caller: &Caller,
    &Insert { filter, ref keys, event_time, is_exclusive }: &Insert<'_>,
) -> Result<Batch, Error> {
    caller.may(Role::Write, filter)?;
    let batch = match checked(keys)? {
        Items::Bytes(items) => store.prepare_insert(filter, keys.scope, items, event_time)?,
        Items::Ids(ids) => store.prepare_insert(filter, keys.scope, ids, event_time)?,
    };
    if !is_exclusive {
        return Ok(batch);
    }
    // A filter that waits for its first build takes inserts, but cannot tell which keys are new.
    let batch = store.catalog().with(filter, |_| batch.exclusive())?;
    Ok(batch.ok_or_else(|| store::Error::half_loaded(filter))?)
}

/// The same for several. The error says which of them is wrong.
pub(super) fn prepare_all(
    store: &Store,
    caller: &Caller,
    inserts: &[Insert<'_>],
) -> Result<Vec<Batch>, Error> {
    let prepare = |(index, insert)| prepare(store, caller, insert).map_err(|it| it.in_batch(index));
    inserts.iter().enumerate().map(prepare).collect()
}

/// Queues all the batches in the log without waiting for any, so that they commit together.
pub(super) async fn start(store: &Store, batches: Vec<Batch>) -> Result<Vec<Pending>, Error> {
    let mut queued = Vec::with_capacity(batches.len());
    for batch in batches {
        queued.push(store.insert(batch).await?);
    }
    Ok(queued)
}

/// Waits until they are acknowledged.
pub(super) async fn finish(
    service: &Service,
    queued: Vec<Pending>,
) -> Result<Vec<InsertReply>, Error> {
    let mut replies = Vec::with_capacity(queued.len());
    for pending in queued {
        let reply = pending.acknowledged().await?;
        let inserted =
            reply.maybe_present_before.len() as u64 - reply.skipped_expired - reply.skipped_removed;
        service.counters.keys_inserted.increment(inserted);
        replies.push(reply);
    }
    Ok(replies)
}

pub(super) async fn insert_rows(
    service: &Service,
    filter: &str,
    rows: Rows,
) -> Result<RowsInserted, Error> {
    let done = service.store()?.insert_rows(filter, rows).await?;
    service.counters.keys_inserted.increment(done.inserted);
    Ok(done)
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures_util::FutureExt;

    use super::*;
    use crate::filter::{MemoryBudget, Spec};
    use crate::limits::BATCH_KEYS_MAX;

    #[tokio::test]
    async fn a_lookup_that_waits_between_pieces_does_not_keep_a_dropped_filter_in_memory() {
        let service = Service::over(Store::in_memory(MemoryBudget::unlimited()));
        let store = service.store().unwrap();
        store.create("f", &Spec::new(1_000)).unwrap();
        // No machine hashes this much in one turn.
        let items = vec![&[0; 1_000][..]; BATCH_KEYS_MAX];
        let keys = Keys::new(b"", "items", items.len(), Items::Bytes(&items));
        let lookup = Lookup { filter: "f", keys, after_token: None };
        let mut answering = pin!(contains(&service, &lookup));
        assert!(answering.as_mut().now_or_never().is_none());

        store.drop_filter("f").unwrap();
        assert_eq!(store.budget().used_bytes(), 0);
        assert_eq!(answering.await.unwrap_err().kind, ErrorKind::NotFound);
    }
}
