//! `bloomgate.v1.AdminService`.

use std::iter::successors;
use std::sync::Arc;

use tonic::codegen::BoxStream;
use tonic::{Request, Response, Status, Streaming};

use crate::filter::{self, MergeOp};
use crate::limits::PAGE_SIZE_MAX;
use crate::proto::admin_service_server::AdminService;
use crate::proto::{
    self, CancelRebuildRequest, CancelRebuildResponse, ClearFilterRequest, ClearFilterResponse,
    CreateFilterRequest, CreateFilterResponse, DropFilterRequest, DropFilterResponse,
    ExportFilterRequest, ExportFilterResponse, GetFilterRequest, GetFilterResponse,
    GetTopologyRequest, GetTopologyResponse, ListFiltersRequest, ListFiltersResponse,
    MergeFiltersRequest, MergeFiltersResponse, RebuildFilterRequest, RebuildFilterResponse,
    RestoreFilterRequest, RestoreFilterResponse, TakeSnapshotRequest, TakeSnapshotResponse,
    UpdateFilterRequest, UpdateFilterResponse, duration_from_wire,
};
use crate::server::App;
use crate::service::access::Caller;
use crate::service::describe::describe;
use crate::service::{forward, rebuild, transfer};
use crate::store::{Changes, Checkpoint, Entry, Error, Store, check_name};

const PAGE_SIZE_DEFAULT: usize = 100;

pub(crate) struct Admin(pub(crate) Arc<App>);

type Reply<T> = Result<Response<T>, Status>;

impl Admin {
    /// Runs a call off the request threads, where it may block and cannot be cancelled halfway.
    async fn run<In: Send + 'static, Out: Send + 'static>(
        &self,
        request: Request<In>,
        call: impl FnOnce(&Store, In) -> Result<Out, Error> + Send + 'static,
    ) -> Reply<Out> {
        let permit = Arc::clone(&self.0.admin_calls).acquire_owned().await;
        let store = self.0.store()?;
        let task = tokio::task::spawn_blocking(move || {
            let _permit = permit;
            call(&store, request.into_inner())
        });
        Ok(Response::new(task.await.map_err(|error| Status::internal(error.to_string()))??))
    }
}

#[tonic::async_trait]
impl AdminService for Admin {
    async fn create_filter(
        &self,
        request: Request<CreateFilterRequest>,
    ) -> Reply<CreateFilterResponse> {
        caller(&request)?.may_use(&request.get_ref().name)?;
        self.run(request, |store, CreateFilterRequest { name, spec }| {
            let missing =
                || filter::Error::invalid("spec", "is missing; it must give at least a capacity");
            let (entry, created) = store.create(&name, &spec.ok_or_else(missing)?.into_spec()?)?;
            Ok(CreateFilterResponse { filter: Some(describe(store, &name, &entry)), created })
        })
        .await
    }

    async fn get_filter(&self, request: Request<GetFilterRequest>) -> Reply<GetFilterResponse> {
        caller(&request)?.may_use(&request.get_ref().name)?;
        self.0.store()?.catch_up().await?;
        self.run(request, |store, GetFilterRequest { name }| {
            Ok(GetFilterResponse {
                filter: Some(describe(store, &name, &store.catalog().entry(&name)?)),
            })
        })
        .await
    }

    async fn list_filters(
        &self,
        request: Request<ListFiltersRequest>,
    ) -> Reply<ListFiltersResponse> {
        let caller = caller(&request)?;
        self.0.store()?.catch_up().await?;
        self.run(request, move |store, request| list(store, &caller, request)).await
    }

    async fn update_filter(
        &self,
        request: Request<UpdateFilterRequest>,
    ) -> Reply<UpdateFilterResponse> {
        caller(&request)?.may_use(&request.get_ref().name)?;
        self.run(request, |store, UpdateFilterRequest { name, retention, no_grow, shards }| {
            let changes =
                Changes { retention: duration_from_wire("retention", retention)?, no_grow, shards };
            Ok(UpdateFilterResponse {
                filter: Some(describe(store, &name, &store.update(&name, changes)?)),
            })
        })
        .await
    }

    async fn clear_filter(
        &self,
        request: Request<ClearFilterRequest>,
    ) -> Reply<ClearFilterResponse> {
        caller(&request)?.may_use(&request.get_ref().name)?;
        self.run(request, |store, ClearFilterRequest { name }| {
            Ok(ClearFilterResponse { filter: Some(describe(store, &name, &store.clear(&name)?)) })
        })
        .await
    }

    async fn drop_filter(&self, request: Request<DropFilterRequest>) -> Reply<DropFilterResponse> {
        caller(&request)?.may_use(&request.get_ref().name)?;
        self.run(request, |store, DropFilterRequest { name }| {
            store.drop_filter(&name).map(|()| DropFilterResponse {})
        })
        .await
    }

    type RebuildFilterStream = BoxStream<RebuildFilterResponse>;

    async fn rebuild_filter(
        &self,
        request: Request<Streaming<RebuildFilterRequest>>,
    ) -> Reply<Self::RebuildFilterStream> {
        rebuild::rebuild(&self.0, caller(&request)?, request.into_inner()).map(Response::new)
    }

