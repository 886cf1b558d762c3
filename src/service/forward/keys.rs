//! Lookups, inserts and removals with keys of other partitions. Each goes one hop, and no further.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;

use super::Forwarder;
use crate::client::unary::Unary;
use crate::filter::{Explanation, Target};
use crate::limits::{KAFKA_REQUEST_TIME_MAX, KAFKA_WRITE_TIME_MAX, TOKEN_WAIT_MAX};
use crate::model::{
    Insert, InsertReply, Items, Keys, Lookup, Partition, Remove, Removed, Rows, RowsInserted,
    partition_of, split_rows,
};
use crate::proto::explain_request::Key;
use crate::proto::{
    BatchRequest, ContainsRequest, ContainsResponse, ContainsRowsRequest, ContainsRowsResponse,
    ExplainRequest, ForgetRequest, ForgetResponse, InsertManyRequest, InsertManyResponse,
    InsertNewRequest, InsertNewResponse, InsertRequest, InsertRowsRequest, Received, RemoveRequest,
    Undecodable, spread,
};
use crate::service::{Caller, Error, ErrorKind, Service, own_keys};

/// Longer than a peer that is alive can take.
const LOOKUP_PATIENCE: Duration = TOKEN_WAIT_MAX.saturating_mul(2);
const INSERT_PATIENCE: Duration =
    KAFKA_WRITE_TIME_MAX.saturating_add(KAFKA_REQUEST_TIME_MAX).saturating_add(LOOKUP_PATIENCE);

impl Forwarder<'_> {
    /// This server's partition, if it may pass the call on.
    fn own_partition(self) -> Result<Partition, Error> {
        if self.caller.is_forwarded {
            return Err(ErrorKind::Unavailable
                .with("a forwarded call has keys that this partition does not hold"));
        }
        self.service.with_store(|store| Ok(store.partition()))
    }

    async fn send_to<R: Unary>(
        self,
        partition: u32,
        patience: Duration,
        request: R,
    ) -> Result<R::Reply, Error> {
        let reply = self.call(partition, patience, R::PATH, request.into_bytes());
        Ok(Received::from_bytes(reply.await?)?)
    }

    pub(crate) async fn contains(self, lookup: &Lookup<'_>) -> Result<Vec<bool>, Error> {
        let (own, (raw_items, ids)) = (self.own_partition()?, lists(&lookup.keys)?);
        let Ok(scope) = as_text(lookup.keys.scope) else {
            // Rows have their scopes as bytes.
            let mut rows = Rows::default();
            raw_items.iter().for_each(|item| rows.push(lookup.keys.scope, item, None));
            ids.iter().for_each(|id| rows.push(lookup.keys.scope, id.to_string(), None));
            return self.contains_rows(lookup.filter, rows, lookup.after_token).await;
        };
        let filter = lookup.filter.into();
        let after_token = lookup.after_token.map(Into::into);
        let request =
            ContainsRequest { filter, scope, items: Vec::new(), raw_items, ids, after_token };
        let send = |partition, part: ContainsRequest| async move {
            if partition == own.index {
                let part = BatchRequest::from(&part);
                let maybe_present = own_keys::contains(self.service, &part.lookup()?).await?;
                return Ok(ContainsResponse { maybe_present });
            }
            self.send_to(partition, LOOKUP_PATIENCE, part).await
        };
        spread::contains(request, own.count, send).await
    }

    pub(crate) async fn contains_rows(
        self,
        filter: &str,
        rows: Rows,
        after_token: Option<&str>,
    ) -> Result<Vec<bool>, Error> {
        let own = self.own_partition()?;
        let send = |partition, rows: Rows| async move {
            if partition == own.index {
                let maybe_present =
                    own_keys::contains_rows(self.service, filter, &rows, after_token).await?;
                return Ok(ContainsRowsResponse { maybe_present });
            }
            let (rows, after_token) = (Some(rows.into()), after_token.map(Into::into));
            let part = ContainsRowsRequest { filter: filter.into(), rows, after_token };
            self.send_to(partition, LOOKUP_PATIENCE, part).await
        };
        spread::contains_rows(rows, own.count, send).await
    }

    pub(crate) async fn explain(
        self,
        filter: String,
        scope: &[u8],
        item: &[u8],
        after_token: Option<&str>,
    ) -> Result<Explanation, Error> {
        let partition = partition_of(scope, item, self.own_partition()?.count);
        let scope = as_text(scope)?;
        let (key, after_token) = (Some(Key::RawItem(item.into())), after_token.map(Into::into));
        let reply = self.send_to(
            partition,
            LOOKUP_PATIENCE,
            ExplainRequest { filter, scope, key, after_token },
        );
        Ok(reply.await?.into_explanation()?)
    }

    /// A late copy would hide keys that were inserted since, so each part is sent only once.
    pub(crate) async fn remove(self, mut call: Remove) -> Result<Removed, Error> {
        let (own, rows) = (self.own_partition()?, std::mem::take(&mut call.rows));
        let parts = match call.scope.as_bytes() {
            [] => (0..)
                .zip(split_rows(&rows, own.count))
                .filter(|(_, part)| !part.is_empty())
                .collect(),
            scope => vec![(partition_of(scope, b"", own.count), rows)],
        };
        let send = async |partition, part: Remove| {
            let (path, request) = match part.target {
                _ if partition == own.index => return self.service.remove_own(part).await,
                Target::Keys => (RemoveRequest::PATH, RemoveRequest::from(part).into_bytes()),
                Target::Scopes => (ForgetRequest::PATH, ForgetRequest::from(part).into_bytes()),
            };
            Ok(ForgetResponse::from_bytes(self.call_once(partition, path, request).await?)?
                .into_reply()?)
        };
        let calls = parts
            .into_iter()
            .map(|(partition, rows)| send(partition, Remove { rows, ..call.clone() }));
        let mut whole = Removed::default();
        spread::all_of(calls.collect()).await?.into_iter().for_each(|part| whole.absorb(part));
        Ok(whole)
    }

    /// A second copy would be told that no key is new, so each batch is sent only once.
    async fn insert_new_at(
        self,
        partition: u32,
        part: InsertManyRequest,
        raw_scope: &[u8],
    ) -> Result<InsertManyResponse, Error> {
        let mut replies = Vec::new();
        for batch in part.batches {
            let request =
                InsertNewRequest { raw_scope: raw_scope.into(), ..batch.into() }.into_bytes();
            let reply = self.call_once(partition, InsertNewRequest::PATH, request).await?;
            replies.push(InsertNewResponse::from_bytes(reply)?.into());
        }
        Ok(InsertManyResponse { replies })
    }

    async fn insert_own(
        self,
        part: InsertManyRequest,
        is_exclusive: bool,
    ) -> Result<InsertManyResponse, Error> {
        let (store, requests) =
            (self.service.store()?, Vec::from_iter(part.batches.iter().map(BatchRequest::from)));
        let mut inserts =
            requests.iter().map(BatchRequest::insert).collect::<Result<Vec<_>, _>>()?;
        inserts.iter_mut().for_each(|insert| insert.is_exclusive = is_exclusive);
        let batches = own_keys::prepare_all(&store, self.caller, &inserts)?;
        drop(requests);
        let replies =
            own_keys::finish(self.service, own_keys::start(&store, batches).await?).await?;
        Ok(InsertManyResponse { replies: replies.into_iter().map(Into::into).collect() })
    }

    pub(crate) async fn insert_rows(self, filter: &str, rows: Rows) -> Result<RowsInserted, Error> {
        let own = self.own_partition()?;
        // One bad time must not leave the other partitions' rows inserted.
        self.service.store()?.check_times(&rows)?;
        let send = |partition, part: InsertRowsRequest| async move {
            if partition == own.index {
                let rows = part.rows.unwrap_or_default().into_rows()?;
                return own_keys::insert_rows(self.service, filter, rows).await.map(Into::into);
            }
            self.send_to(partition, INSERT_PATIENCE, part).await
        };
        spread::insert_rows(filter, rows, own.count, send).await
    }
}

