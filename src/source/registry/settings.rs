//! Where a registry is, and how to log in.

use std::fmt;
use std::path::{Path, PathBuf};

use url::Url;

use super::frame::SchemaId;

#[derive(Clone, Default, PartialEq)]
pub(in crate::source) struct Settings {
    /// It may have a user and a password.
    pub(in crate::source) url: Option<Url>,
    pub(super) auth_file: Option<PathBuf>,
    pub(super) authorities: Option<PathBuf>,
    pub(super) certificate: Option<PathBuf>,
    pub(super) key: Option<PathBuf>,
    pub(super) skipped: Vec<SchemaId>,
}

/// It leaves out the URL's password.
impl fmt::Debug for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let origin = self.url.as_ref().map(|url| url.origin().ascii_serialization());
        f.debug_struct("Settings").field("origin", &origin).finish_non_exhaustive()
    }
}

impl Settings {
    pub(in crate::source) const KEYS: [&str; 6] = [
        "schema_registry",
        "schema_registry_auth_file",
        "schema_registry_ca",
        "schema_registry_cert",
        "schema_registry_key",
        "skip_schema",
    ];

    /// Sets one of the [`KEYS`](Self::KEYS). Paths count from `folder`.
    pub(in crate::source) fn set(
        &mut self,
        key: &str,
        value: &str,
        folder: &Path,
    ) -> Result<(), String> {
        let path = match key {
            "schema_registry_auth_file" => &mut self.auth_file,
            "schema_registry_ca" => &mut self.authorities,
            "schema_registry_cert" => &mut self.certificate,
            "schema_registry_key" => &mut self.key,
            "skip_schema" => {
                let id = value.parse().map(SchemaId::Number).or(value.parse().map(SchemaId::Guid));
                self.skipped.push(id.map_err(|_| "expected a schema's number or GUID")?);
                return Ok(());
            }
            _ => {
                let is_base = |url: &Url| {
                    ["http", "https"].contains(&url.scheme())
                        && url.query().or(url.fragment()).is_none()
                        && !value.contains(",http")
                };
                let url = Url::parse(value).ok().filter(is_base);
                self.url = Some(url.ok_or("expected one URL, such as https://registry:8081")?);
                return Ok(());
            }
        };
        *path = Some(folder.join(value));
        Ok(())
    }

    pub(in crate::source) fn check(&self) -> Result<(), &'static str> {
        let has_tls_file = self.authorities.is_some() || self.certificate.is_some();
        Err(match &self.url {
            None if *self == Self::default() => return Ok(()),
            None => "the other options of a schema registry need --schema-registry",
            Some(url) if has_tls_file && url.scheme() != "https" => {
                "the certificates of a schema registry need a URL that starts with https://"
            }
            Some(_) if self.certificate.is_some() != self.key.is_some() => {
                "give --schema-registry-cert and --schema-registry-key together"
            }
            Some(_) => return Ok(()),
        })
    }
}
