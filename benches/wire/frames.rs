//! Lookups in a closed loop, in HTTP/2 frames that are written by hand.
//!
//! It does for gRPC what `peer` does for RESP: all the requests that are due go out in one write. The
//! `h2` crate's client takes a write for each, and is slower than the server. So with that client the
//! server sleeps between requests, and what is measured is mostly its waking up.

use std::sync::Arc;

use bytes::{Buf, BufMut, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use crate::grpc::{CALLS_PER_CONNECTION, count_replies, put_request};
use crate::keys::{Asking, IN_FLIGHT, Mode, Round};

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const SETTINGS: u8 = 4;
const WINDOW_UPDATE: u8 = 8;
const END_STREAM: u8 = 1;
const ACK: u8 = 1;
const END_HEADERS: u8 = 4;
const PAYLOAD_BYTES_MAX: usize = 16 << 10;
/// More than a round's replies take, so the client never has to raise it.
const WINDOW_BYTES: u32 = 1 << 30;

pub(crate) async fn load(address: &str, mode: Mode, asking: &Asking, round: &Arc<Round>) {
    let depth = match mode {
        Mode::Connections => 1,
        Mode::Multiplexed => CALLS_PER_CONNECTION,
        Mode::Stream => IN_FLIGHT,
    };
    let mut callers = JoinSet::new();
    for _ in 0..IN_FLIGHT / depth {
        let socket = connect(address).await;
        callers.spawn(keep_in_flight(socket, mode, depth, asking.clone(), Arc::clone(round)));
    }
    callers.join_all().await;
}

async fn connect(address: &str) -> TcpStream {
    let mut socket = TcpStream::connect(address).await.unwrap();
    socket.set_nodelay(true).unwrap();
    let (mut output, window) =
        (b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".to_vec(), WINDOW_BYTES.to_be_bytes());
    put_frame(&mut output, SETTINGS, 0, 0, &[&[0, 4], &window[..]].concat());
    put_frame(&mut output, WINDOW_UPDATE, 0, 0, &window);
    socket.write_all(&output).await.unwrap();
    // The server's settings come first. Once they are acknowledged, its windows are larger than all
    // that is ever in flight.
    socket.peek(&mut [0]).await.unwrap();
    output.clear();
    put_frame(&mut output, SETTINGS, ACK, 0, &[]);
    socket.write_all(&output).await.unwrap();
    socket
}

fn put_frame(output: &mut Vec<u8>, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
    output.put_uint(payload.len() as u64, 3);
    output.put_slice(&[kind, flags]);
    output.put_u32(stream);
    output.put_slice(payload);
}

/// As the Go and Java clients do, it spells the fields out once and then names them by their index.
/// Its deadline is spelled out each time, since a real one changes.
fn put_headers(output: &mut Vec<u8>, stream: u32, method: &str) {
    let path = format!("/bloomgate.v1.FilterService/{method}");
    let fields = [
        (":path", &*path),
        (":authority", "localhost"),
        ("content-type", "application/grpc"),
        ("user-agent", "wire-benchmark"),
        ("te", "trailers"),
    ];
    // POST and http, from the static table.
    let mut block = vec![0x83, 0x86];
    let spell = |block: &mut Vec<u8>, kind, (name, value): (&str, &str)| {
        block.push(kind);
        for text in [name, value] {
            block.push(text.len() as u8);
            block.put_slice(text.as_bytes());
        }
    };
    match stream {
        1 => fields.into_iter().for_each(|field| spell(&mut block, 0x40, field)),
        _ => block.extend((0..fields.len() as u8).rev().map(|age| 0x80 + 62 + age)),
    }
    spell(&mut block, 0, ("grpc-timeout", "59999999u"));
    put_frame(output, HEADERS, END_HEADERS, stream, &block);
}

async fn keep_in_flight(
    mut socket: TcpStream,
    mode: Mode,
    depth: usize,
    asking: Asking,
    round: Arc<Round>,
) {
    let (mut output, mut messages) = (Vec::new(), Vec::new());
    let (mut input, mut replies) = (BytesMut::new(), BytesMut::new());
    let (mut stream, mut in_flight, mut answered, mut ended) = (1, 0, 0, 0);
    let method = if asking.others.is_empty() { "Contains" } else { "ContainsAny" };
    if mode == Mode::Stream {
        put_headers(&mut output, stream, &format!("{method}Stream"));
    }
    loop {
        while in_flight < depth && round.goes_on() {
            put_request(&mut messages, &asking, asking.next());
            in_flight += 1;
            if mode != Mode::Stream {
                put_headers(&mut output, stream, method);
                put_frame(&mut output, DATA, END_STREAM, stream, &messages);
                messages.clear();
                stream += 2;
            }
        }
        messages
            .chunks(PAYLOAD_BYTES_MAX)
            .for_each(|it| put_frame(&mut output, DATA, 0, stream, it));
        messages.clear();
        if in_flight == 0 {
            return;
        }
        socket.write_all(&output).await.unwrap();
        output.clear();

        input.reserve(1 << 14);
        assert_ne!(socket.read_buf(&mut input).await.unwrap(), 0, "the server hung up");
        while let Some(mut header) = input.get(..9)
            && let (length, kind, flags) = (header.get_uint(3) as usize, header[0], header[1])
            && let Some(payload) = input.get(9..9 + length)
        {
            match kind {
                DATA => replies.extend_from_slice(payload),
                HEADERS => ended += usize::from(flags & END_STREAM),
                SETTINGS | WINDOW_UPDATE => {}
                _ => panic!("the server sent a frame of kind {kind}: {}", payload.escape_ascii()),
            }
            input.advance(9 + length);
        }
        let count = count_replies(&mut replies, &round);
        (in_flight, answered) = (in_flight - count, answered + count);
        assert!(ended <= if mode == Mode::Stream { 0 } else { answered }, "a call failed");
    }
}
