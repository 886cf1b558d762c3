//! A schema registry on loopback, with only the calls that a reader makes.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use rustls::{ServerConfig, ServerConnection, StreamOwned};
use serde_json::{Value, json};

#[derive(Default)]
pub(crate) struct State {
    /// By path.
    pub(crate) replies: HashMap<String, Value>,
    /// The status and the body that every request gets instead.
    pub(crate) fault: Option<(u16, &'static str)>,
    /// The `Authorization` that it demands.
    pub(crate) login: Option<&'static str>,
    pub(crate) requests: usize,
}

pub(crate) struct MockRegistry {
    pub(crate) port: u16,
    pub(crate) state: Arc<Mutex<State>>,
}

impl MockRegistry {
    pub(crate) fn start(tls: Option<ServerConfig>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let registry = Self { port: listener.local_addr().unwrap().port(), state: Arc::default() };
        let (state, tls) = (Arc::downgrade(&registry.state), tls.map(Arc::new));
        std::thread::spawn(move || {
            while let (Ok((stream, _)), Some(state)) = (listener.accept(), state.upgrade()) {
                let _ = match &tls {
                    None => answer(stream, &state),
                    Some(tls) => {
                        let session = ServerConnection::new(Arc::clone(tls)).unwrap();
                        answer(StreamOwned::new(session, stream), &state)
                    }
                };
            }
        });
        registry
    }

    /// Gives a schema the id `id`, and version 1 of the subject `s/ID`. Each reference is a name
    /// and an id.
    pub(crate) fn add(&self, id: u8, kind: &str, schema: &str, references: &[(&str, u8)]) {
        let references = references
            .iter()
            .map(|(name, id)| json!({ "name": name, "subject": format!("s/{id}"), "version": 1 }));
        let mut reply = json!({ "schema": schema, "references": references.collect::<Vec<_>>() });
        // The registry leaves out the type that it had first.
        if kind != "AVRO" {
            reply["schemaType"] = kind.into();
        }
        let replies = &mut self.state.lock().unwrap().replies;
        replies.insert(format!("/subjects/s%2F{id}/versions/1?deleted=true"), reply.clone());
        replies.insert(format!("/schemas/ids/{id}"), reply);
    }
}

impl Drop for MockRegistry {
    fn drop(&mut self) {
        // The thread ends at a connection that finds no state.
        self.state = Arc::default();
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

/// A message with Confluent's frame.
pub(crate) fn framed(id: u8, data: &[u8]) -> Vec<u8> {
    [&[0, 0, 0, 0, id], data].concat()
}

fn answer(mut stream: impl Read + Write, state: &Mutex<State>) -> std::io::Result<()> {
    let lines = BufReader::new(&mut stream).lines().map_while(Result::ok);
    let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
    let Some(path) = head.first().and_then(|line| line.split(' ').nth(1)) else { return Ok(()) };
    let mut state = state.lock().unwrap();
    state.requests += 1;
    let is_known = state.login.is_none_or(|it| head.contains(&format!("authorization: {it}")));
    let (status, body) = match (state.fault, state.replies.get(path)) {
        (Some((status, body)), _) => (status, body.into()),
        _ if !is_known => (401, r#"{"error_code":401}"#.into()),
        (_, Some(reply)) => (200, reply.to_string()),
        (_, None) => (404, r#"{"error_code":40403,"message":"Schema not found"}"#.into()),
    };
    let headers = format!("content-length: {}\r\nconnection: close", body.len());
    stream.write_all(format!("HTTP/1.1 {status} \r\n{headers}\r\n\r\n{body}").as_bytes())?;
    stream.flush()
}
