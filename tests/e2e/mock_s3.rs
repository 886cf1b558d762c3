//! A small S3 on loopback: paged listings, ranges and tags, uploads in one part, and failures on
//! demand. It has one bucket, `logs`, checks no signatures, and has no bulk delete.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::ops::Bound;
use std::process::Command;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use percent_encoding::percent_decode_str;
use xxhash_rust::xxh3::xxh3_64;

use crate::support::PATIENCE;

pub(crate) const ACCESS_KEY: &str = "test-access-key";
pub(crate) const SECRET_KEY: &str = "test-secret-key";
const PAGE_KEYS: usize = 1_000;

/// How a request for an object's bytes goes wrong.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Fault {
    /// The connection closes halfway through the body.
    CutBody,
    /// The same, and from then on every connection closes unanswered, until [`MockS3::heal`].
    Die,
    /// Half of the body comes, with a `Content-Length` that agrees.
    ShortBody,
    /// The object is first overwritten with as many other bytes.
    Overwrite,
    /// The same, by a store that ignores `If-Match`.
    OverwriteUnchecked,
    /// Status 403, with the caller's access key in the body, as S3 has it.
    Deny,
}

#[derive(Default)]
struct State {
    /// Each with its tag.
    objects: BTreeMap<String, (Vec<u8>, u64)>,
    /// With the number of reads that succeed before it.
    fault: Option<(usize, Fault)>,
    /// How the requests start that get `503 SlowDown`, for how long, and since when.
    throttled: Option<(&'static str, Duration, Option<Instant>)>,
    refusals: usize,
    dead: bool,
    stopped: bool,
    requests: Vec<String>,
    bytes_sent: usize,
}

pub(crate) struct MockS3 {
    address: SocketAddr,
    state: Arc<Mutex<State>>,
}

impl MockS3 {
    pub(crate) fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mock = Self { address: listener.local_addr().unwrap(), state: Arc::default() };
        let state = Arc::clone(&mock.state);
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                if state.lock().unwrap().stopped {
                    break;
                }
                let state = Arc::clone(&state);
                thread::spawn(move || serve(stream, &state));
            }
        });
        mock
    }

    pub(crate) fn endpoint(&self) -> String {
        format!("http://{}", self.address)
    }

    /// Gives a command this store and static credentials, in place of the developer's own.
    pub(crate) fn configure<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        for (name, _) in std::env::vars_os() {
            if name.to_string_lossy().starts_with("AWS_") {
                command.env_remove(name);
            }
        }
        // Should a command ever ask for the machine's credentials, it asks here.
        command.env("AWS_METADATA_ENDPOINT", self.endpoint());
        command.env("AWS_ENDPOINT", self.endpoint()).envs([
            ("AWS_ALLOW_HTTP", "true"),
            ("AWS_ACCESS_KEY_ID", ACCESS_KEY),
            ("AWS_SECRET_ACCESS_KEY", SECRET_KEY),
            ("NO_PROXY", "127.0.0.1"),
        ])
    }

    pub(crate) fn put(&self, key: &str, bytes: impl Into<Vec<u8>>) {
        let bytes = bytes.into();
        let tag = xxh3_64(&bytes);
        self.state.lock().unwrap().objects.insert(key.into(), (bytes, tag));
    }

    /// Makes one read of an object go wrong, after so many more have gone well.
    pub(crate) fn fail_after(&self, reads: usize, fault: Fault) {
        self.state.lock().unwrap().fault = Some((reads, fault));
    }

    /// Answers `503 SlowDown` to the requests that start with `prefix`, for a time from the first.
    pub(crate) fn slow_down(&self, prefix: &'static str, time: Duration) {
        self.state.lock().unwrap().throttled = Some((prefix, time, None));
    }

    /// The requests that have been told to slow down.
    pub(crate) fn refusals(&self) -> usize {
        self.state.lock().unwrap().refusals
    }

    pub(crate) fn keys(&self) -> Vec<String> {
        self.state.lock().unwrap().objects.keys().cloned().collect()
    }

    pub(crate) fn heal(&self) {
        let mut state = self.state.lock().unwrap();
        (state.fault, state.dead) = (None, false);
    }

    /// The method and target of every request so far.
    pub(crate) fn requests(&self) -> Vec<String> {
        self.state.lock().unwrap().requests.clone()
    }

    /// Of objects, not counting headers and listings.
    pub(crate) fn bytes_sent(&self) -> usize {
        self.state.lock().unwrap().bytes_sent
    }
}

impl Drop for MockS3 {
    fn drop(&mut self) {
        self.state.lock().unwrap().stopped = true;
        let _ = TcpStream::connect(self.address);
    }
}

/// Answers one request, and closes the connection.
fn serve(mut stream: TcpStream, state: &Mutex<State>) -> io::Result<()> {
    stream.set_read_timeout(Some(PATIENCE))?;
    let mut reader = BufReader::new(&stream);
    let lines = reader.by_ref().lines().map_while(Result::ok);
    let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
    let Some((request, _)) = head.first().and_then(|line| line.rsplit_once(' ')) else {
        return Ok(());
    };
    let headers: BTreeMap<_, _> = head[1..].iter().filter_map(|it| it.split_once(": ")).collect();
    let mut body = vec![0; headers.get("content-length").map_or(0, |it| it.parse().unwrap())];
    reader.read_exact(&mut body)?;
    let response = state.lock().unwrap().answer(request, &headers, body);
    stream.write_all(&response)
}

