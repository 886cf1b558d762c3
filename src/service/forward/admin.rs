//! Administrative calls in a cluster with several partitions: each goes to a server of each.
//!
//! Those servers check the caller's token themselves. A call that fails may have reached some
//! partitions, and the caller may repeat it. This server repeats only calls that change nothing.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::join_all;

use super::Forwarder;
use super::sum::add_up;
use crate::client::unary::Unary;
use crate::filter::{Attributes, MergeOp, Spec};
use crate::limits::{MERGE_SOURCES_MAX, NAME_BYTES_MAX};
use crate::model::{
    Created, FilterInfo, LayerPart, Page, SetExpiry, SnapshotReport, Update, partition_of,
};
use crate::proto::{
    self, CancelRebuildRequest, ClearFilterRequest, CreateFilterRequest, DropFilterRequest,
    GetFilterRequest, ListFiltersRequest, LoadLayersRequest, LoadLayersResponse,
    MergeFiltersRequest, Received, RenameFilterRequest, ReserveFilterRequest,
    ReserveFilterResponse, SetExpiryRequest, TakeSnapshotRequest, UpdateFilterRequest,
    duration_to_wire,
};
use crate::service::{Error, ErrorKind};
use Delivery::{Once, Repeatable};

/// Each partition gets a copy. A merge with all its sources is the largest.
const REQUEST_BYTES_MAX: usize = 2 * MERGE_SOURCES_MAX * NAME_BYTES_MAX;

/// Whether a call may go to a second server when the first does not answer.
#[derive(Clone, Copy)]
enum Delivery {
    Repeatable,
    Once,
}

