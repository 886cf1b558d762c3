//! `AdminService` for a cluster with several partitions: each call goes to a server of each.
//!
//! Those check the caller's token themselves. A call that fails may have reached some partitions,
//! and the caller may repeat it. This server repeats only those that change nothing.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::join_all;
use prost::Message;
use tonic::codegen::BoxStream;
use tonic::{Code, Request, Response, Status, Streaming};

use super::sum::add_up;
use super::{peers, transfers};
use crate::client::Transport;
use crate::limits::{MERGE_SOURCES_MAX, NAME_BYTES_MAX};
use crate::proto::admin_service_client::AdminServiceClient;
use crate::proto::admin_service_server::AdminService;
use crate::proto::*;
use crate::server::App;
use crate::server::grpc::admin_service::{caller, page_size};
use crate::service::access::Caller;

/// Each partition gets a copy. A merge with all its sources is the largest.
const REQUEST_BYTES_MAX: usize = 2 * MERGE_SOURCES_MAX * NAME_BYTES_MAX;

pub(crate) struct Coordinator(pub(crate) Arc<App>);

type Reply<T> = Result<Response<T>, Status>;
pub(crate) type Admin = AdminServiceClient<Transport>;

/// Whether a call may go to a second server when the first does not answer.
#[derive(Clone, Copy)]
enum Delivery {
    Repeatable,
    Once,
}

/// Sends a copy of a request to each of some partitions, and gives all their results. The call is
/// sent once, unless it is marked `repeatable`.
macro_rules! ask {
    (@$delivery:ident, $self:ident, $caller:expr, $partitions:expr, $method:ident, $request:expr) => {
        $self.ask($caller, $partitions, Delivery::$delivery, $request, |mut admin, request| async move {
            admin.$method(request).await
        })
    };
    ($self:ident, repeatable $method:ident, $request:ident) => {
        ask!(@Repeatable, $self, &caller(&$request)?, 0..$self.partitions()?, $method, $request.get_ref())
    };
    ($self:ident, $method:ident, $request:ident) => {
        ask!($self, &caller(&$request)?, 0..$self.partitions()?, $method, $request.get_ref())
    };
    ($self:ident, $caller:expr, $partitions:expr, $method:ident, $request:expr) => {
        ask!(@Once, $self, $caller, $partitions, $method, $request)
    };
}

impl Coordinator {
    fn partitions(&self) -> Result<u32, Status> {
        self.0.with_store(|store| Ok(store.partition().count))
    }

    /// A failure does not cut the other calls short, so as many partitions as can take the change.
    async fn ask<In: Clone + Message, Out, Sent: Future<Output = Reply<Out>>>(
        &self,
        caller: &Caller,
        partitions: std::ops::Range<u32>,
        delivery: Delivery,
        request: &In,
        send: fn(Admin, In) -> Sent,
    ) -> Vec<Result<Out, Status>> {
        if request.encoded_len() > REQUEST_BYTES_MAX {
            let problem =
                format!("the request is over {REQUEST_BYTES_MAX} bytes, which no valid one is");
            return vec![Err(Status::invalid_argument(problem))];
        }
        let mut calls = Vec::new();
        for partition in partitions {
            let send = move |transport| send(Admin::new(transport), request.clone());
            calls.push(match delivery {
                Delivery::Repeatable => {
                    peers::call(&self.0, caller, partition, Duration::MAX, send).left_future()
                }
                Delivery::Once => peers::call_once(&self.0, caller, partition, send).right_future(),
            });
        }
        join_all(calls).await
    }
}

fn all<T>(results: Vec<Result<T, Status>>) -> Result<Vec<T>, Status> {
    results.into_iter().collect()
}

/// After a create or a drop that failed, only some partitions have the filter.
fn those_found<T>(results: Vec<Result<T, Status>>) -> Result<Vec<Option<T>>, Status> {
    let is_missing =
        |result: &Result<T, Status>| result.as_ref().is_err_and(|it| it.code() == Code::NotFound);
    let has_any = !results.iter().all(is_missing);
    results
        .into_iter()
        .map(|it| if has_any && is_missing(&it) { Ok(None) } else { it.map(Some) })
        .collect()
}

fn whole<T>(replies: Vec<T>, filter: fn(T) -> Option<FilterInfo>) -> Option<FilterInfo> {
    add_up(replies.into_iter().map(filter).collect())
}

#[tonic::async_trait]
impl AdminService for Coordinator {
    /// Partition 0 goes first: it settles which of two creates wins, and the seed.
    async fn create_filter(
        &self,
        request: Request<CreateFilterRequest>,
    ) -> Reply<CreateFilterResponse> {
        let (caller, mut request) = (caller(&request)?, request.into_inner());
        let mut replies = all(ask!(self, &caller, 0..1, create_filter, &request).await)?;
        let seed = replies.first().and_then(|reply| reply.filter.as_ref()?.spec.as_ref()?.seed);
        request.spec.iter_mut().for_each(|spec| spec.seed = seed);
        replies.extend(all(
            ask!(self, &caller, 1..self.partitions()?, create_filter, &request).await
        )?);
        let created = replies.first().is_some_and(|reply| reply.created);
        Ok(Response::new(CreateFilterResponse { filter: whole(replies, |it| it.filter), created }))
    }

