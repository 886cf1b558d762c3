//! Lookups and inserts of keys that this server's partition holds.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tokio::task::yield_now;

use super::{Caller, Error, ErrorKind, Role, Service};
use crate::model::{Insert, InsertReply, Items, Keys, Lookup, Rows, RowsInserted};
use crate::store::{Batch, NamedFilter, Pending, Store};

/// A lookup of more keys than this is answered in pieces, and lets other calls run in between.
pub(super) const KEYS_PER_PIECE: usize = 1_024;
/// How long it runs before it does. Giving way takes a system call.
const TURN: Duration = Duration::from_micros(100);

#[inline]
pub(super) fn checked<'a>(keys: &Keys<'a>) -> Result<Items<'a>, Error> {
    keys.checked().map_err(|problem| ErrorKind::Invalid.with(problem))
}

/// Waits briefly for the lookup's tokens, and then answers it a piece at a time.
pub(super) async fn contains(service: &Service, lookup: &Lookup<'_>) -> Result<Vec<bool>, Error> {
    let store = service.store()?;
    if let Some(tokens) = lookup.after_token {
        store.wait_for_tokens(tokens).await?;
    }
    store.check_current()?;
    let Lookup { filter, keys, .. } = lookup;
    // A lookup of no keys has no piece to find a missing filter with.
    store.catalog().with(filter, |_| ())?;
    let (mut present, mut turn_began) = (Vec::with_capacity(keys.count), Instant::now());
    let mut of_piece = Vec::new();
    for piece in checked(keys)?.chunks(KEYS_PER_PIECE) {
        if turn_began.elapsed() >= TURN {
            yield_now().await;
            turn_began = Instant::now();
        }
        // The filter is not held between pieces: a stream may wait there for its client to read,
        // and a dropped filter's memory would wait with it.
        store.catalog().with(filter, |named| {
            answer(service, &store, named, keys.scope, piece, &mut of_piece)
        })?;
        present.extend_from_slice(&of_piece);
    }
    debug_assert_eq!(present.len(), keys.count, "each key has an answer");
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
        answer(service, store, named, keys.scope, checked(keys)?, &mut present);
        Ok(present)
    })?
}

/// Replaces the contents of `present` with an answer for each item, and counts them.
fn answer(
    service: &Service,
    store: &Store,
    named: &NamedFilter,
    scope: &str,
    items: Items<'_>,
    present: &mut Vec<bool>,
) {
    match items {
        Items::Bytes(items) => named.filter.contains_batch(scope, items, present),
        Items::Ids(ids) => named.filter.contains_batch(scope, ids, present),
    }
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
    &Insert { filter, ref keys, event_time, .. }: &Insert<'_>,
) -> Result<Batch, Error> {
    caller.may(Role::Write, filter)?;
    Ok(match checked(keys)? {
        Items::Bytes(items) => store.prepare_insert(filter, keys.scope, items, event_time)?,
        Items::Ids(ids) => store.prepare_insert(filter, keys.scope, ids, event_time)?,
    })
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
        let inserted = reply.maybe_present_before.len() as u64 - reply.skipped_expired;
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
        let keys = Keys::new("", "items", items.len(), Items::Bytes(&items));
        let lookup = Lookup { filter: "f", keys, after_token: None };
        let mut answering = pin!(contains(&service, &lookup));
        assert!(answering.as_mut().now_or_never().is_none());

        store.drop_filter("f").unwrap();
        assert_eq!(store.budget().used_bytes(), 0);
        assert_eq!(answering.await.unwrap_err().kind, ErrorKind::NotFound);
    }
}
