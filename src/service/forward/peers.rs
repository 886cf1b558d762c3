//! Finding a server of a partition that answers, and calling it.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::{timeout, timeout_at};
use tonic::transport::Channel;
use tonic::{Code, Status};
use tonic_health::pb::HealthCheckResponse;
use tonic_health::pb::health_check_response::ServingStatus::Serving;

use super::Forwarder;
use super::status::blame;
use crate::client::failover::{HEALTH_CHECK, Link, first_success, is_of_transport};
use crate::client::unary::{self, Unary};
use crate::client::{Client, Headers, Transport};
use crate::io::text_file;
use crate::model::{addressee, preference};
use crate::proto::{GetTopologyRequest, Received};
use crate::service::{Caller, Error, ErrorKind, Service};

/// A server that has just started has not heard from the others yet.
const DISCOVERY_WAIT: Duration = Duration::from_millis(1500);
const DISCOVERY_POLL: Duration = Duration::from_millis(20);
/// A channel keeps the certificates that it was made with.
const RENEWED_AFTER: Duration = Duration::from_secs(60);
const FORGOTTEN_AFTER: Duration = Duration::from_secs(600);
/// How long a server has to show that it is current, before it is given a call that is sent once.
const CHOICE_PATIENCE: Duration = Duration::from_secs(5);
/// A connection that a peer retires for its age fails a call, and is then remade. A prompt resend
/// can still be queued on the old connection before it closes, so one is not enough.
const RESENDS: usize = 3;

pub(crate) struct Peers {
    tls: Option<PeerTls>,
    known: Mutex<HashMap<Arc<str>, Peer>>,
}

/// How to connect to other servers with TLS.
pub(crate) struct PeerTls {
    pub(crate) authority: Option<PathBuf>,
    /// The certificate chain and its key.
    pub(crate) identity: Option<(PathBuf, PathBuf)>,
    pub(crate) server_name: Option<String>,
}

struct Peer {
    link: Arc<Link>,
    used: Instant,
    /// Its last failure was of the connection, and not a status that the server sent.
    is_broken: bool,
}

impl Peers {
    pub(crate) fn new(tls: Option<PeerTls>) -> Self {
        Self { tls, known: Mutex::default() }
    }

    /// A link whose connection has failed is made anew after a while. So is one that uses TLS, to
    /// pick up new certificates.
    fn link(&self, address: &Arc<str>) -> Result<Arc<Link>, String> {
        let is_due = |Peer { link, is_broken, .. }: &Peer| {
            (*is_broken || (self.tls.is_some() && link.made.elapsed() > RENEWED_AFTER))
                && link.recent_failure().is_none()
        };
        if let Some(peer) = self.known.lock().get_mut(address).filter(|peer| !is_due(peer)) {
            peer.used = Instant::now();
            return Ok(Arc::clone(&peer.link));
        }
        let made = self.connect(address);
        let mut known = self.known.lock();
        // Files that cannot be used leave the old certificates in place, as on the server's port.
        let old_channel = || Some(known.get(address)?.link.channel.clone());
        let channel = made.or_else(|problem| old_channel().ok_or(problem))?;
        known.retain(|_, peer| peer.used.elapsed() < FORGOTTEN_AFTER);
        let link = Arc::new(Link::new(address, channel));
        let peer = Peer { link: Arc::clone(&link), used: Instant::now(), is_broken: false };
        known.insert(Arc::clone(address), peer);
        Ok(link)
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

    /// One server's reply or refusal. The outer error says why another server should be asked.
    async fn attempt<Reply, Sent: Future<Output = Result<Reply, Status>>>(
        &self,
        link: Arc<Link>,
        caller: &Caller,
        headers: &Headers,
        patience: Duration,
        send: &impl Fn(Transport) -> Sent,
    ) -> Result<Result<Reply, Error>, String> {
        let (Link { address, liveness, .. }, transport) = (&*link, link.transport(headers.clone()));
        let sent = async {
            let mut result = send(transport.clone()).await;
            for _ in 0..RESENDS {
                let is_cut_off = result.as_ref().is_err_and(is_of_transport);
                if !is_cut_off || liveness.is_silent() || caller.is_late() {
                    break;
                }
                result = send(transport.clone()).await;
            }
            // A call that failed for the caller's short deadline is not the server's fault, so note
            // no failure. `before_deadline` is about to drop this future.
            if result.is_err() && caller.is_late() {
                std::future::pending::<()>().await;
            }
            result
        };
        let (problem, is_broken) = match timeout(patience, liveness.watch(sent)).await {
            Ok(Ok(reply)) => return Ok(Ok(reply)),
            Ok(Err(status)) if is_of_transport(&status) => {
                (crate::client::Error::from_status(address, &status).to_string(), true)
            }
            Ok(Err(status)) if status.code() == Code::Unavailable => {
                (status.message().into(), false)
            }
            Ok(Err(status)) => return Ok(Err(status.into())),
            Err(_) => (format!("no answer came from {address} within {patience:?}"), true),
        };
        self.note_failure(address, is_broken);
        Err(problem)
    }

    fn note_failure(&self, address: &str, is_broken: bool) {
        if let Some(peer) = self.known.lock().get_mut(address)
            && peer.link.recent_failure().is_none()
        {
            peer.link.note_failure();
            peer.is_broken = is_broken;
        }
    }
}

impl Forwarder<'_> {
    /// Makes a call that is safe to repeat, trying the servers of a partition until one answers. They
    /// are always tried in the same order, so that a caller reads its own inserts. Each has `patience`
    /// to answer, but the next is asked as soon as one stops answering health checks.
    pub(super) async fn call(
        self,
        partition: u32,
        patience: Duration,
        path: &'static str,
        request: Bytes,
    ) -> Result<Bytes, Error> {
        let send = |transport| unary::send(transport, path, request.clone());
        self.first_answer(partition, patience, send).await
    }

