//! How client commands reach the server.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::builder::BoolishValueParser;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::parse;
use crate::cli::Error;
use crate::client::{Builder, Client, ErrorKind};
use crate::io::text_file;

/// There is no flag for the token itself: other users can read a process's arguments.
const TOKEN_VARIABLE: &str = "BLOOMGATE_TOKEN";

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Connection")]
pub(crate) struct Connection {
    /// The server that client commands call, or several of a cluster with commas between
    #[arg(long, global = true, value_name = "HOST:PORT")]
    #[arg(env = "BLOOMGATE_SERVER", default_value = "127.0.0.1:50051")]
    server: String,
    /// A file that holds the token [default: the variable BLOOMGATE_TOKEN]
    #[arg(long, global = true, env = "BLOOMGATE_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Use TLS, trusting the system's authorities. The next four imply TLS
    #[arg(long, global = true, env = "BLOOMGATE_TLS", value_parser = BoolishValueParser::new())]
    tls: bool,
    /// Trust the authorities in this PEM file instead
    #[arg(long, global = true, env = "BLOOMGATE_CA_CERT", value_name = "FILE")]
    ca_cert: Option<PathBuf>,
    /// Show this PEM certificate chain to the server
    #[arg(long, global = true, env = "BLOOMGATE_CLIENT_CERT", value_name = "FILE")]
    client_cert: Option<PathBuf>,
    /// That certificate's private key
    #[arg(long, global = true, env = "BLOOMGATE_CLIENT_KEY", value_name = "FILE")]
    client_key: Option<PathBuf>,
    /// The name in the server's certificate, if not the address's host
    #[arg(long, global = true, env = "BLOOMGATE_SERVER_NAME", value_name = "NAME")]
    server_name: Option<String>,
    /// The deadline for each request that looks up, inserts or describes; 0s for none [default: 30s]
    #[arg(long, global = true, env = "BLOOMGATE_TIMEOUT", value_name = "DURATION")]
    #[arg(value_parser = parse::duration, allow_hyphen_values = true)]
    timeout: Option<Duration>,
    /// In a cluster, call only --server, and let it forward
    #[arg(long, global = true, env = "BLOOMGATE_NO_ROUTING", value_parser = BoolishValueParser::new())]
    no_routing: bool,
}

impl Connection {
    /// Each flag that may be given to `serve` by mistake, and what `serve` takes instead.
    pub(crate) const FLAGS: [(&str, &str); 8] = [
        ("server", "--listen"),
        ("token_file", "--auth-file"),
        ("tls", "--tls-cert and --tls-key"),
        ("ca_cert", "--tls-client-ca"),
        ("client_cert", "--tls-client-ca"),
        ("client_key", "--tls-key"),
        ("server_name", "--tls-cert"),
        ("timeout", "--idle-timeout"),
    ];

    pub(crate) fn builder(&self) -> Result<Builder, Error> {
        let mut builder = Client::builder(&self.server).route_directly(!self.no_routing);
        if let Some(token) = self.token()? {
            builder = builder.token(&token);
        }
        if self.tls {
            builder = builder.tls();
        }
        if let Some(path) = &self.ca_cert {
            builder = builder.ca_cert(read_pem::<CertificateDer<'_>>(path, "certificate")?);
        }
        match (&self.client_cert, &self.client_key) {
            (Some(chain), Some(key)) => {
                let chain = read_pem::<CertificateDer<'_>>(chain, "certificate")?;
                let key = read_pem::<PrivateKeyDer<'_>>(key, "unencrypted private key")?;
                builder = builder.client_cert(chain, key);
            }
            (None, None) => {}
            _ => return Err(Error::Usage("--client-cert and --client-key go together".into())),
        }
        if let Some(name) = &self.server_name {
            builder = builder.server_name(name);
        }
        if let Some(timeout) = self.timeout {
            builder = builder.timeout(timeout);
        }
        Ok(builder)
    }

    fn token(&self) -> Result<Option<String>, Error> {
        let variable = std::env::var_os(TOKEN_VARIABLE).filter(|token| !token.is_empty());
        let from_file = self.token_file.as_deref().map(read).transpose()?;
        Ok(from_file.or(variable.map(|token| token.to_string_lossy().into())))
    }
}

pub(crate) async fn connect(builder: Builder) -> Result<Client, Error> {
    builder.connect().await.map_err(|error| match error.kind() {
        ErrorKind::InvalidArgument => Error::Usage(error.to_string()),
        _ => error.into(),
    })
}

fn read(path: &Path) -> Result<String, Error> {
    text_file::read_or_explain(path).map_err(Error::Failed)
}

/// Checked here, since tonic would take a wrong file for an empty one and report a server error.
fn read_pem<Content: PemObject>(path: &Path, what: &str) -> Result<String, Error> {
    Some(read(path)?)
        .filter(|text| Content::from_pem_slice(text.as_bytes()).is_ok())
        .ok_or_else(|| Error::Failed(format!("{} has no {what} in PEM form", path.display())))
}
