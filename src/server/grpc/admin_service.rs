//! `bloomgate.v1.AdminService`: its messages to the service's types, and back.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt};
use tonic::codegen::BoxStream;
use tonic::{Request, Response, Status, Streaming};

use crate::filter::{self, MergeOp};
use crate::model::{
    Created, ExportPart, Page, RebuildEvent, RebuildStep, RestorePart, RowCounts, SnapshotReport,
    Update,
};
use crate::proto::admin_service_server::AdminService;
use crate::proto::rebuild_filter_request::Step;
use crate::proto::rebuild_filter_response::Event;
use crate::proto::{self, *};
use crate::service::{Caller, Error, Service};

pub(super) struct Admin(pub(super) Arc<Service>);

type Reply<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl AdminService for Admin {
    async fn create_filter(
        &self,
        request: Request<CreateFilterRequest>,
    ) -> Reply<CreateFilterResponse> {
        let request = request.map(|CreateFilterRequest { name, spec }| ReserveFilterRequest {
            name,
            spec,
            attributes: None,
        });
        let ReserveFilterResponse { filter, created } =
            self.reserve_filter(request).await?.into_inner();
        Ok(CreateFilterResponse { filter, created }.into())
    }

    async fn reserve_filter(
        &self,
        request: Request<ReserveFilterRequest>,
    ) -> Reply<ReserveFilterResponse> {
        let (caller, ReserveFilterRequest { name, spec, attributes }) = open(request)?;
        let attributes = attributes
            .unwrap_or_default()
            .into_attributes()
            .map_err(|it| caller.malformed(&name, it))?;
        let missing =
            || filter::Error::invalid("spec", "is missing; it must give at least a capacity");
        let spec = spec.ok_or_else(missing).and_then(FilterSpec::into_spec);
        let spec = spec.map_err(|problem| caller.malformed(&name, problem))?;
        let Created { info, is_new } = self.0.create(&caller, name, spec, attributes).await?;
        Ok(ReserveFilterResponse { filter: Some(info.into()), created: is_new }.into())
    }

    async fn rename_filter(
        &self,
        request: Request<RenameFilterRequest>,
    ) -> Reply<RenameFilterResponse> {
        let (caller, RenameFilterRequest { name, new_name, new_key }) = open(request)?;
        self.0.rename(&caller, name, new_name, new_key.map(Into::into)).await?;
        Ok(RenameFilterResponse {}.into())
    }

    async fn set_expiry(&self, request: Request<SetExpiryRequest>) -> Reply<SetExpiryResponse> {
        let (caller, request) = open(request)?;
        let filter = request.filter.clone();
        let call = request.into_call().map_err(|problem| caller.malformed(&filter, problem))?;
        Ok(SetExpiryResponse { applied: self.0.set_expiry(&caller, call).await? }.into())
    }

    async fn load_layers(&self, request: Request<LoadLayersRequest>) -> Reply<LoadLayersResponse> {
        let (caller, LoadLayersRequest { filter, parts }) = open(request)?;
        let parts = parts.into_iter().map(LayerPart::into_part).collect::<Result<_, _>>();
        let parts = parts.map_err(|problem| caller.malformed(&filter, problem))?;
        Ok(LoadLayersResponse { revived: self.0.load_layers(&caller, filter, parts).await? }.into())
    }

    async fn get_filter(&self, request: Request<GetFilterRequest>) -> Reply<GetFilterResponse> {
        let (caller, GetFilterRequest { name }) = open(request)?;
        Ok(GetFilterResponse { filter: Some(self.0.info(&caller, name).await?.into()) }.into())
    }

    async fn list_filters(
        &self,
        request: Request<ListFiltersRequest>,
    ) -> Reply<ListFiltersResponse> {
        let (caller, ListFiltersRequest { page_token, page_size }) = open(request)?;
        let Page { filters, next_token } =
            self.0.list(&caller, page_token, page_size as usize).await?;
        let filters = filters.into_iter().map(Into::into).collect();
        Ok(ListFiltersResponse { filters, next_page_token: next_token }.into())
    }

    async fn update_filter(
        &self,
        request: Request<UpdateFilterRequest>,
    ) -> Reply<UpdateFilterResponse> {
        let (caller, UpdateFilterRequest { name, retention, no_grow, shards }) = open(request)?;
        let retention =
            duration_from_wire("retention", retention).map_err(|it| caller.malformed(&name, it))?;
        let info = self.0.update(&caller, name, Update { retention, no_grow, shards }).await?;
        Ok(UpdateFilterResponse { filter: Some(info.into()) }.into())
    }

    async fn clear_filter(
        &self,
        request: Request<ClearFilterRequest>,
    ) -> Reply<ClearFilterResponse> {
        let (caller, ClearFilterRequest { name }) = open(request)?;
        Ok(ClearFilterResponse { filter: Some(self.0.clear(&caller, name).await?.into()) }.into())
    }

    async fn drop_filter(&self, request: Request<DropFilterRequest>) -> Reply<DropFilterResponse> {
        let (caller, DropFilterRequest { name }) = open(request)?;
        self.0.drop_filter(&caller, name).await?;
        Ok(DropFilterResponse {}.into())
    }

    type RebuildFilterStream = BoxStream<RebuildFilterResponse>;

    async fn rebuild_filter(
        &self,
        request: Request<Streaming<RebuildFilterRequest>>,
    ) -> Reply<Self::RebuildFilterStream> {
        let (caller, requests) = open(request)?;
        let sender = caller.clone();
        let steps = requests.map(move |request| decode_step(&sender, request?)).boxed();
        let events = self.0.rebuild(caller, steps)?;
        Ok(events.map_ok(encode_event).err_into().boxed().into())
    }

    async fn cancel_rebuild(
        &self,
        request: Request<CancelRebuildRequest>,
    ) -> Reply<CancelRebuildResponse> {
        let (caller, CancelRebuildRequest { name }) = open(request)?;
        Ok(CancelRebuildResponse { cancelled: self.0.cancel_rebuild(&caller, name).await? }.into())
    }

    type ExportFilterStream = BoxStream<ExportFilterResponse>;

    async fn export_filter(
        &self,
        request: Request<ExportFilterRequest>,
    ) -> Reply<Self::ExportFilterStream> {
        let (caller, ExportFilterRequest { name }) = open(request)?;
        let encode =
            |ExportPart { chunk, total_bytes }| ExportFilterResponse { chunk, total_bytes };
        Ok(self.0.export(caller, name).await?.map_ok(encode).err_into().boxed().into())
    }

    async fn restore_filter(
        &self,
        request: Request<Streaming<RestoreFilterRequest>>,
    ) -> Reply<RestoreFilterResponse> {
        let (caller, requests) = open(request)?;
        let decode =
            |RestoreFilterRequest { name, replace, chunk }| RestorePart { name, replace, chunk };
        let info = self.0.restore(caller, requests.map_ok(decode).err_into().boxed()).await?;
        Ok(RestoreFilterResponse { filter: Some(info.into()) }.into())
    }

    async fn merge_filters(
        &self,
        request: Request<MergeFiltersRequest>,
    ) -> Reply<MergeFiltersResponse> {
        let (caller, MergeFiltersRequest { destination, sources, op }) = open(request)?;
        let op = match proto::MergeOp::try_from(op) {
            Ok(proto::MergeOp::Union) => MergeOp::Union,
            Ok(proto::MergeOp::Intersection) => MergeOp::Intersection,
            _ => {
                let problem =
                    format!("is {op}; it must be MERGE_OP_UNION or MERGE_OP_INTERSECTION");
                let problem = filter::Error::invalid("op", problem);
                return Err(caller.malformed(&destination, problem).into());
            }
        };
        let info = self.0.merge(&caller, destination, op, sources).await?;
        Ok(MergeFiltersResponse { filter: Some(info.into()) }.into())
    }

    async fn take_snapshot(
        &self,
        request: Request<TakeSnapshotRequest>,
    ) -> Reply<TakeSnapshotResponse> {
        let SnapshotReport { filters_written, filters_unchanged, bytes_written } =
            self.0.snapshot(&open(request)?.0).await?;
        Ok(TakeSnapshotResponse { filters_written, filters_unchanged, bytes_written }.into())
    }

    async fn get_topology(
        &self,
        request: Request<GetTopologyRequest>,
    ) -> Reply<GetTopologyResponse> {
        let topology = self.0.topology(&open(request)?.0)?;
        let partitions = topology.partitions.iter().map(|addresses| Partition {
            addresses: addresses.iter().map(ToString::to_string).collect(),
        });
        Ok(Response::new(GetTopologyResponse {
            cluster: topology.cluster,
            partitions: partitions.collect(),
            partition: topology.partition,
            address: topology.address,
        }))
    }
}

