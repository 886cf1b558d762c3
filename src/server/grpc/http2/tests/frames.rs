//! Frames written by hand: faults, limits, flow control and shutdown.

use std::task::{Context, Poll, Waker};

use futures_util::FutureExt;
use tokio::io::AsyncWriteExt;

use crate::limits::{CANCELLED_UNREAD_MAX, CONNECTION_CALLS_MAX};
use crate::server::grpc::http2::Reset;
use crate::server::grpc::http2::frame::ErrorCode::*;
use crate::server::grpc::http2::frame::*;
use crate::server::grpc::http2::fuzz::{Driven, OK, frames, serve_frames};
use crate::server::grpc::http2::streams::STREAM_WINDOW_BYTES;

/// POST, http and /, from the static table.
const REQUEST: &[u8] = b"\x83\x86\x84";
const ROOMY: usize = 4 << 20;

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let length = (payload.len() as u32).to_be_bytes();
    [&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

fn open(stream: u32) -> Vec<u8> {
    frame(HEADERS, FLAG_END_HEADERS, stream, REQUEST)
}

fn cancel(stream: u32) -> Vec<u8> {
    frame(RST_STREAM, 0, stream, &[0, 0, 0, Cancel as u8])
}

fn raise(stream: u32, bytes: u32) -> Vec<u8> {
    frame(WINDOW_UPDATE, 0, stream, &bytes.to_be_bytes())
}

fn set(id: u16, value: u32) -> Vec<u8> {
    frame(SETTINGS, 0, 0, &[&id.to_be_bytes()[..], &value.to_be_bytes()].concat())
}

/// The streams that were reset, and as stream 0 the connection, each with its code.
fn errors(output: &[u8]) -> Vec<(u32, u8)> {
    let error = |frame: Frame<'_>| match frame.kind {
        RST_STREAM => Some((frame.stream, frame.payload[3])),
        GOAWAY => Some((0, frame.payload[7])),
        _ => None,
    };
    frames(output).into_iter().filter_map(error).collect()
}

fn data_bytes(output: &[u8], stream: u32) -> usize {
    let data = frames(output).into_iter().filter(|it| (it.kind, it.stream) == (DATA, stream));
    data.map(|frame| frame.payload.len()).sum()
}

fn read(driven: &mut Driven, nth: usize) -> Poll<Result<Option<Vec<u8>>, Reset>> {
    let data = driven.calls[nth].receiver.poll_data(&mut Context::from_waker(Waker::noop()));
    data.map_ok(|data| data.map(Vec::from))
}

#[test]
fn a_fault_of_the_connection_ends_it_with_its_code_and_cuts_off_its_calls() {
    let unfinished = frame(HEADERS, 0, 5, REQUEST);
    let malformed = (2..CANCELLED_UNREAD_MAX as u32 + 3)
        .flat_map(|nth| frame(HEADERS, FLAG_END_HEADERS, 2 * nth + 1, &[]));
    let faults = [
        (frame(DATA, 0, 3, &[0; PAYLOAD_BYTES_MAX + 1]), FrameSize),
        (frame(DATA, 0, 0, b"x"), Protocol),
        (frame(DATA, 0, 5, b"x"), Protocol),
        (frame(DATA, FLAG_PADDED, 3, b"\x02x"), Protocol),
        (open(4), Protocol),
        (open(1), Protocol),
        (frame(HEADERS, FLAG_PRIORITY, 5, b"1234"), FrameSize),
        (frame(HEADERS, FLAG_END_HEADERS, 5, b"\x80"), Compression),
        ([unfinished.clone(), open(7)].concat(), Protocol),
        ([unfinished.clone(), frame(CONTINUATION, 0, 3, &[])].concat(), Protocol),
        (
            [unfinished, frame(CONTINUATION, 0, 5, &[0x82; 16_000]).repeat(5)].concat(),
            EnhanceYourCalm,
        ),
        (frame(CONTINUATION, 0, 3, &[]), Protocol),
        (frame(PUSH_PROMISE, 0, 3, &[0; 4]), Protocol),
        (frame(PRIORITY, 0, 3, &[0; 4]), FrameSize),
        (cancel(4), Protocol),
        (malformed.collect(), EnhanceYourCalm),
        (frame(RST_STREAM, 0, 3, &[0; 3]), FrameSize),
        (frame(PING, 0, 3, &[0; 8]), Protocol),
        (frame(PING, 0, 0, &[0; 7]), FrameSize),
        (frame(SETTINGS, 0, 0, &[0; 5]), FrameSize),
        (frame(SETTINGS, FLAG_ACK, 0, &[0; 6]), FrameSize),
        (set(ENABLE_PUSH, 2), Protocol),
        (set(MAX_FRAME_SIZE, 100), Protocol),
        (set(INITIAL_WINDOW_SIZE, U31_MAX + 1), FlowControl),
        (raise(0, 0), Protocol),
        (raise(0, U31_MAX), FlowControl),
    ];
    for (nth, (fault, code)) in faults.into_iter().enumerate() {
        let mut driven = Driven::new(ROOMY);
        driven.exchange(&open(3));
        assert_eq!(errors(&driven.exchange(&fault)).last(), Some(&(0, code as u8)), "fault {nth}");
        assert!(driven.has_ended && read(&mut driven, 0) == Poll::Ready(Err(Reset)), "fault {nth}");
    }
}

