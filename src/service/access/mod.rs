//! Who may connect and what they may do: TLS, tokens and roles.

pub(crate) mod caller;
pub(crate) mod tokens;

use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use rustls::ServerConfig;
use tokio::task::spawn_blocking;
use tokio_rustls::TlsAcceptor;
use tonic::Status;

pub(crate) use caller::{Caller, Method, Route};

use crate::io::watched::Watched;
use crate::server::{App, Config, Error};
use tokens::Tokens;

const WATCH_INTERVAL: Duration = Duration::from_millis(500);

pub(crate) struct Security {
    tls: Option<Watched<ServerConfig>>,
    tokens: Option<Watched<Tokens>>,
}

impl Security {
    /// Reads the files that the config names.
    pub(crate) fn load(config: &Config) -> Result<Self, Error> {
        if let Some(problem) = config.tls_mistake() {
            return Err(Error::Setting(problem.into()));
        }
        let tls_files = [&config.tls_cert, &config.tls_key, &config.tls_client_ca];
        let tls_files = tls_files.into_iter().flatten().cloned().collect();
        let auth_file = config.auth_file.iter().cloned().collect();
        Ok(Self {
            tls: Watched::load("the certificates", tls_files, crate::server::net::tls::parse)?,
            tokens: Watched::load("the tokens", auth_file, Tokens::parse)?,
        })
    }

    pub(crate) fn acceptor(&self) -> Option<TlsAcceptor> {
        self.tls.as_ref().map(|tls| tls.current.load_full().into())
    }

    /// The caller, if its token has the role that the method needs.
    pub(crate) fn admit(&self, method: &Method, headers: &HeaderMap) -> Result<Caller, Status> {
        match (&self.tokens, method.role) {
            (Some(tokens), Some(role)) => {
                Caller::with(tokens.current.load().find(headers)?, role, headers)
            }
            _ => Ok(Caller::UNRESTRICTED),
        }
    }

    pub(crate) fn reload_failed(&self) -> bool {
        self.reload_failure().is_some()
    }

    /// Why changed certificates or tokens were refused. It quotes no secret.
    pub(crate) fn reload_failure(&self) -> Option<String> {
        let tls = self.tls.as_ref().and_then(Watched::failure);
        let tokens = self.tokens.as_ref().and_then(Watched::failure);
        tls.into_iter().chain(tokens).reduce(|tls, tokens| format!("{tls}; {tokens}"))
    }
}

/// Reloads the files whenever they change, until it is dropped.
pub(crate) async fn watch(app: Arc<App>) {
    while app.security.tls.is_some() || app.security.tokens.is_some() {
        tokio::time::sleep(WATCH_INTERVAL).await;
        let app = Arc::clone(&app);
        let _ = spawn_blocking(move || {
            app.security.tls.iter().for_each(Watched::refresh);
            app.security.tokens.iter().for_each(Watched::refresh);
        })
        .await;
    }
}

/// What an operator should be warned of.
pub(crate) fn exposure(config: &Config) -> Option<&'static str> {
    if config.listen.ip().to_canonical().is_loopback() {
        None
    } else if config.auth_file.is_none() && config.tls_client_ca.is_none() {
        Some(
            "listening beyond loopback without authentication: anyone who reaches the port can \
             read, clear and drop filters; set auth_file or tls_client_ca",
        )
    } else {
        config.tls_cert.is_none().then_some(
            "listening beyond loopback without TLS: tokens and keys cross the network in plain \
             text; set tls_cert and tls_key",
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_beyond_loopback_is_warned_of_until_it_has_authentication_and_tls() {
        let file = |is_set: bool| is_set.then(|| "file".into());
        let warning = |address: &str, [tokens, tls, mutual]: [bool; 3]| {
            let config = Config {
                listen: address.parse().unwrap(),
                auth_file: file(tokens),
                tls_cert: file(tls),
                tls_client_ca: file(mutual),
                ..Config::default()
            };
            exposure(&config)
                .map(|text| text.split(':').next().unwrap().rsplit(' ').next().unwrap())
        };
        for address in ["127.0.0.1:1", "[::1]:1", "[::ffff:127.0.0.1]:1"] {
            assert_eq!(warning(address, [false; 3]), None);
        }
        for address in ["0.0.0.0:1", "[::]:1", "192.0.2.1:1"] {
            assert_eq!(warning(address, [false; 3]), Some("authentication"));
            assert_eq!(warning(address, [false, true, false]), Some("authentication"));
            assert_eq!(warning(address, [true, false, false]), Some("TLS"));
            assert_eq!(warning(address, [true, true, false]), None);
            assert_eq!(warning(address, [false, true, true]), None);
        }
    }
}