/// The caller that the router has attached to a request, and the request's message.
fn open<T>(mut request: Request<T>) -> Result<(Caller, T), Status> {
    let caller = request.extensions_mut().remove();
    Ok((caller.ok_or_else(|| Status::internal("the call has no caller"))?, request.into_inner()))
}

fn decode_step(caller: &Caller, request: RebuildFilterRequest) -> Result<RebuildStep, Error> {
    let counts = |RebuildCommit { rows, rows_elsewhere }| RowCounts { rows, rows_elsewhere };
    Ok(match request.step {
        Some(Step::Begin(begin)) => {
            let options = begin.options().map_err(|it| caller.malformed(&begin.name, it))?;
            RebuildStep::Begin { name: begin.name, options }
        }
        Some(Step::Rows(rows)) => RebuildStep::Rows(rows.into_rows()?),
        Some(Step::Check(end)) => RebuildStep::Check(counts(end)),
        Some(Step::Commit(end)) => RebuildStep::Commit(counts(end)),
        None => RebuildStep::Unknown,
    })
}

fn encode_event(event: RebuildEvent) -> RebuildFilterResponse {
    let event = match event {
        RebuildEvent::Begun { last_insert } => {
            Event::Begun(RebuildBegun { last_insert: last_insert.map(Into::into) })
        }
        RebuildEvent::Checked => Event::Checked(RebuildChecked {}),
        RebuildEvent::Done(rebuilt) => Event::Done((*rebuilt).into()),
    };
    RebuildFilterResponse { event: Some(event) }
}
