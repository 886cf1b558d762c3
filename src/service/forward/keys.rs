//! Lookups and inserts with keys of other partitions. Each goes one hop, and no further.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;

use super::Forwarder;
use crate::client::unary::Unary;
use crate::limits::{KAFKA_REQUEST_TIME_MAX, KAFKA_WRITE_TIME_MAX, TOKEN_WAIT_MAX};
use crate::model::{Insert, InsertReply, Items, Keys, Lookup, Partition, Rows, RowsInserted};
use crate::proto::{
    BatchRequest, ContainsRequest, ContainsResponse, InsertManyRequest, InsertManyResponse,
    InsertRequest, InsertRowsRequest, Received, spread,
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
        let (filter, scope) = (lookup.filter.into(), lookup.keys.scope.into());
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

    async fn insert_own(self, part: InsertManyRequest) -> Result<InsertManyResponse, Error> {
        let (store, requests) =
            (self.service.store()?, Vec::from_iter(part.batches.iter().map(BatchRequest::from)));
        let inserts = requests.iter().map(BatchRequest::insert).collect::<Result<Vec<_>, _>>()?;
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
    for &Insert { filter, ref keys, event_time, .. } in inserts {
        let (filter, scope, (raw_items, ids)) = (filter.into(), keys.scope.into(), lists(keys)?);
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
        let send = |partition, part: InsertManyRequest| async move {
            if partition == own.index {
                return forwarder.insert_own(part).await;
            }
            forwarder.send_to(partition, INSERT_PATIENCE, part).await
        };
        spread::insert_many(batches, own.count, send).await
    }))
}
