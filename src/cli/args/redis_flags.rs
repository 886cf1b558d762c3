//! How `import-redis` reaches Redis.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::time::Duration;

use super::parse;
use crate::cli::Error;
use crate::io::text_file;
use crate::source::TlsFiles;
use crate::source::redis::{Address, Settings};

/// There is no flag for the password itself: other users can read a process's arguments.
const PASSWORD_VARIABLE: &str = "BLOOMGATE_REDIS_PASSWORD";

#[derive(clap::Args)]
pub(crate) struct RedisFlags {
    /// The Redis: redis://[USER@]HOST[:PORT][/DATABASE], or rediss://... for TLS
    // Not parsed by clap, whose errors would quote a password.
    #[arg(long, value_name = "URL")]
    from: String,
    /// A file that holds Redis's password [default: the variable BLOOMGATE_REDIS_PASSWORD]
    #[arg(long, value_name = "FILE")]
    redis_password_file: Option<PathBuf>,
    /// Trust the authorities in this PEM file, and not the system's
    #[arg(long, value_name = "FILE")]
    redis_ca_cert: Option<PathBuf>,
    /// Show this PEM certificate chain to Redis
    #[arg(long, value_name = "FILE", requires = "redis_client_key")]
    redis_client_cert: Option<PathBuf>,
    /// That certificate's private key
    #[arg(long, value_name = "FILE", requires = "redis_client_cert")]
    redis_client_key: Option<PathBuf>,
    /// How long to wait for Redis to connect, and for each reply; 0s for ever
    #[arg(long, value_name = "DURATION", default_value = "30s")]
    #[arg(value_parser = parse::duration, allow_hyphen_values = true)]
    redis_timeout: Duration,
    /// Read only this primary of a Redis Cluster. Run the command once for each
    #[arg(long)]
    cluster_node: bool,
    // Catches a URL that lacks its `--from`, which clap's error would quote.
    #[arg(hide = true)]
    strays: Vec<OsString>,
}

impl RedisFlags {
    pub(crate) fn settings(self) -> Result<Settings, Error> {
        if !self.strays.is_empty() {
            return Err(Error::Usage("import-redis takes the name of only one filter".into()));
        }
        let mut address = Address::parse(&self.from)
            .map_err(|problem| Error::Usage(format!("--from is not valid: {problem}")))?;
        if address.password.is_none() {
            address.password = self.password()?;
        }
        if address.user.is_some() && address.password.is_none() {
            return Err(Error::Usage(format!(
                "--from has a user but no password; set {PASSWORD_VARIABLE}, or write a password \
                 alone as redis://:PASSWORD@HOST"
            )));
        }
        let identity = self.redis_client_cert.zip(self.redis_client_key);
        let tls = TlsFiles { authorities: self.redis_ca_cert, identity };
        if !address.is_tls && (tls.authorities.is_some() || tls.identity.is_some()) {
            return Err(Error::Usage("certificates need TLS: start --from with rediss://".into()));
        }
        Ok(Settings {
            address,
            tls,
            timeout: self.redis_timeout,
            is_cluster_node: self.cluster_node,
        })
    }

    fn password(&self) -> Result<Option<Vec<u8>>, Error> {
        let Some(path) = &self.redis_password_file else {
            let variable = std::env::var_os(PASSWORD_VARIABLE).filter(|it| !it.is_empty());
            return Ok(variable.map(OsStringExt::into_vec));
        };
        let text = text_file::read_or_explain(path).map_err(Error::Failed)?;
        match Vec::from_iter(text.lines().map(str::trim).filter(|line| !line.is_empty()))[..] {
            [password] => Ok(Some(password.into())),
            _ => Err(Error::Failed(format!("{} must have one line: the password", path.display()))),
        }
    }
}

/// It leaves out the address, which may have a password.
impl std::fmt::Debug for RedisFlags {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("RedisFlags").finish_non_exhaustive()
    }
}