fn response(status: u16, headers: &str, length: usize, body: &[u8]) -> Vec<u8> {
    let head = format!(
        "HTTP/1.1 {status} -\r\nConnection: close\r\nContent-Length: {length}\r\n{headers}\r\n"
    );
    [head.as_bytes(), body].concat()
}

fn text_response(status: u16, body: &str) -> Vec<u8> {
    response(status, "", body.len(), body.as_bytes())
}

fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8().unwrap().into()
}

impl State {
    fn answer(&mut self, request: &str, headers: &BTreeMap<&str, &str>, body: Vec<u8>) -> Vec<u8> {
        self.requests.push(request.into());
        if self.dead {
            Vec::new()
        } else if let Some((prefix, time, since)) = &mut self.throttled
            && request.starts_with(*prefix)
            && since.get_or_insert_with(Instant::now).elapsed() < *time
        {
            self.refusals += 1;
            text_response(503, "<Error><Code>SlowDown</Code></Error>")
        } else if let Some(key) = request.strip_prefix("PUT /logs/") {
            let tag = xxh3_64(&body);
            self.objects.insert(decode(key), (body, tag));
            response(200, &format!("ETag: \"{tag}\"\r\n"), 0, b"")
        } else if let Some(key) = request.strip_prefix("DELETE /logs/") {
            self.objects.remove(&decode(key));
            text_response(204, "")
        } else if request.starts_with("POST ") {
            text_response(405, "<Error><Code>MethodNotAllowed</Code></Error>")
        } else if let Some(query) = request.strip_prefix("GET /logs?") {
            self.list(query)
        } else if let Some(key) = request.strip_prefix("GET /logs/") {
            self.get(&decode(key), headers)
        } else if let Some((bytes, tag)) =
            request.strip_prefix("HEAD /logs/").and_then(|key| self.objects.get(&decode(key)))
        {
            response(200, &format!("ETag: \"{tag}\"\r\n"), bytes.len(), b"")
        } else {
            text_response(404, "")
        }
    }

    fn list(&self, query: &str) -> Vec<u8> {
        let parameter = |name: &str| {
            let value = query.split('&').find_map(|pair| pair.strip_prefix(name));
            decode(&value.unwrap_or_default().replace('+', " "))
        };
        let (prefix, after) = (parameter("prefix="), parameter("continuation-token="));
        let rest = self.objects.range((Bound::Excluded(after), Bound::Unbounded));
        let mut rest = rest.filter(|(key, _)| key.starts_with(&prefix));
        let page: Vec<_> = rest.by_ref().take(PAGE_KEYS).collect();
        let mut xml = String::from("<ListBucketResult>");
        for (key, (bytes, tag)) in &page {
            xml += &format!(
                "<Contents><Key>{key}</Key><Size>{}</Size><ETag>\"{tag}\"</ETag>\
                 <LastModified>2026-01-01T00:00:00.000Z</LastModified></Contents>",
                bytes.len(),
            );
        }
        if let (Some((last, _)), Some(_)) = (page.last(), rest.next()) {
            xml += &format!("<NextContinuationToken>{last}</NextContinuationToken>");
        }
        text_response(200, &(xml + "</ListBucketResult>"))
    }

    fn get(&mut self, key: &str, headers: &BTreeMap<&str, &str>) -> Vec<u8> {
        let fault = self.fault.take_if(|(reads, _)| *reads == 0).map(|(_, fault)| fault);
        self.fault.iter_mut().for_each(|(reads, _)| *reads -= 1);
        self.dead = fault == Some(Fault::Die);
        let Some((bytes, tag)) = self.objects.get_mut(key) else { return text_response(404, "") };
        if let Some(Fault::Overwrite | Fault::OverwriteUnchecked) = fault {
            bytes.rotate_left(1);
            *tag ^= 1;
        }
        let tag = format!("\"{tag}\"");
        let is_stale = headers.get("if-match").is_some_and(|wanted| *wanted != tag);
        if is_stale && fault != Some(Fault::OverwriteUnchecked) {
            return text_response(412, "");
        }
        let (first, last) = headers["range"].trim_start_matches("bytes=").split_once('-').unwrap();
        let body = &bytes[first.parse().unwrap()..=last.parse().unwrap()];
        let head =
            format!("ETag: {tag}\r\nContent-Range: bytes {first}-{last}/{}\r\n", bytes.len());
        let half = &body[..body.len() / 2];
        self.bytes_sent += body.len();
        match fault {
            Some(Fault::CutBody | Fault::Die) => response(206, &head, body.len(), half),
            Some(Fault::ShortBody) => response(206, &head, half.len(), half),
            Some(Fault::Deny) => text_response(403, &format!("<Error>{ACCESS_KEY}</Error>")),
            _ => response(206, &head, body.len(), body),
        }
    }
}
