//! Lookups in a closed loop through the `h2` crate's client, and their messages.

use std::ops::Range;
use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use h2::client::SendRequest;
use h2::{RecvStream, SendStream};
use prost::Message;
use prost::encoding::{WireType, encode_key, encode_varint};
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use crate::keys::{self, Asking, Form, IN_FLIGHT, Mode, Round};
use crate::proto::{ContainsRequest, ContainsResponse};

const PREFIX_BYTES: usize = 5;
pub(crate) const CALLS_PER_CONNECTION: usize = 8;

pub(crate) async fn connect(address: &str) -> SendRequest<Bytes> {
    let socket = TcpStream::connect(address).await.unwrap();
    socket.set_nodelay(true).unwrap();
    let (client, connection) = h2::client::handshake(socket).await.unwrap();
    tokio::spawn(connection);
    client
}

pub(crate) fn put_request(
    buffer: &mut Vec<u8>,
    asking: &Asking,
    (scope, numbers): (String, Range<u64>),
) {
    let (filter, form) = (asking.filter.clone(), asking.form);
    let mut request = ContainsRequest { filter, scope, ..Default::default() };
    if form == Form::Id {
        request.ids = numbers.clone().map(keys::id).collect();
    }
    let start = buffer.len();
    buffer.reserve(2_304);
    buffer.put_bytes(0, PREFIX_BYTES);
    request.encode_raw(buffer);
    prost::encoding::string::encode_repeated(1, &asking.others, buffer);
    for key in (form == Form::Text).then_some(numbers).into_iter().flatten().map(keys::text) {
        encode_key(3, WireType::LengthDelimited, buffer);
        encode_varint(key.len() as u64, buffer);
        buffer.put_slice(&key);
    }
    let length = (buffer.len() - start - PREFIX_BYTES) as u32;
    buffer[start + 1..start + PREFIX_BYTES].copy_from_slice(&length.to_be_bytes());
}

pub(crate) fn headers(address: &str, method: &str) -> http::Request<()> {
    let request =
        http::Request::post(format!("http://{address}/bloomgate.v1.FilterService/{method}"));
    request.header("te", "trailers").header("content-type", "application/grpc").body(()).unwrap()
}

fn send(stream: &mut SendStream<Bytes>, asking: &Asking, requests: usize, is_end: bool) {
    let mut buffer = Vec::new();
    (0..requests).for_each(|_| put_request(&mut buffer, asking, asking.next()));
    stream.send_data(buffer.into(), is_end).unwrap();
}

/// Waits for a frame, and counts the replies that are then whole.
async fn receive(stream: &mut RecvStream, unread: &mut BytesMut, round: &Round) -> usize {
    let data = stream.data().await.expect("the call failed").unwrap();
    stream.flow_control().release_capacity(data.len()).unwrap();
    unread.extend_from_slice(&data);
    count_replies(unread, round)
}

/// Takes the whole replies off the start of `unread`.
pub(crate) fn count_replies(unread: &mut BytesMut, round: &Round) -> usize {
    let mut replies = 0;
    while let Some(mut length) = unread.get(1..PREFIX_BYTES)
        && let Some(reply) = unread[PREFIX_BYTES..].get(..length.get_u32() as usize)
    {
        round.answered(ContainsResponse::decode(reply).unwrap().maybe_present.into_iter());
        unread.advance(PREFIX_BYTES + reply.len());
        replies += 1;
    }
    replies
}

pub(crate) async fn load(address: &str, mode: Mode, asking: &Asking, round: &Arc<Round>) {
    let mut client = connect(address).await;
    if mode == Mode::Stream {
        return stream(client, headers(address, "ContainsStream"), asking, round).await;
    }
    let mut callers = JoinSet::new();
    for nth in 0..IN_FLIGHT {
        if nth > 0 && (mode == Mode::Connections || nth % CALLS_PER_CONNECTION == 0) {
            client = connect(address).await;
        }
        callers.spawn(call_in_turn(
            client.clone(),
            headers(address, "Contains"),
            asking.clone(),
            Arc::clone(round),
        ));
    }
    callers.join_all().await;
}

async fn call_in_turn(
    mut client: SendRequest<Bytes>,
    headers: http::Request<()>,
    asking: Asking,
    round: Arc<Round>,
) {
    let mut unread = BytesMut::new();
    while round.goes_on() {
        client = client.ready().await.unwrap();
        let (response, mut request) = client.send_request(headers.clone(), false).unwrap();
        send(&mut request, &asking, 1, true);
        let mut body = response.await.unwrap().into_body();
        while receive(&mut body, &mut unread, &round).await == 0 {}
        assert_eq!(body.trailers().await.unwrap().unwrap()["grpc-status"], "0");
    }
}

async fn stream(
    client: SendRequest<Bytes>,
    headers: http::Request<()>,
    asking: &Asking,
    round: &Round,
) {
    let mut client = client.ready().await.unwrap();
    let (response, mut requests) = client.send_request(headers, false).unwrap();
    let (mut replies, mut unread) = (response.await.unwrap().into_body(), BytesMut::new());
    let mut in_flight = 0;
    while round.goes_on() || in_flight > 0 {
        if round.goes_on() && in_flight < IN_FLIGHT {
            send(&mut requests, asking, IN_FLIGHT - in_flight, false);
            in_flight = IN_FLIGHT;
        }
        if in_flight > 0 {
            in_flight -= receive(&mut replies, &mut unread, round).await;
        }
    }
}
