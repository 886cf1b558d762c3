//! Lookups and inserts.

use std::time::SystemTime;

use super::item::{Lists, Part, REQUEST_BYTES, REQUEST_KEYS, check_lengths, split};
use super::{Client, Error, Item};
use crate::limits::BATCHES_MAX;
use crate::proto::{ContainsRequest, InsertManyRequest, InsertRequest, InsertResponse};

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

/// The acknowledgement of an insert.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct InsertReply {
    /// What a lookup said of each item just before. Two racing inserts of one key may both be
    /// told `false`.
    pub maybe_present_before: Vec<bool>,
    /// Items left out because their time was already outside the window.
    pub skipped_expired: usize,
    /// For [`Client::contains_after`].
    pub token: String,
}

impl InsertReply {
    fn absorb(&mut self, response: InsertResponse, keys: usize) -> Result<(), Error> {
        self.maybe_present_before.extend(one_each(response.maybe_present_before, keys)?);
        self.skipped_expired += response.skipped_expired as usize;
        self.token = response.token;
        Ok(())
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
        for Part { lists: Lists { items, raw_items, ids }, keys, .. } in split(items) {
            let after_token = (!token.is_empty()).then(|| token.into());
            let request = ContainsRequest {
                filter: filter.into(),
                scope: scope.into(),
                items,
                raw_items,
                ids,
                after_token,
            };
            let response = self.reply(self.filters().contains(request).await)?;
            maybe_present.extend(one_each(response.maybe_present, keys)?);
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
        for part in split(batch.items) {
            let response =
                self.reply(self.filters().insert(batch.request(filter, part.lists)).await)?;
            reply.absorb(response, part.keys)?;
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
                call.origins.push((index, part.keys));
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
        let response = self
            .reply(self.filters().insert_many(InsertManyRequest { batches: call.batches }).await)?;
        let responses = one_each(response.replies, call.origins.len())?;
        responses
            .into_iter()
            .zip(call.origins)
            .try_for_each(|(response, (index, keys))| replies[index].absorb(response, keys))
    }
}

/// One `InsertMany` in the making.
#[derive(Default)]
struct Call {
    batches: Vec<InsertRequest>,
    /// For each of those, the caller's batch that it is part of, and its number of keys.
    origins: Vec<(usize, usize)>,
    keys: usize,
    bytes: usize,
}

/// A short reply must not shift answers onto the wrong keys.
fn one_each<T>(answers: Vec<T>, asked: usize) -> Result<Vec<T>, Error> {
    if answers.len() == asked {
        Ok(answers)
    } else {
        Err(Error::bad_reply(format_args!("{} answers to {asked} questions", answers.len())))
    }
}