#[test]
fn a_fault_of_one_stream_resets_that_alone() {
    let request = |fields: &[u8]| frame(HEADERS, FLAG_END_HEADERS, 3, fields);
    let with = |field: &[u8]| request(&[REQUEST, field].concat());
    let full =
        frame(DATA, 0, 3, &[0; PAYLOAD_BYTES_MAX]).repeat(STREAM_WINDOW_BYTES / PAYLOAD_BYTES_MAX);
    let faults = [
        (request(b"\x83\x86"), Protocol),
        (with(b"\x84"), Protocol),
        (with(b"\x88"), Protocol),
        (with(b"\0\x01a\0\x81"), Protocol),
        (with(b"\0\x01A\0"), Protocol),
        (with(b"\0\x02te\x01x"), Protocol),
        (with(b"\0\x0aconnection\0"), Protocol),
        ([open(3), open(3)].concat(), Protocol),
        ([open(3), frame(DATA, FLAG_END_STREAM, 3, &[]).repeat(2)].concat(), StreamClosed),
        ([open(3), full, frame(DATA, 0, 3, b"x")].concat(), FlowControl),
        ([open(3), raise(3, U31_MAX)].concat(), FlowControl),
    ];
    for (nth, (fault, code)) in faults.into_iter().enumerate() {
        let mut driven = Driven::new(ROOMY);
        let output = driven.exchange(&[open(1), fault, frame(DATA, 0, 1, b"on")].concat());
        assert_eq!(errors(&output), [(3, code as u8)], "fault {nth}");
        assert_eq!(read(&mut driven, 0), Poll::Ready(Ok(Some(b"on".into()))), "fault {nth}");
    }
}

#[test]
fn a_call_is_read_alike_with_padding_priorities_and_trailers_however_it_is_cut() {
    let input = [
        frame(PRIORITY, 0, 9, &[0; 5]),
        cancel(3),
        frame(0xff, 0xff, 2, b"an extension"),
        frame(HEADERS, FLAG_PADDED | FLAG_PRIORITY, 1, b"\x02\0\0\0\0\x10\x83\0\0"),
        frame(CONTINUATION, 0, 1, b"\x86\x04\x02/"),
        frame(CONTINUATION, FLAG_END_HEADERS, 1, b"a"),
        frame(DATA, FLAG_PADDED, 1, b"\x03ab\0\0\0"),
        frame(DATA, 0, 1, b""),
        frame(DATA, 0, 1, b"c"),
        frame(HEADERS, FLAG_END_HEADERS | FLAG_END_STREAM, 1, b"\0\x01a\x01b"),
    ]
    .concat();
    for size in 1..=input.len() {
        let mut driven = Driven::new(ROOMY);
        input.chunks(size).for_each(|piece| assert_eq!(driven.exchange(piece), b""));
        assert_eq!(driven.calls[0].head.path(), "/a");
        assert_eq!(read(&mut driven, 0), Poll::Ready(Ok(Some(b"abc".into()))));
        assert_eq!(read(&mut driven, 0), Poll::Ready(Ok(None)));
    }
}

