//! Inserts of the items of one scope.

use std::time::SystemTime;

use super::item::{Lists, REQUEST_BYTES, REQUEST_KEYS, check_lengths, split};
use super::{Client, Error, InsertReply, Item, NewItems};
use crate::limits::BATCHES_MAX;
use crate::model::merge_tokens;
use crate::proto::{
    InsertManyRequest, InsertManyResponse, InsertNewRequest, InsertRequest, spread,
};

/// A batch's tags, lengths and time on the wire, at most.
const BATCH_OVERHEAD_BYTES: usize = 40;

/// The items of one scope and one time, for [`Client::insert_many`].
#[derive(Clone, Debug)]
pub struct Batch<'a, I> {
    scope: &'a str,
    items: &'a [I],
    event_time: Option<SystemTime>,
}

impl<'a, I: Item> Batch<'a, I> {
    /// Items within `scope` (`""` for none), at the server's present.
    pub fn new(scope: &'a str, items: &'a [I]) -> Self {
        Self { scope, items, event_time: None }
    }

    /// Sets when the event happened, from which the items' retention counts.
    #[must_use]
    pub fn at(self, event_time: SystemTime) -> Self {
        Self { event_time: Some(event_time), ..self }
    }

    fn request(&self, filter: &str, Lists { items, raw_items, ids }: Lists) -> InsertRequest {
        let event_time = self.event_time.map(Into::into);
        InsertRequest {
            filter: filter.into(),
            scope: self.scope.into(),
            items,
            raw_items,
            ids,
            event_time,
        }
    }
}

impl InsertReply {
    fn absorb(&mut self, response: Self) {
        self.maybe_present_before.extend(response.maybe_present_before);
        self.skipped_expired += response.skipped_expired;
        self.skipped_removed += response.skipped_removed;
        merge_tokens(&mut self.token, &response.token);
    }
}

impl Client {
    /// Adds each item within `scope` (`""` for none), or renews it. After an error some may have
    /// been added; it is always safe to insert them all again.
    pub async fn insert<I: Item>(
        &self,
        filter: &str,
        scope: &str,
        items: &[I],
    ) -> Result<InsertReply, Error> {
        self.insert_batch(filter, Batch::new(scope, items), false).await
    }

    /// As [`Client::insert`], with the items' retention counted from `event_time`.
    pub async fn insert_at<I: Item>(
        &self,
        filter: &str,
        scope: &str,
        items: &[I],
        event_time: SystemTime,
    ) -> Result<InsertReply, Error> {
        self.insert_batch(filter, Batch::new(scope, items).at(event_time), false).await
    }

    /// Adds items, and tells which of them are new. Of all the callers of this, and of all the copies
    /// in `items`, at most one is told that a key is new.
    ///
    /// It is never sent again by itself. After an error some items may have been added, and no one
    /// will be told that those are new. Up to 10,000 items in a megabyte go in one request.
    pub async fn insert_new<I: Item>(
        &self,
        filter: &str,
        scope: &str,
        items: &[I],
    ) -> Result<NewItems, Error> {
        self.insert_batch(filter, Batch::new(scope, items), true).await.map(NewItems::of)
    }

    /// As [`Client::insert_new`], with the items' retention counted from `event_time`.
    pub async fn insert_new_at<I: Item>(
        &self,
        filter: &str,
        scope: &str,
        items: &[I],
        event_time: SystemTime,
    ) -> Result<NewItems, Error> {
        self.insert_batch(filter, Batch::new(scope, items).at(event_time), true)
            .await
            .map(NewItems::of)
    }

    async fn insert_batch<I: Item>(
        &self,
        filter: &str,
        batch: Batch<'_, I>,
        is_exclusive: bool,
    ) -> Result<InsertReply, Error> {
        check_lengths(batch.scope, batch.items)?;
        let mut reply = InsertReply::default();
        let send = |partition, InsertManyRequest { batches }| async move {
            let mut replies = Vec::new();
            for batch in batches {
                replies.push(if is_exclusive {
                    self.call_once_at(partition, InsertNewRequest::from(batch)).await?.into()
                } else {
                    self.call_repeatable(Some(partition), batch).await?
                });
            }
            Ok::<_, Error>(InsertManyResponse { replies })
        };
        for part in split(batch.items) {
            let request = vec![batch.request(filter, part.lists)];
            let responses = spread::insert_many(request, self.routes.partitions(), send).await?;
            responses.into_iter().for_each(|response| reply.absorb(response));
        }
        Ok(reply)
    }

    /// Inserts many small batches in few calls, and returns a reply for each. After an error some
    /// may have been added; it is always safe to insert them all again.
    pub async fn insert_many<I: Item>(
        &self,
        filter: &str,
        batches: &[Batch<'_, I>],
    ) -> Result<Vec<InsertReply>, Error> {
        for (index, batch) in batches.iter().enumerate() {
            check_lengths(batch.scope, batch.items)
                .map_err(|error| Error::invalid(format!("batches[{index}]: {error}")))?;
        }
        let mut replies = vec![InsertReply::default(); batches.len()];
        let mut call = Call::default();
        for (index, batch) in batches.iter().enumerate() {
            for part in split(batch.items) {
                call.bytes += part.bytes + filter.len() + batch.scope.len() + BATCH_OVERHEAD_BYTES;
                call.keys += part.keys;
                call.origins.push(index);
                call.batches.push(batch.request(filter, part.lists));
                if call.keys >= REQUEST_KEYS
                    || call.bytes >= REQUEST_BYTES
                    || call.batches.len() >= BATCHES_MAX
                {
                    self.send(std::mem::take(&mut call), &mut replies).await?;
                }
            }
        }
        if !call.batches.is_empty() {
            self.send(call, &mut replies).await?;
        }
        Ok(replies)
    }

    async fn send(&self, call: Call, replies: &mut [InsertReply]) -> Result<(), Error> {
        let send = |partition, part| self.call_repeatable(Some(partition), part);
        let responses = spread::insert_many(call.batches, self.routes.partitions(), send).await?;
        responses
            .into_iter()
            .zip(call.origins)
            .for_each(|(response, index)| replies[index].absorb(response));
        Ok(())
    }
}

/// One `InsertMany` in the making.
#[derive(Default)]
struct Call {
    batches: Vec<InsertRequest>,
    /// For each of those, the caller's batch that it is part of.
    origins: Vec<usize>,
    keys: usize,
    bytes: usize,
}
