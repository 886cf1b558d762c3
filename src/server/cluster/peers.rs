//! Calls to the servers of a partition, with the caller's own token.

use std::collections::HashMap;
use std::error::Error as _;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Channel;
use tonic::{Code, Response, Status};

use crate::client::{Client, Headers, Transport};
use crate::partition::{addressee, preference};
use crate::server::security::Caller;
use crate::server::{App, Config};
use crate::text_file;

/// A server that has just started has not heard from the others yet.
const DISCOVERY_WAIT: Duration = Duration::from_millis(1500);
const DISCOVERY_POLL: Duration = Duration::from_millis(20);
/// How long a server that has failed a call comes after the others.
const SHUNNED_FOR: Duration = Duration::from_secs(2);
/// A channel keeps the certificates that it was made with.
const RENEWED_AFTER: Duration = Duration::from_secs(60);
const FORGOTTEN_AFTER: Duration = Duration::from_secs(600);

pub(in crate::server) struct Peers {
    tls: Option<PeerTls>,
    links: Mutex<HashMap<Arc<str>, Link>>,
    /// For metrics only: `Relaxed`.
    pub(super) forwarded: AtomicU64,
}

struct PeerTls {
    authority: Option<PathBuf>,
    identity: Option<(PathBuf, PathBuf)>,
    server_name: Option<String>,
}

struct Link {
    channel: Channel,
    made: Instant,
    used: Instant,
    failed: Option<Instant>,
    /// The failure was of the connection, not a status that the server sent.
    is_broken: bool,
}

impl Link {
    fn is_shunned(&self) -> bool {
        self.failed.is_some_and(|time| time.elapsed() < SHUNNED_FOR)
    }
}

impl Peers {
    /// The others are taken to be set up like this server, whose certificate is its identity.
    pub(in crate::server) fn new(config: &Config) -> Self {
        let tls =
            config.cluster.as_ref().filter(|_| config.tls_cert.is_some()).map(|cluster| PeerTls {
                authority: cluster.peer_ca_cert.clone().or(config.tls_client_ca.clone()),
                identity: config
                    .tls_client_ca
                    .as_ref()
                    .and(config.tls_cert.clone().zip(config.tls_key.clone())),
                server_name: cluster.peer_server_name.clone(),
            });
        Self { tls, links: Mutex::default(), forwarded: 0.into() }
    }

    /// One that has failed is made anew after a while, and so is any that has certificates.
    fn channel(&self, address: &Arc<str>) -> Result<Channel, Status> {
        let is_due = |link: &Link| {
            link.is_broken || (self.tls.is_some() && link.made.elapsed() > RENEWED_AFTER)
        };
        if let Some(link) =
            self.links.lock().get_mut(address).filter(|it| !is_due(it) || it.is_shunned())
        {
            link.used = Instant::now();
            return Ok(link.channel.clone());
        }
        let made = self.connect(address);
        let mut links = self.links.lock();
        // Files that cannot be used leave the old certificates in place, as on the server's port.
        let channel = made.or_else(|problem| {
            links.get(address).map(|old| old.channel.clone()).ok_or(Status::unavailable(problem))
        })?;
        links.retain(|_, link| link.used.elapsed() < FORGOTTEN_AFTER);
        links.insert(
            Arc::clone(address),
            Link {
                channel: channel.clone(),
                made: Instant::now(),
                used: Instant::now(),
                failed: None,
                is_broken: false,
            },
        );
        Ok(channel)
    }

    fn connect(&self, address: &str) -> Result<Channel, String> {
        let read = |path: &PathBuf| {
            text_file::read(path).map_err(|cause| format!("a TLS file cannot be read: {cause}"))
        };
        let mut builder = Client::builder(address);
        if let Some(PeerTls { authority, identity, server_name }) = &self.tls {
            builder = builder.tls();
            if let Some(authority) = authority {
                builder = builder.ca_cert(read(authority)?);
            }
            if let Some((chain, key)) = identity {
                builder = builder.client_cert(read(chain)?, read(key)?);
            }
            if let Some(name) = server_name {
                builder = builder.server_name(name);
            }
        }
        Ok(builder.endpoint(address).map_err(|error| error.to_string())?.connect_lazy())
    }

