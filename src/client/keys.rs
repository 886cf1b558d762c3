//! Lookups and inserts.

use std::time::SystemTime;

use super::item::{Lists, Part, REQUEST_BYTES, REQUEST_KEYS, check_lengths, split};
use super::{Client, Error, InsertReply, Item};
use crate::limits::BATCHES_MAX;
use crate::model::merge_tokens;
use crate::proto::{ContainsRequest, InsertManyRequest, InsertManyResponse, InsertRequest, spread};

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
        merge_tokens(&mut self.token, &response.token);
    }
}

impl Client {
    /// Tells, for each item within `scope` (`""` for none), whether it may have been inserted.
    pub async fn contains<I: Item>(
        &self,
        filter: &str,
        scope: &str,
        items: &[I],
    ) -> Result<Vec<bool>, Error> {
        self.contains_after(filter, scope, items, "").await
    }

    /// As [`Client::contains`], but fails unless the server has the insert that returned `token`.
    pub async fn contains_after<I: Item>(
        &self,
        filter: &str,
        scope: &str,
        items: &[I],
        token: &str,
    ) -> Result<Vec<bool>, Error> {
        check_lengths(scope, items)?;
        let mut maybe_present = Vec::with_capacity(items.len());
        for Part { lists: Lists { items, raw_items, ids }, .. } in split(items) {
            let after_token = (!token.is_empty()).then(|| token.into());
            let request = ContainsRequest {
                filter: filter.into(),
                scope: scope.into(),
                items,
                raw_items,
                ids,
                after_token,
            };
            let send = |partition, part| self.call_repeatable(Some(partition), part);
            maybe_present.extend(spread::contains(request, self.routes.partitions(), send).await?);
        }
        Ok(maybe_present)
    }

    /// Adds each item within `scope` (`""` for none), or renews it. After an error some may have
    /// been added; it is always safe to insert them all again.
    pub async fn insert<I: Item>(
        &self,
        filter: &str,
        scope: &str,
        items: &[I],
    ) -> Result<InsertReply, Error> {
        self.insert_batch(filter, Batch::new(scope, items)).await
    }

    /// As [`Client::insert`], with the items' retention counted from `event_time`.
    pub async fn insert_at<I: Item>(
        &self,
        filter: &str,
        scope: &str,
        items: &[I],
        event_time: SystemTime,
    ) -> Result<InsertReply, Error> {
        self.insert_batch(filter, Batch::new(scope, items).at(event_time)).await
    }

    async fn insert_batch<I: Item>(
        &self,
        filter: &str,
        batch: Batch<'_, I>,
    ) -> Result<InsertReply, Error> {
        check_lengths(batch.scope, batch.items)?;
        let mut reply = InsertReply::default();
        let send = |partition, InsertManyRequest { batches }| async move {
            let mut replies = Vec::new();
            for batch in batches {
                replies.push(self.call_repeatable(Some(partition), batch).await?);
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