    async fn get_filter(&self, request: Request<GetFilterRequest>) -> Reply<GetFilterResponse> {
        let replies = those_found(ask!(self, repeatable get_filter, request).await)?;
        Ok(Response::new(GetFilterResponse { filter: whole(replies, |it| it?.filter) }))
    }

    async fn list_filters(
        &self,
        request: Request<ListFiltersRequest>,
    ) -> Reply<ListFiltersResponse> {
        let (pages, size) = (
            all(ask!(self, repeatable list_filters, request).await)?,
            page_size(request.get_ref()),
        );
        let (count, mut by_name) = (pages.len(), BTreeMap::new());
        let has_more = pages.iter().any(|page| !page.next_page_token.is_empty());
        for (partition, page) in pages.into_iter().enumerate() {
            for info in page.filters {
                let shares = by_name.entry(info.name.clone()).or_insert_with(|| vec![None; count]);
                shares[partition] = Some(info);
            }
        }
        let has_more = has_more || by_name.len() > size;
        let filters: Vec<_> = by_name.into_values().take(size).filter_map(add_up).collect();
        let last = filters.last().filter(|_| has_more).map(|info| info.name.clone());
        Ok(Response::new(ListFiltersResponse {
            filters,
            next_page_token: last.unwrap_or_default(),
        }))
    }

    async fn update_filter(
        &self,
        request: Request<UpdateFilterRequest>,
    ) -> Reply<UpdateFilterResponse> {
        let replies = all(ask!(self, update_filter, request).await)?;
        Ok(Response::new(UpdateFilterResponse { filter: whole(replies, |it| it.filter) }))
    }

    async fn clear_filter(
        &self,
        request: Request<ClearFilterRequest>,
    ) -> Reply<ClearFilterResponse> {
        let replies = all(ask!(self, clear_filter, request).await)?;
        Ok(Response::new(ClearFilterResponse { filter: whole(replies, |it| it.filter) }))
    }

    /// Partition 0 goes first here too. Otherwise a create after a drop that failed could find the
    /// filter there, and pass off empty shares as the old ones.
    async fn drop_filter(&self, request: Request<DropFilterRequest>) -> Reply<DropFilterResponse> {
        let (caller, request) = (caller(&request)?, request.into_inner());
        let mut results = ask!(self, &caller, 0..1, drop_filter, &request).await;
        if results.iter().flat_map(|it| it.as_ref().err()).all(|it| it.code() == Code::NotFound) {
            results.extend(ask!(self, &caller, 1..self.partitions()?, drop_filter, &request).await);
        }
        those_found(results).map(|_| Response::new(DropFilterResponse {}))
    }

    type RebuildFilterStream = BoxStream<RebuildFilterResponse>;

    async fn rebuild_filter(
        &self,
        request: Request<Streaming<RebuildFilterRequest>>,
    ) -> Reply<Self::RebuildFilterStream> {
        super::rebuild::rebuild(&self.0, caller(&request)?, request.into_inner()).map(Response::new)
    }

    async fn cancel_rebuild(
        &self,
        request: Request<CancelRebuildRequest>,
    ) -> Reply<CancelRebuildResponse> {
        let cancelled =
            all(ask!(self, cancel_rebuild, request).await)?.iter().any(|it| it.cancelled);
        Ok(Response::new(CancelRebuildResponse { cancelled }))
    }

    type ExportFilterStream = BoxStream<ExportFilterResponse>;

    async fn export_filter(
        &self,
        request: Request<ExportFilterRequest>,
    ) -> Reply<Self::ExportFilterStream> {
        transfers::export(&self.0, caller(&request)?, request.into_inner()).map(Response::new)
    }

    async fn restore_filter(
        &self,
        request: Request<Streaming<RestoreFilterRequest>>,
    ) -> Reply<RestoreFilterResponse> {
        let replies = transfers::restore(&self.0, &caller(&request)?, request.into_inner()).await?;
        Ok(Response::new(RestoreFilterResponse { filter: whole(replies, |it| it.filter) }))
    }

    async fn merge_filters(
        &self,
        request: Request<MergeFiltersRequest>,
    ) -> Reply<MergeFiltersResponse> {
        let replies = all(ask!(self, merge_filters, request).await)?;
        Ok(Response::new(MergeFiltersResponse { filter: whole(replies, |it| it.filter) }))
    }

    async fn take_snapshot(
        &self,
        request: Request<TakeSnapshotRequest>,
    ) -> Reply<TakeSnapshotResponse> {
        let mut sum = TakeSnapshotResponse::default();
        for share in all(ask!(self, take_snapshot, request).await)? {
            sum.filters_written = sum.filters_written.max(share.filters_written);
            sum.bytes_written = sum.bytes_written.saturating_add(share.bytes_written);
        }
        Ok(Response::new(sum))
    }

    async fn get_topology(&self, _: Request<GetTopologyRequest>) -> Reply<GetTopologyResponse> {
        super::topology(&*self.0.store()?).map(Response::new)
    }
}
