//! Requests to a registry.

use std::error::Error;

use percent_encoding::percent_decode_str;
use reqwest::{Client, StatusCode, redirect};
use rustls::RootCertStore;
use serde_json::Value;
use url::Url;

use super::settings::Settings;
use crate::io::show::long_excerpt;
use crate::io::text_file::read_or_explain;
use crate::limits::REGISTRY_REQUEST_TIME_MAX;
use crate::source::tls::TlsFiles;

/// The registry's own codes for a subject, a version and a schema that it does not have. A 404
/// without one comes from a proxy or a wrong URL, and says nothing about the schema.
const NOT_FOUND_CODES: [u64; 3] = [40_401, 40_402, 40_403];

/// Why the registry has not said whether it has a schema.
#[derive(Debug)]
pub(in crate::source) enum Outage {
    /// Waiting may help.
    Down(String),
    Denied(String),
}

pub(super) enum Reply {
    Found(Value),
    NotFound,
    TooLong,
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
    pub(super) async fn get(&self, path: &[&str], bytes_left: &mut usize) -> Result<Reply, Outage> {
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
            return Err(Outage::Denied(format!(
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
        let is_unknown =
            reply["error_code"].as_u64().is_some_and(|it| NOT_FOUND_CODES.contains(&it));
        match status {
            StatusCode::OK if is_too_long => Ok(Reply::TooLong),
            StatusCode::OK if reply["schema"].is_string() => Ok(Reply::Found(reply)),
            StatusCode::OK => Err(down("answers, but not with a schema: check the URL".into())),
            StatusCode::NOT_FOUND if is_unknown => Ok(Reply::NotFound),
            _ => Err(down(format!("answers {status}"))),
        }
    }
}

/// The cause, such as a certificate that is not trusted, is at the end of the chain.
fn causes(error: &(dyn Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |&error| error.source());
    long_excerpt(&chain.map(ToString::to_string).collect::<Vec<_>>().join(": "))
}
