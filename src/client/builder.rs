//! How a client connects: TLS, its token, its deadline and its retries.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use tonic::transport::{Certificate, ClientTlsConfig, Endpoint, Identity};

use super::cluster_check::ClusterCheck;
use super::connector::{CONNECT_TIMEOUT, connector};
use super::failover::{SILENCE_MAX, first_success};
use super::headers::Verdict;
use super::routes::{Route, Routes};
use super::{Client, Error, Headers};
use crate::model::{ANY_CLUSTER, addressee};

/// While a call is open, pings tell a peer that is gone or silent from one that is busy.
const PING_INTERVAL: Duration = Duration::from_secs(5);
const PING_TIMEOUT: Duration = Duration::from_secs(10);
/// Room for all the exports that a server allows to stall, without holding up other calls.
const CONNECTION_WINDOW_BYTES: u32 = 128 << 20;

/// A client's settings, from [`Client::builder`].
#[derive(Clone)]
#[must_use]
pub struct Builder {
    address: String,
    token: Option<String>,
    tls: Option<ClientTlsConfig>,
    has_authority: bool,
    server_name: Option<String>,
    timeout: Duration,
    retries: u32,
    route_directly: bool,
}

impl Builder {
    pub(super) fn new(address: &str) -> Self {
        Self {
            address: address.into(),
            token: None,
            tls: address.contains("https://").then(ClientTlsConfig::new),
            has_authority: false,
            server_name: None,
            timeout: Duration::from_secs(30),
            retries: 3,
            route_directly: true,
        }
    }

    /// Sends this bearer token with every call.
    pub fn token(self, token: &str) -> Self {
        Self { token: Some(token.trim().into()), ..self }
    }

    /// Uses TLS, as do the next three and an address that starts with `https://`. The server's
    /// certificate must come from an authority that the system trusts.
    pub fn tls(self) -> Self {
        self.with_tls(|tls| tls)
    }

    /// Trusts the authorities in this PEM text, in place of the system's.
    pub fn ca_cert(self, pem: impl AsRef<[u8]>) -> Self {
        let authority = Certificate::from_pem(pem);
        Self { has_authority: true, ..self }.with_tls(|tls| tls.ca_certificate(authority))
    }

    /// Shows this certificate chain to the server. It and its key are PEM text.
    pub fn client_cert(self, chain: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Self {
        self.with_tls(|tls| tls.identity(Identity::from_pem(chain, key)))
    }

    /// The name to expect in the server's certificate, if not the address's host.
    pub fn server_name(self, name: &str) -> Self {
        Self { server_name: Some(name.into()), ..self }.tls()
    }

    /// The deadline for each request of a lookup, an insert, a description or a report, with its
    /// retries. The default is 30 s, and zero is none. Other calls take as long as their filter is
    /// large, and have none.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: if timeout.is_zero() { Duration::MAX } else { timeout }, ..self }
    }

    /// How many times a lookup, an insert or a description is sent again while the server is
    /// unreachable or unavailable. The default is 3, over about 50 ms; the pauses double up to a
    /// second, and the first is left out if there is another server. A retry also goes to another
    /// server within a second if one stops answering health checks. No other call is ever repeated.
    pub fn retries(self, retries: u32) -> Self {
        Self { retries, ..self }
    }

    /// Whether to find a cluster's servers, and send each request to one that holds its keys. It
    /// is on by default. Servers that are out of reach are reached through the given addresses.
    pub fn route_directly(self, route_directly: bool) -> Self {
        Self { route_directly, ..self }
    }

    /// Connects, and fails if none of the addresses can be reached now, or if two of them turn out
    /// to be of different clusters.
    pub async fn connect(self) -> Result<Client, Error> {
        let verdict = Verdict::default();
        let (headers, mut endpoints) = (self.headers(None)?.with_verdict(&verdict), Vec::new());
        for address in self.addresses() {
            endpoints.push((address, self.endpoint(address)?));
        }
        let (mut places, mut last_failure) = (0..endpoints.len(), None);
        let next = || {
            let place = places.next()?;
            let (address, endpoint) = &endpoints[place];
            let connecting = async move {
                let channel = endpoint.connect_with_connector(connector()).await;
                Ok((place, channel.map_err(|cause| Error::unreachable(address, &cause))?))
            };
            // A frozen server accepts the connection, and never finishes the TLS handshake.
            Some((connecting, tokio::time::sleep(SILENCE_MAX)))
        };
        let Some((reached, channel)) = first_success(next, &mut last_failure).await else {
            return Err(last_failure.unwrap_or_else(no_address));
        };
        let mut routes = Vec::new();
        for (place, (address, endpoint)) in endpoints.iter().enumerate() {
            let channel = if place == reached {
                channel.clone()
            } else {
                endpoint.connect_with_connector_lazy(connector())
            };
            let route = Route::new(address, channel, headers.clone());
            if place < reached {
                route.link.note_failure();
            }
            routes.push(route);
        }
        let client = self.client(routes, verdict)?;
        if let Some(check) = &client.cluster_check {
            check.run().await.map_err(|conflict| client.error(conflict))?;
        }
        Ok(client)
    }

    /// Leaves connecting to the first call, so that a service can start while the server is down.
    /// It must be called within a Tokio runtime.
    pub fn connect_lazily(self) -> Result<Client, Error> {
        let verdict = Verdict::default();
        let routes = self.addresses().map(|address| self.lazy_route(address, None, &verdict));
        self.client(routes.collect::<Result<_, _>>()?, verdict)
    }