    async fn first_answer<Reply, Sent: Future<Output = Result<Reply, Status>>>(
        self,
        partition: u32,
        patience: Duration,
        send: impl Fn(Transport) -> Sent,
    ) -> Result<Reply, Error> {
        let Self { service, caller } = self;
        let attempts = async {
            let (addresses, addressee) = servers_of(service, partition).await?;
            let headers = Headers::new(caller.token.as_deref(), Some(&addressee))
                .with_deadline(caller.deadline);
            let (mut links, mut problem) = (Vec::new(), None);
            for address in &addresses {
                match service.peers.link(address) {
                    Ok(link) => links.push(link),
                    Err(unusable) => problem = Some(unusable),
                }
            }
            links.sort_by_cached_key(|link| {
                (link.liveness.is_silent(), link.recent_failure().is_some())
            });

            let (mut links, headers, send) = (links.into_iter(), &headers, &send);
            let next = || {
                let link = links.next()?;
                let silent = link.liveness.clone().until_silent();
                service.counters.forwarded.increment(1);
                Some((service.peers.attempt(link, caller, headers, patience, send), silent))
            };
            first_success(next, &mut problem).await.unwrap_or_else(|| {
                let problem = problem.as_deref();
                Err(ErrorKind::Unavailable
                    .with(problem.unwrap_or("none of its servers has announced itself lately")))
            })
        };
        before_deadline(caller, attempts).await.map_err(|error| blame(partition, error))
    }

    /// Makes a call that must not arrive twice, or late. If a frozen server took up a clear after
    /// another had made it, the keys inserted in between would be lost. So the call goes to one server,
    /// which has just answered.
    pub(super) async fn call_once(
        self,
        partition: u32,
        path: &'static str,
        request: Bytes,
    ) -> Result<Bytes, Error> {
        let transport = self.choose_server(partition).await?;
        let sent = async {
            unary::send(transport, path, request).await.map_err(|status| {
                if !is_of_transport(&status) {
                    return status.into();
                }
                let cause = status.message();
                ErrorKind::Unavailable
                    .with(format!("the call was cut off, and may have taken effect: {cause}"))
            })
        };
        before_deadline(self.caller, sent).await.map_err(|error| blame(partition, error))
    }

    /// The way to a server of a partition that is current and answers now. One that has lost a filter
    /// is not ready, and is chosen only if no other answers.
    pub(super) async fn choose_server(self, partition: u32) -> Result<Transport, Error> {
        let unready = Mutex::new(None);
        let probe = |transport: Transport| async {
            unary::send(transport.clone(), GetTopologyRequest::PATH, Bytes::new()).await?;
            let health = unary::send(transport.clone(), HEALTH_CHECK, Bytes::new()).await?;
            if HealthCheckResponse::from_bytes(health)?.status() == Serving {
                return Ok(transport);
            }
            unready.lock().get_or_insert(transport);
            Err(Status::unavailable("it is not ready"))
        };
        let chosen = self.first_answer(partition, CHOICE_PATIENCE, probe).await;
        chosen.or_else(|error| unready.into_inner().ok_or(error))
    }
}

/// A partition's addresses in this server's order, and the header that calls to them carry.
async fn servers_of(service: &Service, partition: u32) -> Result<(Vec<Arc<str>>, String), Error> {
    let (store, started) = (service.store()?, Instant::now());
    let cluster = store
        .cluster_id()
        .ok_or_else(|| ErrorKind::Internal.with("the server is in no cluster"))?;
    let mut addresses = store.peers(partition);
    while addresses.is_empty() && store.age() < DISCOVERY_WAIT && started.elapsed() < DISCOVERY_WAIT
    {
        tokio::time::sleep(DISCOVERY_POLL).await;
        addresses = store.peers(partition);
    }
    addresses.sort_by_cached_key(|it| preference(store.address().unwrap_or_default(), it));
    Ok((addresses, addressee(cluster, Some(partition))))
}

async fn before_deadline<T>(
    caller: &Caller,
    work: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    let Some(deadline) = caller.deadline else { return work.await };
    match timeout_at(deadline.into(), work).await {
        // tonic keeps the deadline too, and reports it as a failed connection.
        Ok(result) if result.is_ok() || !caller.is_late() => result,
        _ => Err(ErrorKind::TimedOut.with("no answer came before the caller's deadline")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::client::failover::FAILURE_REMEMBERED_FOR;

    #[tokio::test]
    async fn a_link_reads_its_certificates_again_after_a_minute_and_outlives_their_files() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let authority = rcgen::generate_simple_self_signed(["a".into()]).unwrap();
        std::fs::write(&file, authority.cert.pem()).unwrap();
        let tls =
            PeerTls { authority: Some(file.path().into()), identity: None, server_name: None };
        let peers = Peers::new(Some(tls));
        let address = "127.0.0.1:1".into();
        let is_renewed_at = |age| {
            let made = Instant::now() - age;
            Arc::get_mut(&mut peers.known.lock().get_mut(&address).unwrap().link).unwrap().made =
                made;
            peers.link(&address).unwrap().made > made
        };
        peers.link(&address).unwrap();
        assert!(!is_renewed_at(Duration::ZERO));
        assert!(is_renewed_at(RENEWED_AFTER + FAILURE_REMEMBERED_FOR));
        drop(file);
        assert!(is_renewed_at(RENEWED_AFTER + FAILURE_REMEMBERED_FOR));
        let refusal = peers.link(&"127.0.0.1:2".into()).unwrap_err();
        assert!(refusal.contains("cannot be read"));
    }
}