    fn note_failure(&self, address: &str, is_broken: bool) {
        if let Some(link) = self.links.lock().get_mut(address).filter(|link| !link.is_shunned()) {
            (link.failed, link.is_broken) = (Some(Instant::now()), is_broken);
        }
    }
}

/// Makes a call that is safe to repeat, of each server of a partition in turn until one can answer.
/// They are tried in one order, so that a caller reads its own inserts.
pub(super) async fn call<Reply, Sent: Future<Output = Result<Response<Reply>, Status>>>(
    app: &App,
    caller: &Caller,
    partition: u32,
    patience: Duration,
    send: impl Fn(Transport) -> Sent,
) -> Result<Reply, Status> {
    let (store, started) = (app.store()?, Instant::now());
    let replica = store.replica().ok_or_else(|| Status::internal("the server is in no cluster"))?;
    let mut addresses = replica.peers(partition);
    while addresses.is_empty()
        && replica.age() < DISCOVERY_WAIT
        && started.elapsed() < DISCOVERY_WAIT
    {
        tokio::time::sleep(DISCOVERY_POLL).await;
        addresses = replica.peers(partition);
    }
    {
        let (links, own) = (app.peers.links.lock(), replica.address().unwrap_or_default());
        addresses.sort_by_cached_key(|it| {
            (links.get(it).is_some_and(Link::is_shunned), preference(own, it))
        });
    }

    let headers = Headers::new(
        caller.authorization.as_ref(),
        Some(&addressee(replica.cluster(), Some(partition))),
    );
    let mut problem = "none of its servers has announced itself lately".to_owned();
    for address in &addresses {
        app.peers.forwarded.fetch_add(1, Relaxed);
        let transport = InterceptedService::new(app.peers.channel(address)?, headers.clone());
        let sent = async {
            match send(transport.clone()).await {
                // Only statuses made on this side have a source. A connection that the peer has
                // retired for its age fails one call so, and is then remade.
                Err(status) if status.source().is_some() => send(transport).await,
                result => result,
            }
        };
        let is_broken;
        (problem, is_broken) = match tokio::time::timeout(patience, sent).await {
            Ok(Ok(reply)) => return Ok(reply.into_inner()),
            Ok(Err(status)) if status.source().is_some() => {
                (crate::client::Error::from_status(address, &status).to_string(), true)
            }
            Ok(Err(status)) if status.code() == Code::Unavailable => {
                (status.message().into(), false)
            }
            Ok(Err(status)) => return Err(blame(partition, &status)),
            Err(_) => (format!("no answer came from {address} within {patience:?}"), true),
        };
        app.peers.note_failure(address, is_broken);
    }
    Err(blame(partition, &Status::unavailable(problem)))
}

/// Names the partition, unless the fault is in the request.
pub(super) fn blame(partition: u32, status: &Status) -> Status {
    use Code::{InvalidArgument, NotFound, PermissionDenied, Unauthenticated};
    let code = if status.source().is_some() { Code::Unavailable } else { status.code() };
    match code {
        InvalidArgument | NotFound | PermissionDenied | Unauthenticated => {
            Status::new(code, status.message())
        }
        _ => Status::new(code, format!("partition {partition}: {}", status.message())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_link_reads_its_certificates_again_after_a_minute_and_outlives_their_files() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let authority = rcgen::generate_simple_self_signed(["a".into()]).unwrap();
        std::fs::write(&file, authority.cert.pem()).unwrap();
        let tls =
            PeerTls { authority: Some(file.path().into()), identity: None, server_name: None };
        let peers = Peers { tls: Some(tls), links: Mutex::default(), forwarded: 0.into() };
        let address = "127.0.0.1:1".into();
        let is_renewed_at = |age| {
            let made = Instant::now() - age;
            peers.links.lock().get_mut(&address).unwrap().made = made;
            peers.channel(&address).unwrap();
            peers.links.lock()[&address].made > made
        };
        peers.channel(&address).unwrap();
        assert!(!is_renewed_at(Duration::ZERO));
        assert!(is_renewed_at(RENEWED_AFTER + SHUNNED_FOR));
        drop(file);
        assert!(is_renewed_at(RENEWED_AFTER + SHUNNED_FOR));
        let refusal = peers.channel(&"127.0.0.1:2".into()).unwrap_err();
        assert!(refusal.message().contains("cannot be read"));
    }
}
