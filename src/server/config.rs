//! A server's settings.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use crate::store::DiskOptions;

/// A server's settings. Start from [`Config::default`] or [`Config::ephemeral`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// The gRPC address. Port 0 is any free port.
    pub listen: SocketAddr,
    /// The HTTP address for `/metrics`, `/healthz` and `/readyz`.
    pub admin_listen: SocketAddr,
    /// The folder for the log and snapshots. With `None`, nothing is kept.
    pub data_dir: Option<PathBuf>,
    /// If above zero, inserts are acknowledged before they are synced, and a power cut can lose
    /// about this much of them, silently.
    pub sync_interval: Option<Duration>,
    /// The time between snapshots, while anything changes. `None` or zero takes none by the clock.
    pub snapshot_every: Option<Duration>,
    /// The growth of the log that calls for a snapshot. `None` is a quarter of the memory that
    /// filters have reserved, and at least 64 MiB.
    pub snapshot_log_bytes: Option<u64>,
    /// The memory budget for filters, in bytes. `None` is 75% of the container's limit, or else
    /// of the machine's memory.
    pub max_memory: Option<u64>,
    /// How long a shutdown waits for open calls.
    pub drain_timeout: Duration,
}

impl Config {
    /// A server on free loopback ports that keeps nothing on disk, for tests and examples.
    pub fn ephemeral() -> Self {
        Self { listen: loopback(0), admin_listen: loopback(0), data_dir: None, ..Self::default() }
    }

    pub(super) fn disk_options(&self) -> DiskOptions {
        let Self { sync_interval, snapshot_every, snapshot_log_bytes, .. } = *self;
        let [sync_interval, snapshot_every] =
            [sync_interval, snapshot_every].map(|time| time.filter(|time| !time.is_zero()));
        DiskOptions { sync_interval, snapshot_every, snapshot_log_bytes, ..DiskOptions::default() }
    }
}

/// The settings of `bloomgate serve` without flags.
impl Default for Config {
    fn default() -> Self {
        Self {
            listen: loopback(50051),
            admin_listen: loopback(9464),
            data_dir: Some("bloomgate-data".into()),
            sync_interval: None,
            snapshot_every: Some(Duration::from_secs(600)),
            snapshot_log_bytes: None,
            max_memory: None,
            drain_timeout: Duration::from_secs(5),
        }
    }
}

fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}
