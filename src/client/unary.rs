//! Unary calls whose messages are kept as bytes. A retry then needs no copy of each key, and the
//! code for retries and failover is compiled once instead of once for each call.

use bytes::{Buf, BufMut, Bytes};
use prost::Message;
use tonic::client::Grpc;
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};
use tonic::codegen::http::uri::PathAndQuery;
use tonic::{Request, Status};

use super::Transport;
use crate::proto::{self, Received};

/// The request of a unary call.
pub(crate) trait Unary: Message + Sized {
    const PATH: &'static str;
    type Reply: Received;

    fn into_bytes(self) -> Bytes {
        self.encode_to_vec().into()
    }
}

macro_rules! unary_calls {
    ($($path:literal: $request:ident -> $reply:ident,)*) => {$(
        impl Unary for proto::$request {
            const PATH: &'static str = concat!("/bloomgate.v1.", $path);
            type Reply = proto::$reply;
        }
    )*};
}

unary_calls! {
    "FilterService/Contains": ContainsRequest -> ContainsResponse,
    "FilterService/Insert": InsertRequest -> InsertResponse,
    "FilterService/InsertMany": InsertManyRequest -> InsertManyResponse,
    "FilterService/InsertRows": InsertRowsRequest -> InsertRowsResponse,
    "FilterService/ContainsAny": ContainsAnyRequest -> ContainsAnyResponse,
    "FilterService/ContainsRows": ContainsRowsRequest -> ContainsRowsResponse,
    "FilterService/Explain": ExplainRequest -> ExplainResponse,
    "FilterService/InsertNew": InsertNewRequest -> InsertNewResponse,
    "FilterService/Remove": RemoveRequest -> RemoveResponse,
    "FilterService/Forget": ForgetRequest -> ForgetResponse,
    "FilterService/ReportOutcomes": ReportOutcomesRequest -> ReportOutcomesResponse,
    "AdminService/CreateFilter": CreateFilterRequest -> CreateFilterResponse,
    "AdminService/GetFilter": GetFilterRequest -> GetFilterResponse,
    "AdminService/ListFilters": ListFiltersRequest -> ListFiltersResponse,
    "AdminService/UpdateFilter": UpdateFilterRequest -> UpdateFilterResponse,
    "AdminService/ClearFilter": ClearFilterRequest -> ClearFilterResponse,
    "AdminService/DropFilter": DropFilterRequest -> DropFilterResponse,
    "AdminService/CancelRebuild": CancelRebuildRequest -> CancelRebuildResponse,
    "AdminService/MergeFilters": MergeFiltersRequest -> MergeFiltersResponse,
    "AdminService/TakeSnapshot": TakeSnapshotRequest -> TakeSnapshotResponse,
    "AdminService/ReserveFilter": ReserveFilterRequest -> ReserveFilterResponse,
    "AdminService/RenameFilter": RenameFilterRequest -> RenameFilterResponse,
    "AdminService/SetExpiry": SetExpiryRequest -> SetExpiryResponse,
    "AdminService/LoadLayers": LoadLayersRequest -> LoadLayersResponse,
    "AdminService/GetTopology": GetTopologyRequest -> GetTopologyResponse,
}

/// Sends one request, with no deadline but what the transport's headers carry.
pub(crate) async fn send(
    transport: Transport,
    path: &'static str,
    request: Bytes,
) -> Result<Bytes, Status> {
    let (request, path) = (Request::new(request), PathAndQuery::from_static(path));
    Ok(ready(transport).await?.unary(request, path, BytesCodec).await?.into_inner())
}

pub(super) async fn ready(transport: Transport) -> Result<Grpc<Transport>, Status> {
    let mut grpc = Grpc::new(transport);
    grpc.ready().await.map_err(|cause| Status::from_error(cause.into()))?;
    Ok(grpc)
}

/// Passes messages through as they are.
pub(super) struct BytesCodec;

impl Codec for BytesCodec {
    type Encode = Bytes;
    type Decode = Bytes;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for BytesCodec {
    type Item = Bytes;
    type Error = Status;

    fn encode(&mut self, message: Bytes, buffer: &mut EncodeBuf<'_>) -> Result<(), Status> {
        buffer.put_slice(&message);
        Ok(())
    }
}

impl Decoder for BytesCodec {
    type Item = Bytes;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<Bytes>, Status> {
        Ok(Some(buffer.copy_to_bytes(buffer.remaining())))
    }
}