impl Forwarder<'_> {
    /// Sends a request to each of some partitions, and gives all their results. A failure does not cut
    /// the other calls short, so as many partitions as can take the change.
    async fn ask<R: Unary>(
        self,
        delivery: Delivery,
        request: &R,
        partitions: Range<u32>,
    ) -> Vec<Result<R::Reply, Error>> {
        let request = Bytes::from(request.encode_to_vec());
        if request.len() > REQUEST_BYTES_MAX {
            let problem =
                format!("the request is over {REQUEST_BYTES_MAX} bytes, which no valid one is");
            return vec![Err(ErrorKind::Invalid.with(problem))];
        }
        let send = |partition| match delivery {
            Repeatable => self.call(partition, Duration::MAX, R::PATH, request.clone()).boxed(),
            Once => self.call_once(partition, R::PATH, request.clone()).boxed(),
        };
        let replies = join_all(partitions.map(send)).await;
        replies.into_iter().map(|reply| Ok(Received::from_bytes(reply?)?)).collect()
    }

    /// Sends a change to all partitions. It fails if any of them does.
    async fn change<R: Unary>(self, request: R) -> Result<Vec<R::Reply>, Error> {
        all(self.ask(Once, &request, 0..self.count()?).await)
    }

    fn count(self) -> Result<u32, Error> {
        self.service.with_store(|store| Ok(store.partition().count))
    }

    /// Partition 0 goes first: it settles which of two creates wins, and the seed.
    pub(crate) async fn create(
        self,
        name: String,
        spec: &Spec,
        attributes: Attributes,
    ) -> Result<Created, Error> {
        let attributes = Some(attributes).filter(|it| !it.is_default()).map(Into::into);
        let mut request = ReserveFilterRequest { name, spec: Some(spec.into()), attributes };
        let mut replies = self.create_in(request.clone(), 0..1).await?;
        let seed = replies.first().and_then(|reply| reply.filter.as_ref()?.spec.as_ref()?.seed);
        request.spec.iter_mut().for_each(|spec| spec.seed = seed);
        replies.extend(self.create_in(request, 1..self.count()?).await?);
        let is_new = replies.first().is_some_and(|reply| reply.created);
        Ok(Created { info: add_up(replies.into_iter().map(|reply| reply.filter))?, is_new })
    }

    /// Without attributes it makes the call that servers of an earlier release know too.
    async fn create_in(
        self,
        request: ReserveFilterRequest,
        partitions: Range<u32>,
    ) -> Result<Vec<ReserveFilterResponse>, Error> {
        if request.attributes.is_some() {
            return all(self.ask(Once, &request, partitions).await);
        }
        let request = CreateFilterRequest { name: request.name, spec: request.spec };
        let replies = all(self.ask(Once, &request, partitions).await)?.into_iter();
        Ok(replies
            .map(|it| ReserveFilterResponse { filter: it.filter, created: it.created })
            .collect())
    }

    pub(crate) async fn info(self, name: String) -> Result<FilterInfo, Error> {
        let request = GetFilterRequest { name };
        let replies = those_found(self.ask(Repeatable, &request, 0..self.count()?).await)?;
        add_up(replies.into_iter().map(|reply| reply?.filter))
    }

    pub(crate) async fn list(self, page_token: String, size: usize) -> Result<Page, Error> {
        let request = ListFiltersRequest { page_token, page_size: size as u32 };
        let pages = all(self.ask(Repeatable, &request, 0..self.count()?).await)?;
        let (count, mut by_name) = (pages.len(), BTreeMap::new());
        let has_more = pages.iter().any(|page| !page.next_page_token.is_empty());
        for (partition, page) in pages.into_iter().enumerate() {
            for info in page.filters {
                let parts = by_name.entry(info.name.clone()).or_insert_with(|| vec![None; count]);
                parts[partition] = Some(info);
            }
        }
        let has_more = has_more || by_name.len() > size;
        let filters = all(by_name.into_values().take(size).map(add_up).collect())?;
        let last = filters.last().filter(|_| has_more).map(|info| info.name.clone());
        Ok(Page { filters, next_token: last.unwrap_or_default() })
    }

    pub(crate) async fn update(
        self,
        name: String,
        Update { retention, no_grow, shards }: Update,
    ) -> Result<FilterInfo, Error> {
        let retention = retention.map(duration_to_wire);
        let request = UpdateFilterRequest { name, retention, no_grow, shards };
        let replies = self.change(request).await?;
        add_up(replies.into_iter().map(|reply| reply.filter))
    }

    pub(crate) async fn clear(self, name: String) -> Result<FilterInfo, Error> {
        let replies = self.change(ClearFilterRequest { name }).await?;
        add_up(replies.into_iter().map(|reply| reply.filter))
    }

    /// Partition 0 goes first here too. Otherwise a create after a drop that failed could find the
    /// filter there, and pass off the other partitions' new, empty parts as the old ones.
    pub(crate) async fn drop_filter(self, name: String) -> Result<(), Error> {
        let request = DropFilterRequest { name };
        let mut results = self.ask(Once, &request, 0..1).await;
        if results.iter().all(|result| result.is_ok() || is_missing(result)) {
            results.extend(self.ask(Once, &request, 1..self.count()?).await);
        }
        those_found(results).map(drop)
    }

    /// Partition 0 goes first, as in a drop, and settles which of two changes wins.
    ///
    /// Parts of two filters under one name would answer "absent" for keys of both. Seeds tell the
    /// parts apart: a partition may lack the filter only if an earlier try has renamed its part.
    pub(crate) async fn rename(
        self,
        name: String,
        new_name: String,
        key: Option<Arc<[u8]>>,
    ) -> Result<(), Error> {
        let sources = those_found(self.seeds(&name).await)?;
        let seed = sources.iter().flatten().next().copied();
        let are_renamed = async || {
            let targets = those_found(self.seeds(&new_name).await);
            let targets = if is_missing(&targets) { vec![None; sources.len()] } else { targets? };
            let pairs = sources.iter().zip(targets);
            Ok::<Vec<_>, Error>(pairs.map(|(source, target)| source.or(seed) == target).collect())
        };
        let renamed = are_renamed().await?;
        if let Some(partition) =
            (0..sources.len()).find(|&it| sources[it].is_none() && !renamed[it])
        {
            let problem = format!("partition {partition} lacks its part of the filter {name:?}");
            return Err(ErrorKind::Unavailable.with(problem));
        }

        let new_key = key.map(|key| key.to_vec());
        let request = RenameFilterRequest { name, new_name: new_name.clone(), new_key };
        let rename_in = async |partition: u32| match sources[partition as usize] {
            Some(_) => all(self.ask(Once, &request, partition..partition + 1).await).map(drop),
            None => Ok(()),
        };
        rename_in(0).await?;
        let results = join_all((1..sources.len() as u32).map(rename_in)).await;
        all(results.into_iter().filter(|result| !is_missing(result)).collect())?;

        let renamed = are_renamed().await?;
        let strays = Vec::from_iter((0..).zip(&renamed).filter(|&(_, it)| *it != renamed[0]));
        if strays.is_empty() {
            return Ok(());
        }
        // With a part missing, the filter gives errors.
        let request = DropFilterRequest { name: new_name.clone() };
        for (partition, _) in strays {
            self.ask(Once, &request, partition..partition + 1).await;
        }
        Err(ErrorKind::Aborted.with(format!(
            "another call dropped or replaced the filter during the rename, so {new_name:?} is not \
             whole: drop it"
        )))
    }

    /// The seed of each partition's part of a filter.
    async fn seeds(self, name: &str) -> Vec<Result<Option<u64>, Error>> {
        let replies = match self.count() {
            Ok(count) => {
                self.ask(Repeatable, &GetFilterRequest { name: name.into() }, 0..count).await
            }
            Err(error) => vec![Err(error)],
        };
        replies.into_iter().map(|reply| reply.map(|it| it.filter?.spec?.seed)).collect()
    }

    pub(crate) async fn set_expiry(self, call: SetExpiry) -> Result<bool, Error> {
        let partitions = self.partitions_of(&call.scope)?;
        let replies = all(self.ask(Once, &SetExpiryRequest::from(call), partitions).await)?;
        Ok(replies.iter().any(|reply| reply.applied))
    }

    pub(crate) async fn load_layers(
        self,
        filter: &str,
        parts: Vec<LayerPart>,
    ) -> Result<u64, Error> {
        let mut by_partition = BTreeMap::<_, Vec<_>>::new();
        for part in parts {
            for partition in self.partitions_of(&part.scope)? {
                by_partition.entry(partition).or_default().push(part.clone());
            }
        }
        let send = async |(partition, parts)| {
            let request = LoadLayersRequest::new(filter, parts).into_bytes();
            let reply = self.call_once(partition, LoadLayersRequest::PATH, request).await?;
            Ok(LoadLayersResponse::from_bytes(reply)?.revived)
        };
        let revived = all(join_all(by_partition.into_iter().map(send)).await)?;
        Ok(revived.into_iter().fold(0, u64::saturating_add))
    }

    /// Keys without a scope are spread over all partitions, so each needs their layers.
    fn partitions_of(self, scope: &[u8]) -> Result<Range<u32>, Error> {
        let (count, own) = self.count().map(|count| (count, partition_of(scope, b"", count)))?;
        Ok(if scope.is_empty() { 0..count } else { own..own + 1 })
    }

    pub(crate) async fn merge(
        self,
        destination: String,
        op: MergeOp,
        sources: Vec<String>,
    ) -> Result<FilterInfo, Error> {
        let request =
            MergeFiltersRequest { destination, sources, op: proto::MergeOp::from(op).into() };
        let replies = self.change(request).await?;
        add_up(replies.into_iter().map(|reply| reply.filter))
    }

    pub(crate) async fn cancel_rebuild(self, name: String) -> Result<bool, Error> {
        let replies = self.change(CancelRebuildRequest { name }).await?;
        Ok(replies.iter().any(|reply| reply.cancelled))
    }

    pub(crate) async fn snapshot(self) -> Result<SnapshotReport, Error> {
        let mut sum = SnapshotReport { filters_written: 0, filters_unchanged: 0, bytes_written: 0 };
        for reply in self.change(TakeSnapshotRequest {}).await? {
            sum.filters_written = sum.filters_written.max(reply.filters_written);
            sum.bytes_written = sum.bytes_written.saturating_add(reply.bytes_written);
        }
        Ok(sum)
    }
}

fn all<T>(results: Vec<Result<T, Error>>) -> Result<Vec<T>, Error> {
    results.into_iter().collect()
}

fn is_missing<T>(result: &Result<T, Error>) -> bool {
    result.as_ref().is_err_and(|error| error.kind == ErrorKind::NotFound)
}

/// After a create or a drop that failed, only some partitions have the filter. The others give
/// `None`. It is not found only if none has it.
fn those_found<T>(results: Vec<Result<T, Error>>) -> Result<Vec<Option<T>>, Error> {
    let has_any = !results.iter().all(is_missing);
    let found = |result| if has_any && is_missing(&result) { Ok(None) } else { result.map(Some) };
    results.into_iter().map(found).collect()
}
