//! Seeded calls from the `h2` crate's client, with windows, tables and sockets of many sizes.

use std::future::poll_fn;
use std::sync::Arc;

use bytes::Bytes;
use fastrand::Rng;
use h2::client::SendRequest;
use http::{HeaderMap, HeaderName, HeaderValue, Request};
use tokio::io::{DuplexStream, duplex};
use tokio::task::{JoinSet, yield_now};

use crate::server::grpc::http2::fuzz::OK;
use crate::server::grpc::http2::{Call, Connection, Turn, put_field};
use crate::server::net::{InFlightBytes, Pool};

async fn serve(socket: DuplexStream, in_flight: Arc<InFlightBytes>) {
    let (mut connection, mut calls) =
        (Connection::open(socket, &in_flight).await.unwrap(), JoinSet::new());
    let mut start = |call| drop(calls.spawn(echo(call)));
    while let Turn::Busy = poll_fn(|context| connection.poll_turn(context, &mut start)).await {
        yield_now().await;
    }
    calls.join_all().await;
}

/// Sends back the data, and then the request's plain headers, each twice.
async fn echo(Call { head, mut receiver, mut sender }: Call) {
    sender.send(Some(OK), &[], None).unwrap();
    while let Some(data) = poll_fn(|context| receiver.poll_data(context)).await.unwrap() {
        sender.send(None, &data, None).unwrap();
        poll_fn(|context| sender.poll_room(context)).await.unwrap();
    }
    let mut trailers = Vec::new();
    for (name, value) in head.iter().filter(|(name, _)| !name.starts_with(b":")) {
        (0..2).for_each(|_| put_field(&mut trailers, str::from_utf8(name).unwrap(), value));
    }
    sender.send(None, &[], Some(&trailers)).unwrap();
}

/// Values repeat, so that the table is used, and have every byte that a header may.
fn random_headers(random: &mut Rng) -> HeaderMap {
    const NAMES: [&str; 6] = ["authorization", "user-agent", "via", "grpc-timeout", "x-a", "x-b"];
    let field = |name| {
        let mut random = Rng::with_seed(random.u64(..12));
        let length = [0, 5, 40, 300, 2_500][random.usize(..5)];
        let value: Vec<_> =
            (0..length).map(|_| random.u8(b'!'..)).filter(|&byte| byte != 0x7f).collect();
        (HeaderName::from_static(name), HeaderValue::from_bytes(&value).unwrap())
    };
    NAMES.into_iter().map(field).collect()
}

async fn call(client: SendRequest<Bytes>, mut random: Rng, bytes_max: usize) {
    let (headers, mut data) = (random_headers(&mut random), vec![0; random.usize(..bytes_max)]);
    random.fill(&mut data);
    let mut request = Request::post("http://server/a").body(()).unwrap();
    request.headers_mut().clone_from(&headers);
    let (response, mut body) = client.ready().await.unwrap().send_request(request, false).unwrap();
    for piece in data.chunks(random.usize(500..50_000)) {
        body.send_data(Bytes::copy_from_slice(piece), false).unwrap();
    }
    body.send_data(Bytes::new(), true).unwrap();

    let (mut replies, mut echoed) = (response.await.unwrap().into_body(), Vec::new());
    while let Some(piece) = replies.data().await.transpose().unwrap() {
        replies.flow_control().release_capacity(piece.len()).unwrap();
        echoed.extend_from_slice(&piece);
    }
    assert!(echoed == data);
    let trailers = replies.trailers().await.unwrap().unwrap();
    for (name, value) in &headers {
        assert!(trailers.get_all(name).iter().eq([value, value]), "{name}");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn headers_and_data_come_back_whole_whatever_the_windows() {
    for seed in 0..24 {
        let mut random = Rng::with_seed(seed);
        let window = [1_000, 65_535, 4 << 20][seed as usize % 3];
        let (near, far) = duplex([700, 1 << 20][random.usize(..2)]);
        let in_flight = InFlightBytes::new(&Arc::new(Pool::new(1 << 30, 1)));
        let server = tokio::spawn(serve(far, Arc::clone(&in_flight)));
        let mut builder = h2::client::Builder::new();
        builder.initial_window_size(window).initial_connection_window_size(window.max(65_535));
        builder.header_table_size([0, 4_096][random.usize(..2)]);
        let (client, connection) = builder.handshake(near).await.unwrap();
        let connection = tokio::spawn(connection);

        // The first call may be larger than the server's window.
        let bytes_max = |nth| if nth == 0 && window > 1_000 { 1_500_000 } else { 20_000 };
        let calls: JoinSet<_> =
            (0..12).map(|nth| call(client.clone(), random.fork(), bytes_max(nth))).collect();
        calls.join_all().await;
        drop(client);
        connection.await.unwrap().unwrap();
        server.await.unwrap();
        assert!(in_flight.is_empty());
    }
}