/// A batch's scope is text on the wire.
fn as_text(scope: &[u8]) -> Result<String, Undecodable> {
    String::from_utf8(scope.into())
        .map_err(|_| Undecodable::NotText("a scope of another partition"))
}

/// A copy of the items, as a request's `raw_items` and `ids`.
fn lists(keys: &Keys<'_>) -> Result<(Vec<Vec<u8>>, Vec<u64>), Error> {
    Ok(match own_keys::checked(keys)? {
        Items::Bytes(items) => (items.iter().map(|item| item.to_vec()).collect(), Vec::new()),
        Items::Ids(ids) => (Vec::new(), ids.to_vec()),
    })
}

/// Copies the inserts, which have been checked. Nothing is sent until the result is polled.
pub(crate) fn insert(
    service: Arc<Service>,
    caller: Caller,
    inserts: &[Insert<'_>],
) -> Result<BoxFuture<'static, Result<Vec<InsertReply>, Error>>, Error> {
    let (own, mut batches) =
        (Forwarder { service: &service, caller: &caller }.own_partition()?, Vec::new());
    // Only `InsertNew` can carry a scope that is not text.
    let raw_scope = match inserts {
        [Insert { keys, is_exclusive: true, .. }] if as_text(keys.scope).is_err() => {
            keys.scope.to_vec()
        }
        _ => Vec::new(),
    };
    let is_exclusive = inserts.iter().any(|insert| insert.is_exclusive);
    for &Insert { filter, ref keys, event_time, .. } in inserts {
        let scope = as_text(if raw_scope.is_empty() { keys.scope } else { b"" })?;
        let (filter, (raw_items, ids)) = (filter.into(), lists(keys)?);
        let event_time = event_time.map(Into::into);
        batches.push(InsertRequest {
            filter,
            scope,
            items: Vec::new(),
            raw_items,
            ids,
            event_time,
        });
    }
    Ok(Box::pin(async move {
        let forwarder = Forwarder { service: &service, caller: &caller };
        if !raw_scope.is_empty() {
            let partition = partition_of(&raw_scope, b"", own.count);
            let send = |_, whole| forwarder.insert_new_at(partition, whole, &raw_scope);
            return spread::insert_many(batches, 1, send).await;
        }
        let send = |partition, part: InsertManyRequest| async move {
            if partition == own.index {
                forwarder.insert_own(part, is_exclusive).await
            } else if is_exclusive {
                forwarder.insert_new_at(partition, part, b"").await
            } else {
                forwarder.send_to(partition, INSERT_PATIENCE, part).await
            }
        };
        spread::insert_many(batches, own.count, send).await
    }))
}
