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

/// Implements the two lookups, and refuses the calls that are listed.
macro_rules! lookups_only {
    ($($call:ident: $request:ty => $reply:ty,)*) => {
        #[tonic::async_trait]
        impl FilterService for Nothing {
            type ContainsStreamStream = BoxStream<ContainsStreamResponse>;
            type ContainsAnyStreamStream = BoxStream<ContainsAnyStreamResponse>;
            type InsertStreamStream = BoxStream<InsertStreamResponse>;

            async fn contains(&self, lookup: Request<ContainsRequest>) -> Reply<ContainsResponse> {
                let ContainsRequest { items, ids, .. } = lookup.into_inner();
                let maybe_present = vec![false; items.len() + ids.len()];
                Ok(Response::new(ContainsResponse { maybe_present }))
            }

            async fn contains_stream(
                &self,
                requests: Request<Streaming<ContainsStreamRequest>>,
            ) -> Reply<Self::ContainsStreamStream> {
                Ok(Response::new(Box::pin(requests.into_inner().map_ok(|request| {
                    let maybe_present = vec![false; request.items.len() + request.ids.len()];
                    ContainsStreamResponse { maybe_present, error: None }
                }))))
            }

            $(async fn $call(&self, _: Request<$request>) -> Reply<$reply> {
                Err(Status::unimplemented("lookups only"))
            })*
        }
    };
}

lookups_only! {
    contains_any: ContainsAnyRequest => ContainsAnyResponse,
    contains_any_stream: Streaming<ContainsAnyStreamRequest> => Self::ContainsAnyStreamStream,
    contains_rows: ContainsRowsRequest => ContainsRowsResponse,
    explain: ExplainRequest => ExplainResponse,
    insert: InsertRequest => InsertResponse,
    insert_many: InsertManyRequest => InsertManyResponse,
    insert_new: InsertNewRequest => InsertNewResponse,
    insert_rows: InsertRowsRequest => InsertRowsResponse,
    insert_stream: Streaming<InsertStreamRequest> => Self::InsertStreamStream,
    remove: RemoveRequest => RemoveResponse,
    forget: ForgetRequest => ForgetResponse,
    report_outcomes: ReportOutcomesRequest => ReportOutcomesResponse,
}
