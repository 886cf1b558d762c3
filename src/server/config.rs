//! A server's settings.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

/// A server's settings. Start from [`Config::default`] or [`Config::ephemeral`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// The gRPC address. Port 0 is any free port.
    pub listen: SocketAddr,
    /// The HTTP address for `/metrics`, `/healthz` and `/readyz`.
    pub admin_listen: SocketAddr,
    /// The memory budget for filters, in bytes. `None` is 75% of the container's limit, or else
    /// of the machine's memory.
    pub max_memory: Option<u64>,
    /// How long a shutdown waits for open calls.
    pub drain_timeout: Duration,
}

impl Config {
    /// A server on free loopback ports that keeps nothing on disk, for tests and examples.
    pub fn ephemeral() -> Self {
        Self { listen: loopback(0), admin_listen: loopback(0), ..Self::default() }
    }
}

/// The settings of `bloomgate serve` without flags.
impl Default for Config {
    fn default() -> Self {
        Self {
            listen: loopback(50051),
            admin_listen: loopback(9464),
            max_memory: None,
            drain_timeout: Duration::from_secs(5),
        }
    }
}

fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}
