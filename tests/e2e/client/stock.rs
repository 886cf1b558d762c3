//! What stock gRPC clients, proxies and plain HTTP clients send.

use std::io::Read;

use bytes::Bytes;
use flate2::Compression;
use flate2::read::{GzEncoder, ZlibEncoder};
use futures_util::future::{join_all, select_all};
use prost::Message;
use tonic::Code;
use tonic_health::pb::HealthCheckRequest;

use crate::grpc::{ids, refused, serve, spec};
use crate::proto::{
    ContainsRequest, ContainsResponse, ContainsStreamRequest, GetFilterRequest, InsertRequest,
    InsertStreamRequest,
};
use crate::raw::{Raw, RawCall, framed, prefix};
use crate::support::Server;

const MIB: usize = 1 << 20;

/// A compressed message with its prefix.
fn packed(encoding: &str, plain: &[u8]) -> Bytes {
    let (mut body, level) = (Vec::new(), Compression::fast());
    match encoding {
        "gzip" => GzEncoder::new(plain, level).read_to_end(&mut body).unwrap(),
        _ => ZlibEncoder::new(plain, level).read_to_end(&mut body).unwrap(),
    };
    [&[1], &prefix(body.len())[1..], &body].concat().into()
}

async fn call(raw: &Raw, method: &str, encoding: &str, messages: &[Bytes]) -> RawCall {
    let path = match method.contains('/') {
        true => method.into(),
        false => format!("bloomgate.v1.FilterService/{method}"),
    };
    let mut call = raw.open_with(&path, &[("grpc-encoding", encoding)]).await;
    messages.iter().for_each(|message| call.send(message.clone()));
    call.end()
}

#[tokio::test]
async fn every_kind_of_call_takes_compressed_messages() {
    for encoding in ["gzip", "deflate"] {
        let (server, grpc) = serve(spec(200_000)).await;
        let raw = Raw::connect(&server.address).await;
        let send = async |method, messages: &[Bytes]| {
            call(&raw, method, encoding, messages).await.finish().await.unwrap()
        };
        send("Insert", &[packed(encoding, &ids(0..100_000).encode_to_vec())]).await;
        // A client leaves a message uncompressed if that is shorter.
        let [small, large] = [100_000..100_001, 100_001..100_120].map(ids);
        let large = packed(encoding, &InsertStreamRequest::from(large).encode_to_vec());
        send("InsertStream", &[large, framed(&InsertStreamRequest::from(small))]).await;
        let found = grpc.contains(ids(50_000..150_000)).await.unwrap();
        assert_eq!(found.iter().position(|&maybe| !maybe), Some(50_120));

        let keys = ids(100_060..100_180);
        let lookup = packed(encoding, &ContainsRequest::from(keys.clone()).encode_to_vec());
        let maybe_present = [[true; 60], [false; 60]].concat();
        let expected = framed(&ContainsResponse { maybe_present });
        assert_eq!(send("Contains", &[lookup]).await, expected);
        let lookup = packed(encoding, &ContainsStreamRequest::from(keys).encode_to_vec());
        assert_eq!(send("ContainsStream", &vec![lookup; 500]).await, expected.repeat(500));

        let get = packed(encoding, &GetFilterRequest { name: "f".into() }.encode_to_vec());
        assert!(!send("bloomgate.v1.AdminService/GetFilter", &[get]).await.is_empty());
        let check = packed(encoding, &HealthCheckRequest::default().encode_to_vec());
        assert!(!send("grpc.health.v1.Health/Check", &[check]).await.is_empty());
    }
}

#[tokio::test]
async fn a_client_that_compresses_is_told_what_the_server_reads() {
    let (server, _grpc) = serve(spec(100)).await;
    let raw = Raw::connect(&server.address).await;
    let lookup = ContainsRequest::from(ids([1]));
    let (plain, gzip) = (framed(&lookup), packed("gzip", &lookup.encode_to_vec()));
    for (encoding, message, code) in [
        ("gzip", &gzip, None),
        ("snappy", &plain, Some("12")),
        ("snappy", &gzip, Some("12")),
        ("identity", &gzip, Some("12")),
        ("deflate", &gzip, Some("3")),
    ] {
        let messages = std::slice::from_ref(message);
        let head = call(&raw, "Contains", encoding, messages).await.head().await;
        assert_eq!(head.headers.get("grpc-status").map(|it| it.to_str().unwrap()), code);
        assert_eq!(head.headers["grpc-accept-encoding"], "identity,deflate,gzip", "{encoding}");
    }
}

#[tokio::test]
async fn a_message_that_inflates_past_its_limit_is_refused() {
    let (server, grpc) = serve(spec(100)).await;
    let raw = Raw::connect(&server.address).await;
    for (method, limit) in [
        ("Contains", 8 * MIB),
        ("InsertStream", 8 * MIB),
        ("bloomgate.v1.AdminService/RestoreFilter", 8 * MIB),
        ("grpc.health.v1.Health/Check", 16 << 10),
    ] {
        let bomb = [packed("gzip", &vec![0; limit + 1])];
        let result = call(&raw, method, "gzip", &bomb).await.finish().await;
        refused(result, Code::InvalidArgument, &["inflates to over", &limit.to_string()]);
    }
    assert_eq!(grpc.contains(ids([1])).await.unwrap(), [false]);
}

#[tokio::test]
async fn inflated_bytes_count_as_in_flight() {
    let server = Server::start(&["--in-memory", "--max-in-flight", "32MiB"]);
    let raw = Raw::connect(&server.address).await;
    let large = InsertRequest { raw_items: vec![vec![0; 7_000]; 1_000], ..ids([]) };
    let message = packed("gzip", &large.encode_to_vec());
    assert!(message.len() < MIB / 4);
    // None of them is ended, so the server has to hold each message.
    let open = async |_| {
        let headers = [("grpc-encoding", "gzip")];
        let mut call = raw.open_with("bloomgate.v1.FilterService/Insert", &headers).await;
        call.send(message.clone());
        call
    };
    let calls = join_all((0..3).map(open)).await;
    let ended = select_all(calls.into_iter().map(|call| Box::pin(call.finish()))).await.0;
    refused(ended, Code::ResourceExhausted, &["this connection has over 16777216 bytes"]);
}

#[tokio::test]
async fn a_request_that_is_not_grpc_gets_status_415() {
    let (server, _grpc) = serve(spec(100)).await;
    let raw = Raw::connect(&server.address).await;
    for (content_type, status) in [
        ("application/grpc+proto", 200),
        ("Application/GRPC; charset=utf-8", 200),
        ("application/json", 415),
        ("application/grpc-web+proto", 415),
        ("", 415),
    ] {
        let headers = [("content-type", content_type)];
        let mut call = raw.open_with("bloomgate.v1.FilterService/Contains", &headers).await;
        call.send(framed(&ContainsRequest::from(ids([1]))));
        assert_eq!(call.end().head().await.status, status, "{content_type}");
    }
}
