//! Raw gRPC calls, and short ways to write their requests.

use std::fmt::Debug;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Response, Status, Streaming};

use crate::proto::admin_service_client::AdminServiceClient;
use crate::proto::filter_service_client::FilterServiceClient;
use crate::proto::{
    ContainsRequest, ContainsStreamRequest, CreateFilterRequest, CreateFilterResponse,
    DropFilterRequest, FilterInfo, FilterSpec, GetFilterRequest, InsertRequest, InsertResponse,
    InsertStreamRequest,
};
use crate::support::{PATIENCE, Server, assert_has};

pub(crate) fn endpoint(server: &Server) -> Endpoint {
    Endpoint::from_shared(format!("http://{}", server.address)).unwrap().timeout(PATIENCE)
}

/// One connection.
#[derive(Clone)]
pub(crate) struct Grpc(pub(crate) Channel);

/// A server with one filter, `f`.
pub(crate) async fn serve(spec: FilterSpec) -> (Server, Grpc) {
    let server = Server::in_memory();
    let grpc = Grpc::connect(&server).await;
    grpc.create("f", spec).await.unwrap();
    (server, grpc)
}

impl Grpc {
    pub(crate) async fn connect(server: &Server) -> Self {
        Self(endpoint(server).connect().await.unwrap())
    }

    pub(crate) fn filters(&self) -> FilterServiceClient<Channel> {
        FilterServiceClient::new(self.0.clone())
    }

    pub(crate) fn admin(&self) -> AdminServiceClient<Channel> {
        AdminServiceClient::new(self.0.clone())
    }

    pub(crate) async fn create(
        &self,
        name: &str,
        spec: FilterSpec,
    ) -> Result<CreateFilterResponse, Status> {
        let request = CreateFilterRequest { name: name.into(), spec: Some(spec) };
        self.admin().create_filter(request).await.map(Response::into_inner)
    }

    pub(crate) async fn get(&self, name: &str) -> Result<FilterInfo, Status> {
        let response = self.admin().get_filter(GetFilterRequest { name: name.into() }).await?;
        Ok(response.into_inner().filter.unwrap())
    }

    pub(crate) async fn drop_filter(&self, name: &str) -> Result<(), Status> {
        self.admin().drop_filter(DropFilterRequest { name: name.into() }).await.map(drop)
    }

    pub(crate) async fn insert(&self, request: InsertRequest) -> Result<InsertResponse, Status> {
        self.filters().insert(request).await.map(Response::into_inner)
    }

    /// Looks up the keys of an insert.
    pub(crate) async fn contains(&self, keys: InsertRequest) -> Result<Vec<bool>, Status> {
        let request = ContainsRequest::from(keys);
        Ok(self.filters().contains(request).await?.into_inner().maybe_present)
    }
}

/// Seeded, and with a rate so low that tests can assert "absent".
pub(crate) fn spec(capacity: u64) -> FilterSpec {
    FilterSpec { capacity, false_positive_rate: Some(1e-9), seed: Some(7), ..Default::default() }
}

pub(crate) fn seconds(seconds: u64) -> Option<prost_types::Duration> {
    Duration::from_secs(seconds).try_into().ok()
}

/// A batch of ids for the filter `f`.
pub(crate) fn ids(ids: impl IntoIterator<Item = u64>) -> InsertRequest {
    InsertRequest { filter: "f".into(), ids: ids.into_iter().collect(), ..Default::default() }
}

/// A batch of text for the filter `f`.
pub(crate) fn text(scope: &str, items: &[&str]) -> InsertRequest {
    let items = items.iter().map(|&item| item.into()).collect();
    InsertRequest { scope: scope.into(), items, ..ids([]) }
}

pub(crate) fn to(filter: &str, batch: InsertRequest) -> InsertRequest {
    InsertRequest { filter: filter.into(), ..batch }
}

impl From<InsertRequest> for ContainsRequest {
    fn from(InsertRequest { filter, scope, items, raw_items, ids, .. }: InsertRequest) -> Self {
        Self { filter, scope, items, raw_items, ids, after_token: None }
    }
}

impl From<InsertRequest> for ContainsStreamRequest {
    fn from(InsertRequest { filter, scope, items, raw_items, ids, .. }: InsertRequest) -> Self {
        Self { filter, scope, items, raw_items, ids, after_token: None }
    }
}

impl From<InsertRequest> for InsertStreamRequest {
    fn from(request: InsertRequest) -> Self {
        let InsertRequest { filter, scope, items, raw_items, ids, event_time } = request;
        Self { filter, scope, items, raw_items, ids, event_time }
    }
}

/// A request stream that stays open for as long as its sender lives.
pub(crate) fn open<T>() -> (mpsc::UnboundedSender<T>, UnboundedReceiverStream<T>) {
    let (sender, receiver) = mpsc::unbounded_channel();
    (sender, UnboundedReceiverStream::new(receiver))
}

pub(crate) async fn next<T>(replies: &mut Response<Streaming<T>>) -> Result<Option<T>, Status> {
    tokio::time::timeout(PATIENCE, replies.get_mut().message()).await.expect("no reply came")
}

/// Asserts a failure with this code, whose message has all of `parts`.
#[track_caller]
pub(crate) fn refused<T: Debug>(result: Result<T, Status>, code: Code, parts: &[&str]) {
    let status = result.expect_err(&parts.join(" "));
    assert_eq!(status.code(), code, "{status:?}");
    assert_has(status.message(), parts);
}