    /// A server that a cluster has told of. It must show the certificate of the first address.
    fn member(&self, address: &str, cluster: u64, verdict: &Verdict) -> Option<Route> {
        let first = self.endpoint(self.addresses().next()?).ok()?;
        let server_name = self.server_name.clone().or(Some(host_of(&first).into()));
        Self { server_name, ..self.clone() }.lazy_route(address, Some(cluster), verdict).ok()
    }

    fn lazy_route(
        &self,
        address: &str,
        cluster: Option<u64>,
        verdict: &Verdict,
    ) -> Result<Route, Error> {
        let channel = self.endpoint(address)?.connect_with_connector_lazy(connector());
        Ok(Route::new(address, channel, self.headers(cluster)?.with_verdict(verdict)))
    }

    fn with_tls(mut self, change: impl FnOnce(ClientTlsConfig) -> ClientTlsConfig) -> Self {
        self.tls = Some(change(self.tls.take().unwrap_or_default()));
        self
    }

    fn addresses(&self) -> impl Iterator<Item = &str> {
        self.address.split(',').map(|address| {
            let address = address.trim();
            let schemeless = ["http://", "https://"].iter().find_map(|it| address.strip_prefix(it));
            schemeless.unwrap_or(address).trim_end_matches('/')
        })
    }

    pub(crate) fn endpoint(&self, address: &str) -> Result<Endpoint, Error> {
        let scheme = if self.tls.is_some() { "https" } else { "http" };
        let endpoint = Endpoint::from_shared(format!("{scheme}://{address}"))
            .ok()
            .filter(|endpoint| endpoint.uri().port().is_some() && endpoint.uri().path() == "/")
            .ok_or_else(|| {
                Error::invalid(format!(
                    "the server address is {address:?}; it must be HOST:PORT, such as localhost:50051"
                ))
            })?
            .connect_timeout(CONNECT_TIMEOUT)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIMEOUT);
        let Some(tls) = self.tls.clone() else { return Ok(endpoint) };
        let tls = tls.domain_name(self.server_name.as_deref().unwrap_or(host_of(&endpoint)));
        let tls = if self.has_authority { tls } else { tls.with_native_roots() };
        endpoint
            .tls_config(tls.timeout(CONNECT_TIMEOUT))
            .map_err(|cause| Error::tls_settings(&cause))
    }

    fn headers(&self, cluster: Option<u64>) -> Result<Headers, Error> {
        // Moving between servers that share no log would make inserted keys absent.
        let any = || self.addresses().nth(1).map(|_| ANY_CLUSTER.into());
        let addressee = cluster.map(|id| addressee(id, None)).or_else(any);
        Ok(Headers::new(self.checked_token()?.map(str::as_bytes), addressee.as_deref()))
    }

    fn checked_token(&self) -> Result<Option<&str>, Error> {
        match self.token.as_deref() {
            Some(token) if token.is_empty() || !token.bytes().all(|it| it.is_ascii_graphic()) => {
                Err(Error::invalid("the token must be one word of ASCII, and nothing else".into()))
            }
            token => Ok(token),
        }
    }

    /// A cheaper way to the first address, unless that takes TLS.
    #[cfg(feature = "server")]
    pub(crate) fn bare(&self) -> Option<super::Bare> {
        let address = self.addresses().next().filter(|_| self.tls.is_none())?.parse().ok()?;
        let bearer = self.checked_token().ok()?.map(|token| format!("Bearer {token}").parse());
        Some(super::Bare::new(address, bearer.transpose().ok()?))
    }

    fn client(&self, named: Vec<Route>, verdict: Verdict) -> Result<Client, Error> {
        let mut cluster_check = None;
        if named.len() > 1 {
            let check = ClusterCheck::new(&named, &self.headers(None)?, Arc::clone(&verdict));
            tokio::spawn(ClusterCheck::repeat(Arc::downgrade(
                cluster_check.insert(Arc::new(check)),
            )));
        }
        let mut named = named.into_iter().map(Arc::new);
        let first = named.next().ok_or_else(no_address)?;
        let (routes, Self { timeout, retries, .. }) = (Routes::new(first, named.collect()), self);
        if self.route_directly {
            let builder = self.clone();
            let connect = move |address: &str, cluster| builder.member(address, cluster, &verdict);
            tokio::spawn(Routes::follow(Arc::downgrade(&routes), connect));
        }
        let address = self.addresses().collect::<Vec<_>>().join(",").into();
        Ok(Client { routes, cluster_check, address, timeout: *timeout, retries: *retries })
    }
}

#[cfg(feature = "server")]
impl Client {
    /// A client of a server in this process, which errors call `address`. It has no deadlines,
    /// pings or retries: the server cannot be lost, and its disk may be slow.
    pub(crate) async fn over_pipe(
        pipe: tokio::io::DuplexStream,
        address: &str,
    ) -> Result<Self, Error> {
        let mut pipe = Some(hyper_util::rt::TokioIo::new(pipe));
        let connector = tower::service_fn(move |_| {
            std::future::ready(pipe.take().ok_or(std::io::Error::other("it has stopped")))
        });
        let channel = Endpoint::from_static("http://in-process")
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .connect_with_connector(connector)
            .await
            .map_err(|cause| Error::unreachable(address, &cause))?;
        let builder =
            Builder::new(address).timeout(Duration::ZERO).retries(0).route_directly(false);
        builder.client(
            vec![Route::new(address, channel, Headers::new(None, None))],
            Verdict::default(),
        )
    }
}

fn no_address() -> Error {
    Error::invalid("there is no server address".into())
}

fn host_of(endpoint: &Endpoint) -> &str {
    endpoint.uri().host().unwrap_or_default().trim_matches(['[', ']'])
}

/// It leaves out the token and the key.
impl fmt::Debug for Builder {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Builder").field("address", &self.address).finish_non_exhaustive()
    }
}
