//! `bloomgate health`: a probe for images that have no shell and no curl.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::{Error, Global, parse};

const TIMEOUT: Duration = Duration::from_secs(5);
const RESPONSE_BYTES_MAX: u64 = 4 << 10;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The server's admin port. 0.0.0.0 and :: stand for this machine
    #[arg(long, env = "BLOOMGATE_ADMIN_LISTEN", value_name = "HOST:PORT")]
    #[arg(value_parser = parse::address, default_value = "127.0.0.1:9464")]
    admin: SocketAddr,
    /// Succeed also while the server is starting or stopping
    #[arg(long)]
    live: bool,
}

pub(crate) async fn run(Args { mut admin, live }: Args, global: &Global) -> Result<(), Error> {
    if admin.ip().is_unspecified() {
        let is_v4 = admin.is_ipv4();
        admin.set_ip(if is_v4 { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
    }
    let (path, state) = if live { ("/healthz", "live") } else { ("/readyz", "ready") };
    let response = tokio::time::timeout(TIMEOUT, get(admin, path)).await;
    let response = response.unwrap_or_else(|elapsed| Err(elapsed.into())).map_err(|cause| {
        Error::Failed(format!("cannot reach an admin port at {admin}: {cause}"))
    })?;
    match (response.split(' ').nth(1), response.split_once("\r\n\r\n")) {
        (Some("200"), _) => global.print(&json!({ state: true }), state),
        (Some("503"), Some((_, reason))) => {
            Err(Error::Failed(reason.trim().escape_debug().to_string()))
        }
        _ => Err(Error::Failed(format!("{admin} is not a bloomgate admin port"))),
    }
}

async fn get(address: SocketAddr, path: &str) -> io::Result<String> {
    let (mut stream, mut response) = (TcpStream::connect(address).await?, Vec::new());
    stream.write_all(format!("GET {path} HTTP/1.0\r\nHost: {address}\r\n\r\n").as_bytes()).await?;
    stream.take(RESPONSE_BYTES_MAX).read_to_end(&mut response).await?;
    Ok(String::from_utf8_lossy(&response).into())
}
