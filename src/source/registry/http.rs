//! Requests to a registry.

use std::error::Error;

use percent_encoding::percent_decode_str;
use reqwest::{Client, StatusCode, redirect};
use rustls::RootCertStore;
use serde_json::Value;
use url::Url;

use super::frame::SchemaId;
use super::settings::Settings;
use crate::io::show::long_excerpt;
use crate::io::text_file::read_or_explain;
use crate::limits::{REGISTRY_REQUEST_TIME_MAX, SCHEMA_BYTES_MAX};
use crate::source::tls::TlsFiles;

/// Why a schema cannot be had.
#[derive(Debug)]
pub(in crate::source) enum Outage {
    /// Waiting may help. Even a registry that lacks the schema may only be catching up.
    Down(String),
    Lasting(String),
}

impl Outage {
    pub(super) fn of_schema(mut self, id: SchemaId) -> Self {
        let (Self::Down(problem) | Self::Lasting(problem)) = &mut self;
        *problem = format!(
            "an event needs the schema {id}: {problem}. If its events are not wanted, --skip-schema \
             {id} passes over them"
        );
        self
    }
}

pub(super) struct Http {
    client: Client,
    /// Without the user and the password.
    base: Url,
    login: Option<(String, String)>,
}

impl Http {
    /// Reads the files that the settings name. It sends nothing.
    pub(super) fn new(url: &Url, settings: &Settings) -> Result<Self, String> {
        let decoded = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let login = match &settings.auth_file {
            None => (!url.username().is_empty())
                .then(|| (decoded(url.username()), decoded(url.password().unwrap_or_default()))),
            Some(path) => {
                let text = read_or_explain(path)?;
                let line = Some(text.trim()).filter(|line| !line.contains('\n'));
                let (user, password) =
                    line.and_then(|line| line.split_once(':')).ok_or_else(|| {
                        format!("{} must have one line, USER:PASSWORD", path.display())
                    })?;
                Some((user.into(), password.into()))
            }
        };
        let mut base = url.clone();
        let _ = (base.set_username(""), base.set_password(None));
        let identity = settings.certificate.clone().zip(settings.key.clone());
        let files = TlsFiles { authorities: settings.authorities.clone(), identity };
        let tls = match url.scheme() {
            "https" => files.client_config()?,
            // The client needs a configuration all the same, and the system's authorities are slow to load.
            _ => files.client_config_trusting(RootCertStore::empty())?,
        };
        let client = Client::builder()
            .tls_backend_preconfigured(tls)
            // The password must go nowhere else.
            .redirect(redirect::Policy::none())
            .timeout(REGISTRY_REQUEST_TIME_MAX);
        Ok(Self { client: client.build().map_err(|error| causes(&error))?, base, login })
    }

    /// Takes the reply's length from `bytes_left`.
    pub(super) async fn get(&self, path: &[&str], bytes_left: &mut usize) -> Result<Value, Outage> {
        let down =
            |problem| Outage::Down(format!("the schema registry at {} {problem}", self.base));
        let failed = |error: reqwest::Error| {
            down(format!("does not answer: {}", causes(&error.without_url())))
        };
        let mut url = self.base.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.pop_if_empty().extend(path);
        }
        // Old events still need a version that has been deleted since.
        url.set_query((path[0] == "subjects").then_some("deleted=true"));
        let mut request = self.client.get(url);
        if let Some((user, password)) = &self.login {
            request = request.basic_auth(user, Some(password));
        }
        let mut response = request.send().await.map_err(failed)?;
        let (status, mut body) = (response.status(), Vec::new());
        if matches!(status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) {
            return Err(Outage::Lasting(format!(
                "the schema registry at {} answers {status}: check --schema-registry-auth-file",
                self.base,
            )));
        }
        while body.len() <= *bytes_left
            && let Some(chunk) = response.chunk().await.map_err(failed)?
        {
            body.extend(chunk);
        }
        let is_too_long = body.len() > *bytes_left;
        *bytes_left = bytes_left.saturating_sub(body.len());
        let reply: Value = serde_json::from_slice(&body).unwrap_or_default();
        match status {
            StatusCode::OK if is_too_long => {
                Err(Outage::Lasting(format!("it is longer than {SCHEMA_BYTES_MAX} bytes")))
            }
            StatusCode::OK if reply["schema"].is_string() => Ok(reply),
            StatusCode::OK => Err(down("answers, but not with a schema: check the URL".into())),
            _ => Err(down(format!("answers {status} for {}", long_excerpt(&path.join("/"))))),
        }
    }
}

/// The cause, such as a certificate that is not trusted, is at the end of the chain.
fn causes(error: &(dyn Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |&error| error.source());
    long_excerpt(&chain.map(ToString::to_string).collect::<Vec<_>>().join(": "))
}