    async fn cancel_rebuild(
        &self,
        request: Request<CancelRebuildRequest>,
    ) -> Reply<CancelRebuildResponse> {
        caller(&request)?.may_use(&request.get_ref().name)?;
        self.run(request, |store, CancelRebuildRequest { name }| {
            Ok(CancelRebuildResponse { cancelled: store.cancel_rebuild(&name)? })
        })
        .await
    }

    type ExportFilterStream = BoxStream<ExportFilterResponse>;

    async fn export_filter(
        &self,
        request: Request<ExportFilterRequest>,
    ) -> Reply<Self::ExportFilterStream> {
        caller(&request)?.may_use(&request.get_ref().name)?;
        self.0.store()?.catch_up().await?;
        transfer::export(&self.0, &request.get_ref().name).map(Response::new)
    }

    async fn restore_filter(
        &self,
        request: Request<Streaming<RestoreFilterRequest>>,
    ) -> Reply<RestoreFilterResponse> {
        let filter = transfer::restore(&self.0, caller(&request)?, request.into_inner()).await?;
        Ok(Response::new(RestoreFilterResponse { filter: Some(filter) }))
    }

    async fn merge_filters(
        &self,
        request: Request<MergeFiltersRequest>,
    ) -> Reply<MergeFiltersResponse> {
        let (caller, merge) = (caller(&request)?, request.get_ref());
        merge
            .sources
            .iter()
            .chain([&merge.destination])
            .try_for_each(|name| caller.may_use(name))?;
        self.run(request, |store, MergeFiltersRequest { destination, sources, op }| {
            let op = match proto::MergeOp::try_from(op) {
                Ok(proto::MergeOp::Union) => MergeOp::Union,
                Ok(proto::MergeOp::Intersection) => MergeOp::Intersection,
                _ => {
                    let problem =
                        format!("is {op}; it must be MERGE_OP_UNION or MERGE_OP_INTERSECTION");
                    return Err(filter::Error::invalid("op", problem).into());
                }
            };
            let entry = store.merge(&destination, op, &sources)?;
            Ok(MergeFiltersResponse { filter: Some(describe(store, &destination, &entry)) })
        })
        .await
    }

    async fn take_snapshot(
        &self,
        request: Request<TakeSnapshotRequest>,
    ) -> Reply<TakeSnapshotResponse> {
        caller(&request)?.may_use_all()?;
        self.run(request, |store, _| {
            let Checkpoint { filters_written, filters_unchanged, bytes_written } =
                store.checkpoint()?;
            Ok(TakeSnapshotResponse { filters_written, filters_unchanged, bytes_written })
        })
        .await
    }

    async fn get_topology(&self, _: Request<GetTopologyRequest>) -> Reply<GetTopologyResponse> {
        forward::topology(&*self.0.store()?).map(Response::new)
    }
}

pub(crate) fn caller<T>(request: &Request<T>) -> Result<Caller, Status> {
    request.extensions().get().cloned().ok_or_else(|| Status::internal("the call has no caller"))
}

pub(crate) fn page_size(request: &ListFiltersRequest) -> usize {
    match request.page_size {
        0 => PAGE_SIZE_DEFAULT,
        size => PAGE_SIZE_MAX.min(size as usize),
    }
}

/// A page's token is the last name on it.
fn list(
    store: &Store,
    caller: &Caller,
    request: ListFiltersRequest,
) -> Result<ListFiltersResponse, Error> {
    if !request.page_token.is_empty() && check_name(&request.page_token).is_err() {
        return Err(
            filter::Error::invalid("page_token", "is not a token that a listing returned").into()
        );
    }
    let size = page_size(&request);
    let pages = successors(Some(store.catalog().page(&request.page_token, size + 1)), |page| {
        page.last().map(|(last, _)| store.catalog().page(last, size + 1))
    });
    let page: Vec<_> =
        pages.flatten().filter(|(name, _)| caller.sees(name)).take(size + 1).collect();
    let next_page_token =
        if page.len() > size { page[size - 1].0.to_string() } else { String::new() };
    let summary = |(name, entry): &(Arc<str>, Entry)| {
        let mut info = describe(store, name, entry);
        info.stats.iter_mut().for_each(|stats| stats.segments = Vec::new());
        info
    };
    Ok(ListFiltersResponse {
        filters: page.iter().take(size).map(summary).collect(),
        next_page_token,
    })
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use parking_lot::RwLock;

    use super::*;
    use crate::filter::MemoryBudget;
    use crate::limits::ADMIN_CALLS_MAX;

    #[test]
    fn calls_past_the_limit_wait_without_a_thread_even_if_those_before_are_cancelled() {
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let admin = Admin(Arc::new(runtime.block_on(App::new()).unwrap()));
        runtime.block_on(admin.0.open(Arc::new(Store::in_memory(MemoryBudget::unlimited()))));

        let (gate, _context) = (Arc::new(RwLock::new(0)), runtime.enter());
        let closed = gate.write();
        for _ in 0..2 * ADMIN_CALLS_MAX {
            let call = admin.run(Request::new(Arc::clone(&gate)), |_, gate| Ok(*gate.read()));
            assert!(call.now_or_never().is_none());
        }
        // Only the calls that were given a thread still hold the gate.
        assert_eq!(Arc::strong_count(&gate) - 1, ADMIN_CALLS_MAX);
        drop(closed);
    }
}
