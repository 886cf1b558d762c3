//! A stock tonic service that decodes each request and does nothing.

use futures_util::TryStreamExt;
use tonic::codegen::BoxStream;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Status, Streaming};

use crate::proto::filter_service_server::{FilterService, FilterServiceServer};
use crate::proto::*;

#[tokio::main]
pub(crate) async fn serve() {
    let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap().with_nodelay(Some(true));
    println!("{}", incoming.local_addr().unwrap());
    let router = tonic::transport::Server::builder().add_service(FilterServiceServer::new(Nothing));
    tokio::spawn(router.serve_with_incoming(incoming)).await.unwrap().unwrap();
}

struct Nothing;

type Reply<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl FilterService for Nothing {
    type ContainsStreamStream = BoxStream<ContainsStreamResponse>;
    type InsertStreamStream = BoxStream<InsertStreamResponse>;

    async fn contains(&self, request: Request<ContainsRequest>) -> Reply<ContainsResponse> {
        let ContainsRequest { items, ids, .. } = request.into_inner();
        Ok(Response::new(ContainsResponse { maybe_present: vec![false; items.len() + ids.len()] }))
    }

    async fn contains_stream(
        &self,
        requests: Request<Streaming<ContainsStreamRequest>>,
    ) -> Reply<Self::ContainsStreamStream> {
        Ok(Response::new(Box::pin(requests.into_inner().map_ok(|request| {
            ContainsStreamResponse {
                maybe_present: vec![false; request.items.len() + request.ids.len()],
                error: None,
            }
        }))))
    }

    async fn insert(&self, _: Request<InsertRequest>) -> Reply<InsertResponse> {
        Err(Status::unimplemented("lookups only"))
    }

    async fn insert_many(&self, _: Request<InsertManyRequest>) -> Reply<InsertManyResponse> {
        Err(Status::unimplemented("lookups only"))
    }

    async fn insert_rows(&self, _: Request<InsertRowsRequest>) -> Reply<InsertRowsResponse> {
        Err(Status::unimplemented("lookups only"))
    }

    async fn report_outcomes(
        &self,
        _: Request<ReportOutcomesRequest>,
    ) -> Reply<ReportOutcomesResponse> {
        Err(Status::unimplemented("lookups only"))
    }

    async fn insert_stream(
        &self,
        _: Request<Streaming<InsertStreamRequest>>,
    ) -> Reply<Self::InsertStreamStream> {
        Err(Status::unimplemented("lookups only"))
    }
}