/// A restore or a stream of inserts that was cut off must not pass for a whole one.
#[test]
fn a_call_that_is_cancelled_or_hung_up_on_never_sees_a_clean_end() {
    let mut driven = Driven::new(ROOMY);
    driven.exchange(&[open(1), open(3), frame(DATA, 0, 3, b"x")].concat());
    driven.exchange(&cancel(1));
    assert_eq!(read(&mut driven, 0), Poll::Ready(Err(Reset)));
    driven.client.shutdown().now_or_never().unwrap().unwrap();
    driven.run();
    assert_eq!(read(&mut driven, 1), Poll::Ready(Err(Reset)));
}

#[test]
fn a_call_that_ends_early_or_is_dropped_tells_the_client_to_stop() {
    let mut driven = Driven::new(ROOMY);
    driven.exchange(&[open(1), open(3)].concat());
    driven.calls[0].sender.send(None, &[], Some(OK)).unwrap();
    driven.calls.clear();
    assert_eq!(errors(&driven.exchange(&[])), [(1, NoError as u8), (3, Cancel as u8)]);
    assert_eq!(
        driven.exchange(&[frame(DATA, 0, 1, b"late"), raise(3, 1), cancel(3)].concat()),
        b""
    );
}

#[test]
fn a_reply_keeps_within_both_windows_as_the_client_changes_them() {
    let mut driven = Driven::new(ROOMY);
    driven.exchange(&[set(INITIAL_WINDOW_SIZE, 10), open(1)].concat());
    driven.calls[0].sender.send(Some(OK), &vec![7; 100_000], Some(&[])).unwrap();
    let steps = [
        (vec![], 10),
        (raise(1, 5), 5),
        ([set(INITIAL_WINDOW_SIZE, 0), raise(1, 10)].concat(), 0),
        (set(INITIAL_WINDOW_SIZE, 3), 3),
        (raise(1, 1 << 20), 65_535 - 18),
        (raise(0, 100), 100),
    ];
    for (input, expected) in steps {
        assert_eq!(data_bytes(&driven.exchange(&input), 1), expected);
        assert!(!driven.in_flight.is_empty());
    }
    let output = driven.exchange(&raise(0, 1 << 20));
    assert_eq!(data_bytes(&output, 1), 100_000 - 65_635);
    assert!(frames(&output).iter().any(|it| it.kind == HEADERS && it.has(FLAG_END_STREAM)));
    assert!(driven.in_flight.is_empty());
}

#[test]
fn a_small_reply_does_not_wait_for_the_end_of_a_large_one() {
    let mut driven = Driven::new(1_024);
    driven.exchange(
        &[set(INITIAL_WINDOW_SIZE, 1 << 30), raise(0, 1 << 30), open(1), open(3)].concat(),
    );
    driven.calls[0].sender.send(Some(OK), &vec![7; 1 << 20], None).unwrap();
    driven.run();
    driven.calls[1].sender.send(Some(OK), b"small", None).unwrap();
    let output = driven.exchange(&[]);
    let ahead = output.windows(5).position(|bytes| bytes == b"small").unwrap();
    assert!(ahead < 128 << 10 && data_bytes(&output, 1) == 1 << 20, "{ahead}");
}

#[test]
fn windows_are_restored_only_as_a_call_reads() {
    let mut driven = Driven::new(ROOMY);
    let full =
        frame(DATA, 0, 1, &[0; PAYLOAD_BYTES_MAX]).repeat(STREAM_WINDOW_BYTES / PAYLOAD_BYTES_MAX);
    driven.exchange(&open(1));
    let mut for_connection = Vec::new();
    for _ in 0..CONNECTION_CALLS_MAX / 2 {
        for_connection.extend(driven.exchange(&full));
        assert!(read(&mut driven, 0).is_ready());
        assert_eq!(driven.exchange(&[]), raise(1, STREAM_WINDOW_BYTES as u32));
    }
    assert_eq!(for_connection, raise(0, STREAM_WINDOW_BYTES as u32 * CONNECTION_CALLS_MAX / 2));
}

#[test]
fn data_that_a_call_leaves_unread_is_counted_until_it_is_read() {
    let mut driven = Driven::new(ROOMY);
    driven.exchange(&open(1));
    driven.exchange(&frame(DATA, 0, 1, b"unread"));
    assert!(!driven.in_flight.is_empty());
    assert!(read(&mut driven, 0).is_ready() && driven.in_flight.is_empty());
}

