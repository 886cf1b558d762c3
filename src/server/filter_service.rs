//! `bloomgate.v1.FilterService`.

use std::sync::Arc;

use tonic::codegen::BoxStream;
use tonic::{Request, Response, Status, Streaming};

use super::{App, batch, streams};
use crate::limits::{BATCH_KEYS_MAX, BATCHES_MAX};
use crate::proto::filter_service_server::FilterService;
use crate::proto::{
    ContainsRequest, ContainsResponse, ContainsStreamRequest, ContainsStreamResponse,
    InsertManyRequest, InsertManyResponse, InsertRequest, InsertResponse, InsertStreamRequest,
    InsertStreamResponse,
};
use crate::store::{Batch, Store};

pub(super) struct Filters(pub(super) Arc<App>);

#[tonic::async_trait]
impl FilterService for Filters {
    async fn contains(
        &self,
        request: Request<ContainsRequest>,
    ) -> Result<Response<ContainsResponse>, Status> {
        let maybe_present = batch::contains(&self.0, request.get_ref())?;
        Ok(Response::new(ContainsResponse { maybe_present }))
    }

    async fn insert(
        &self,
        request: Request<InsertRequest>,
    ) -> Result<Response<InsertResponse>, Status> {
        let pending = batch::start_insert(&self.0, request.into_inner()).await?;
        batch::finish_insert(&self.0, pending).await.map(Response::new)
    }

    async fn insert_many(
        &self,
        request: Request<InsertManyRequest>,
    ) -> Result<Response<InsertManyResponse>, Status> {
        let store = self.0.store()?;
        let batches = prepare_all(&store, request.into_inner().batches)?;
        // All are queued before any is waited for, so that they commit together.
        let mut queued = Vec::with_capacity(batches.len());
        for batch in batches {
            queued.push(store.insert(batch).await?);
        }
        let mut replies = Vec::with_capacity(queued.len());
        for pending in queued {
            replies.push(batch::finish_insert(&self.0, pending).await?);
        }
        Ok(Response::new(InsertManyResponse { replies }))
    }

    type ContainsStreamStream = BoxStream<ContainsStreamResponse>;

    async fn contains_stream(
        &self,
        request: Request<Streaming<ContainsStreamRequest>>,
    ) -> Result<Response<Self::ContainsStreamStream>, Status> {
        streams::contains(Arc::clone(&self.0), request.into_inner()).map(Response::new)
    }

    type InsertStreamStream = BoxStream<InsertStreamResponse>;

    async fn insert_stream(
        &self,
        request: Request<Streaming<InsertStreamRequest>>,
    ) -> Result<Response<Self::InsertStreamStream>, Status> {
        streams::insert(Arc::clone(&self.0), request.into_inner()).map(Response::new)
    }
}

fn prepare_all(store: &Store, requests: Vec<InsertRequest>) -> Result<Vec<Batch>, Status> {
    if requests.len() > BATCHES_MAX {
        let problem = format!("batches has {} entries; the limit is {BATCHES_MAX}", requests.len());
        return Err(Status::invalid_argument(problem));
    }
    let keys: usize = requests
        .iter()
        .map(|batch| batch.items.len() + batch.raw_items.len() + batch.ids.len())
        .sum();
    if keys > BATCH_KEYS_MAX {
        return Err(Status::invalid_argument(format!(
            "batches has {keys} items in all; the limit is {BATCH_KEYS_MAX}"
        )));
    }
    let prepare = |(index, request)| {
        batch::prepare_insert(store, &request).map_err(|status| {
            Status::new(status.code(), format!("batches[{index}]: {}", status.message()))
        })
    };
    requests.into_iter().enumerate().map(prepare).collect()
}
