//! What a server does for its callers, whatever protocol they speak.
//!
//! A protocol decodes a request, calls a method of [`Service`] with a [`Caller`], and encodes the
//! reply or the [`Error`]. The rules on access, limits, tokens, partitions and counters are all
//! here. Only `forward`, which calls other servers, knows of gRPC.

#![forbid(unsafe_code)]

mod access;
mod admin;
mod admission;
mod counters;
mod describe;
mod error;
mod expiries;
mod forward;
mod insert;
pub(crate) mod keyspace;
mod layers;
mod lookup;
mod own_keys;
mod rebuild;
mod remove;
mod topology;
mod transfer;

use std::path::PathBuf;
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use tokio_util::sync::CancellationToken;

pub(crate) use access::{Caller, Role};
pub(crate) use counters::Counter;
pub(crate) use error::{Error, ErrorKind};
pub(crate) use forward::{PeerTls, add_up};
pub(crate) use insert::{Started, check_batch_count};

use crate::store::Store;
use access::Access;
use admission::Admission;
use counters::Counters;
use expiries::Expiries;
use forward::{Forwarder, Peers};

/// The messages of a call that streams. It is over after the first error.
pub(crate) type Messages<T> = futures_util::stream::BoxStream<'static, Result<T, Error>>;

#[derive(Default)]
pub(crate) struct Options {
    pub(crate) auth_file: Option<PathBuf>,
    /// Whether other servers hold some of the keys.
    pub(crate) is_partitioned: bool,
    pub(crate) peer_tls: Option<PeerTls>,
}

pub(crate) struct Service {
    /// `None` while starting and once stopped.
    store: ArcSwapOption<Store>,
    pub(crate) stopping: CancellationToken,
    pub(crate) access: Access,
    admission: Admission,
    expiries: Expiries,
    pub(crate) counters: Counters,
    pub(crate) is_partitioned: bool,
    peers: Peers,
}

impl Service {
    /// It refuses calls until [`Service::open`]. The error is about the auth file.
    pub(crate) fn new(options: Options) -> Result<Self, String> {
        let Options { auth_file, is_partitioned, peer_tls } = options;
        Ok(Self {
            store: ArcSwapOption::empty(),
            stopping: CancellationToken::new(),
            access: Access::load(auth_file, is_partitioned)?,
            admission: Admission::default(),
            expiries: Expiries::default(),
            counters: Counters::default(),
            is_partitioned,
            peers: Peers::new(peer_tls),
        })
    }

    /// Starts to answer calls from `store`, and tells its cluster so.
    pub(crate) fn open(&self, store: &Arc<Store>) {
        self.store.store(Some(Arc::clone(store)));
        store.set_announced(true);
    }

    /// From here on, calls get only errors.
    pub(crate) fn close(&self) {
        self.store.store(None);
    }

    pub(crate) fn why_not_ready(&self) -> Option<&'static str> {
        match &*self.store.load() {
            _ if self.stopping.is_cancelled() => Some("the server is stopping"),
            None => Some("the server is starting"),
            Some(store) if store.check_current().is_err() => Some("the replica is not current"),
            // Calls that reach it are still answered, so that the filter can be dropped.
            Some(store) => store.has_lost_filter().then_some("the replica has lost a filter"),
        }
    }

    pub(crate) fn store(&self) -> Result<Arc<Store>, Error> {
        self.with_store(|store| Ok(Arc::clone(store)))
    }

    /// Runs `read` on the store, without touching a shared reference count.
    #[inline]
    fn with_store<R>(
        &self,
        read: impl FnOnce(&Arc<Store>) -> Result<R, Error>,
    ) -> Result<R, Error> {
        match &*self.store.load() {
            Some(store) => read(store),
            None => Err(ErrorKind::Unavailable
                .with(self.why_not_ready().unwrap_or("the server is starting"))),
        }
    }

    /// `Some` if a call about whole filters must go to every partition. The copy that this server
    /// then sends to its own partition comes back marked as forwarded.
    fn forwarder<'a>(&'a self, caller: &'a Caller) -> Option<Forwarder<'a>> {
        (self.is_partitioned && !caller.is_forwarded).then_some(Forwarder { service: self, caller })
    }
}

#[cfg(test)]
impl Service {
    /// An open service that asks for no tokens.
    pub(crate) fn over(store: Store) -> Arc<Self> {
        let service = Self::new(Options::default()).unwrap();
        service.open(&Arc::new(store));
        Arc::new(service)
    }
}
