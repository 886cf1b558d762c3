//! Inserts, in three steps: prepare, start and finish.
//!
//! A protocol can drop its request after the first step, since keys are far larger than their
//! hashes and the wait for the log may be long. It can start further inserts before the third, so
//! that many share one commit.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::task::JoinSet;

use super::{Caller, Error, ErrorKind, Forwarder, Role, Service, forward, own_keys};
use crate::limits::{BATCH_KEYS_MAX, BATCHES_MAX};
use crate::model::{Insert, InsertReply, Rows, RowsInserted};
use crate::store::{self, Batch, Pending, Store};

type Replies = Result<Vec<InsertReply>, Error>;

/// Inserts that have been checked, and have changed nothing yet.
pub(crate) enum Prepared {
    Own(Arc<Store>, Vec<Batch>),
    /// Some of their keys are of other partitions.
    Forwarded(BoxFuture<'static, Replies>),
}

/// Inserts that go on without being polled.
pub(crate) enum Started {
    Own(Vec<Pending>),
    /// The set has one task, and ends it when dropped.
    Forwarded(JoinSet<Replies>),
}

impl Service {
    pub(crate) async fn prepare_insert(
        self: &Arc<Self>,
        caller: &Caller,
        insert: Insert<'_>,
    ) -> Result<Prepared, Error> {
        let store = self.store_with(caller, [insert.filter]).await?;
        let batch = own_keys::prepare(&store, caller, &insert)?;
        self.route(store, caller, &[insert], vec![batch])
    }

    /// If one of them is wrong, none is inserted.
    pub(crate) async fn prepare_inserts(
        self: &Arc<Self>,
        caller: &Caller,
        inserts: &[Insert<'_>],
    ) -> Result<Prepared, Error> {
        check_batch_count(inserts.len())?;
        let keys: usize = inserts.iter().map(|insert| insert.keys.count).sum();
        if keys > BATCH_KEYS_MAX {
            let problem = format!("batches has {keys} items in all; the limit is {BATCH_KEYS_MAX}");
            return Err(ErrorKind::Invalid.with(problem));
        }
        let filters: Vec<_> = inserts.iter().map(|insert| insert.filter).collect();
        let store = self.store_with(caller, filters).await?;
        let batches = own_keys::prepare_all(&store, caller, inserts)?;
        self.route(store, caller, inserts, batches)
    }

    /// Inserts rows that each have a scope and a time, and waits until all are acknowledged.
    pub(crate) async fn insert_rows(
        &self,
        caller: &Caller,
        filter: &str,
        rows: Rows,
    ) -> Result<RowsInserted, Error> {
        caller.may(Role::Write, filter)?;
        let own = self.store_with(caller, [filter]).await?.partition();
        if own.count == 1 || rows.iter().all(|(scope, item, _)| own.owns(scope, item)) {
            own_keys::insert_rows(self, filter, rows).await
        } else {
            Forwarder { service: self, caller }.insert_rows(filter, rows).await
        }
    }

    /// The store, once it knows of `filters` if any replica does: one may just have been created.
    pub(super) async fn store_with<'a>(
        &self,
        caller: &Caller,
        filters: impl IntoIterator<Item = &'a str>,
    ) -> Result<Arc<Store>, Error> {
        let store = self.store()?;
        // Whether a filter exists must make no difference to a caller who may not use it.
        if filters.into_iter().any(|name| store.may_be_behind_on(name) && caller.sees(name)) {
            store.catch_up().await?;
        }
        Ok(store)
    }

    /// `batches` are the `inserts` as hashed here. Other partitions need the keys themselves.
    fn route(
        self: &Arc<Self>,
        store: Arc<Store>,
        caller: &Caller,
        inserts: &[Insert<'_>],
        batches: Vec<Batch>,
    ) -> Result<Prepared, Error> {
        if inserts.iter().all(|insert| insert.keys.are_all_in(store.partition())) {
            return Ok(Prepared::Own(store, batches));
        }
        forward::keys::insert(Arc::clone(self), caller.clone(), inserts).map(Prepared::Forwarded)
    }
}

/// A protocol may ask this early, to spare decoding batches that would be refused.
pub(crate) fn check_batch_count(count: usize) -> Result<(), Error> {
    check_count("batches", count, BATCHES_MAX)
}

/// Fails if the request's `list` has more than `most` entries.
pub(super) fn check_count(list: &str, count: usize, most: usize) -> Result<(), Error> {
    if count > most {
        let problem = format!("{list} has {count} entries; the limit is {most}");
        return Err(ErrorKind::Invalid.with(problem));
    }
    Ok(())
}

impl Prepared {
    /// Queues the inserts in the log, or sends them on. It waits only for room to do so.
    pub(crate) async fn start(self) -> Result<Started, Error> {
        Ok(match self {
            Self::Own(store, batches) => Started::Own(own_keys::start(&store, batches).await?),
            Self::Forwarded(calls) => Started::Forwarded(JoinSet::from_iter([calls])),
        })
    }
}

impl Started {
    /// Waits until all are acknowledged, and gives a reply for each.
    pub(crate) async fn finish(self, service: &Service) -> Replies {
        match self {
            Self::Own(queued) => own_keys::finish(service, queued).await,
            Self::Forwarded(mut task) => match task.join_next().await {
                Some(Ok(replies)) => replies,
                _ => Err(store::Error::Closed.into()),
            },
        }
    }

    /// The same for what [`Service::prepare_insert`] has prepared.
    pub(crate) async fn finish_one(self, service: &Service) -> Result<InsertReply, Error> {
        let reply = self.finish(service).await?.pop();
        reply.ok_or_else(|| ErrorKind::Internal.with("the insert has no reply"))
    }
}