#[test]
fn many_calls_that_arrive_together_are_started_over_several_turns() {
    let (mut driven, mut started) = (Driven::new(ROOMY), 0);
    let calls: Vec<_> = (1..400).step_by(2).flat_map(open).collect();
    driven.client.write_all(&calls).now_or_never().unwrap().unwrap();
    let context = &mut Context::from_waker(Waker::noop());
    assert!(driven.connection.poll_turn(context, |_| started += 1).is_ready());
    driven.run();
    assert_eq!((started, driven.calls.len()), (64, 136));
}

#[test]
fn calls_past_the_limit_are_refused_until_one_ends() {
    let (mut driven, next) = (Driven::new(ROOMY), 2 * CONNECTION_CALLS_MAX + 1);
    let output = driven.exchange(&(1..=next).step_by(2).flat_map(open).collect::<Vec<_>>());
    assert_eq!(errors(&output), [(next, RefusedStream as u8)]);
    assert_eq!(driven.exchange(&[cancel(1), open(next + 2)].concat()), b"");
    assert_eq!(driven.calls.len(), CONNECTION_CALLS_MAX as usize + 1);
}

#[test]
fn a_call_that_is_cancelled_before_it_is_read_is_never_started() {
    let (mut driven, calls) = (Driven::new(ROOMY), CANCELLED_UNREAD_MAX as u32);
    let cancelled = (0..calls).flat_map(|nth| [open(2 * nth + 1), cancel(2 * nth + 1)].concat());
    assert_eq!(driven.exchange(&cancelled.collect::<Vec<_>>()), b"");
    assert!(driven.calls.is_empty() && !driven.has_ended);
}

#[test]
fn a_client_that_asks_and_never_reads_is_no_longer_read_until_it_does() {
    let (mut driven, pings) = (Driven::new(17_000), frame(PING, 0, 0, b"12345678").repeat(1_000));
    let mut sent = 0;
    while sent < 100 && driven.client.write_all(&pings).now_or_never().is_some() {
        driven.run();
        sent += 1;
    }
    assert!(sent < 20 && !driven.in_flight.is_empty(), "{sent}");
    assert_eq!(frames(&driven.exchange(&[])).len(), sent * 1_000);
}

#[test]
fn going_away_serves_the_calls_that_were_on_their_way_and_then_ends() {
    let mut driven = Driven::new(ROOMY);
    driven.connection.go_away();
    let output = driven.exchange(&[]);
    let [goaway, ping] = frames(&output)[..] else { panic!("{output:?}") };
    assert_eq!((goaway.kind, &goaway.payload[..4]), (GOAWAY, &U31_MAX.to_be_bytes()[..]));

    let output =
        driven.exchange(&[open(1), frame(PING, FLAG_ACK, 0, ping.payload), open(3)].concat());
    assert_eq!(errors(&output), [(0, NoError as u8), (3, RefusedStream as u8)]);
    assert_eq!(frames(&output)[0].payload[..4], [0, 0, 0, 1]);
    assert!(driven.calls.len() == 1 && !driven.has_ended);

    driven.calls[0].sender.send(Some(OK), b"last", Some(&[])).unwrap();
    assert_eq!(data_bytes(&driven.exchange(&[]), 1), 4);
    assert!(driven.has_ended);
}

#[test]
fn no_mix_of_frames_makes_the_server_panic_or_keep_memory() {
    for seed in 0..3_000 {
        let (mut random, mut last) = (fastrand::Rng::with_seed(seed), 1);
        let mut input = [vec![random.u8(..)], open(1)].concat();
        for _ in 0..30 {
            let (stream, bytes) = (random.u32(..=last / 2) * 2 + 1, random.u32(1..40));
            input.extend(match random.u8(..12) {
                0..2 => {
                    last += 2;
                    open(last)
                }
                2 => cancel(stream),
                3 => raise(stream * random.u32(..2), bytes),
                4 => set(INITIAL_WINDOW_SIZE, bytes - 1),
                _ => frame(DATA, u8::from(bytes < 6), stream, &vec![0; bytes as usize]),
            });
        }
        for _ in 0..random.u8(..3) {
            let place = random.usize(..input.len());
            input[place] = random.u8(..);
        }
        serve_frames(&input);
    }
}
