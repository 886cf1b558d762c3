//! Servers that do no work, each in a process of its own: what a request costs before any filter.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::mem::MaybeUninit;
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};

use bytes::{Buf, Bytes};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use h2::RecvStream;
use h2::server::SendResponse;
use http::{HeaderMap, HeaderValue, Response};
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};

use crate::keys::{Asking, BATCH, FILTER, Form};
use crate::peer::{REPLY_HEAD, put_command};
use crate::stock;

pub(crate) const FLAG: &str = "--be";
pub(crate) const BARE: &str = "A bare epoll loop";
pub(crate) const H2: &str = "h2, doing nothing";
pub(crate) const TONIC: &str = "tonic, doing nothing";

/// Killed when dropped.
pub(crate) struct Floor {
    pub(crate) child: Child,
    pub(crate) address: String,
}

impl Floor {
    pub(crate) fn start(name: &str) -> Self {
        let mut command = Command::new(std::env::current_exe().unwrap());
        let mut child = command.args([FLAG, name]).stdout(Stdio::piped()).spawn().unwrap();
        let address = BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        Self { child, address }
    }
}

impl Drop for Floor {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub(crate) fn serve(name: &str) {
    match name {
        BARE => serve_bare(),
        H2 => serve_h2(),
        _ => stock::serve(),
    }
}

/// It reads requests of text keys for one user, all of one length, and only counts their bytes.
fn serve_bare() {
    let (mut request, asking) = (
        Vec::new(),
        Asking { filter: FILTER.into(), others: Vec::new(), users: 1, form: Form::Text },
    );
    put_command(&mut request, "BF.MEXISTS", Form::Text, asking.next());
    let reply = [REPLY_HEAD, &b":0\r\n".repeat(BATCH)].concat();
    let (mut input, replies) = (vec![0; 256 << 10], reply.repeat((256 << 10) / request.len() + 1));

    let (listener, poller) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), epoll::create(CreateFlags::CLOEXEC).unwrap());
    println!("{}", listener.local_addr().unwrap());
    epoll::add(&poller, &listener, EventData::new_u64(0), EventFlags::IN).unwrap();
    let (mut sockets, mut last_id) = (HashMap::<u64, (TcpStream, usize)>::new(), 0);
    let mut events = [MaybeUninit::uninit(); 64];
    loop {
        let (ready, _) = epoll::wait(&poller, &mut events, None).unwrap();
        for id in ready.iter().map(|event| event.data.u64()) {
            let Some((socket, unanswered)) = sockets.get_mut(&id) else {
                let (socket, _) = listener.accept().unwrap();
                socket.set_nodelay(true).unwrap();
                last_id += 1;
                epoll::add(&poller, &socket, EventData::new_u64(last_id), EventFlags::IN).unwrap();
                sockets.insert(last_id, (socket, 0));
                continue;
            };
            match socket.read(&mut input) {
                Ok(read @ 1..) => {
                    let whole = (*unanswered + read) / request.len();
                    *unanswered = (*unanswered + read) % request.len();
                    socket.write_all(&replies[..whole * reply.len()]).unwrap();
                }
                _ => drop(sockets.remove(&id)),
            }
        }
    }
}

/// The least that the `h2` crate allows: one thread, no task for a call that does not wait, all
/// replies of a turn in one write, and no look at a request but for its length.
#[tokio::main(flavor = "current_thread")]
async fn serve_h2() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    println!("{}", listener.local_addr().unwrap());
    loop {
        let (socket, _) = listener.accept().await.unwrap();
        socket.set_nodelay(true).unwrap();
        tokio::spawn(async move {
            let mut builder = h2::server::Builder::new();
            builder.initial_window_size(1 << 20).initial_connection_window_size(1 << 28);
            let (mut connection, mut calls) =
                (builder.handshake(socket).await.unwrap(), Vec::new());
            while let Some(Ok(first)) = connection.accept().await {
                calls.push(first);
                calls.extend(std::iter::from_fn(|| connection.accept().now_or_never()??.ok()));
                for (request, respond) in calls.drain(..) {
                    let mut call: BoxFuture<_> = answer(request.into_body(), respond).boxed();
                    if call.as_mut().now_or_never().is_none() {
                        tokio::spawn(call);
                    }
                }
            }
        });
    }
}

async fn answer(mut body: RecvStream, mut respond: SendResponse<Bytes>) -> Option<()> {
    /// A message's prefix, and a packed list of answers that are all "absent".
    const REPLY: [u8; 7 + BATCH] = {
        let mut reply = [0; 7 + BATCH];
        (reply[4], reply[5], reply[6]) = (2 + BATCH as u8, 0x0a, BATCH as u8);
        reply
    };
    let mut head = Response::new(());
    head.headers_mut()
        .insert(http::header::CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    let mut stream = respond.send_response(head, false).ok()?;
    let (mut prefix, mut left) = (Vec::new(), 0);
    while let Some(data) = body.data().await {
        let (mut data, mut whole) = (data.ok()?, 0);
        body.flow_control().release_capacity(data.len()).ok()?;
        while !data.is_empty() {
            let taken = data.len().min(if left > 0 { left } else { 5 - prefix.len() });
            if left > 0 {
                left -= taken;
                whole += usize::from(left == 0);
            } else {
                prefix.extend_from_slice(&data[..taken]);
                if prefix.len() == 5 {
                    left = (&std::mem::take(&mut prefix)[1..]).get_u32() as usize;
                }
            }
            data.advance(taken);
        }
        if whole > 0 {
            stream.send_data(REPLY.repeat(whole).into(), false).ok()?;
        }
    }
    let status = (http::HeaderName::from_static("grpc-status"), HeaderValue::from_static("0"));
    stream.send_trailers(HeaderMap::from_iter([status])).ok()
}
