//! An object store's settings, from options and from the environment.

use std::collections::BTreeMap;
use std::time::Duration;

use jiff::SignedDuration;
use object_store::aws::AmazonS3ConfigKey;
use object_store::azure::AzureConfigKey;
use object_store::gcp::GoogleConfigKey;

use super::error::Reason;
use super::location::Provider;
use crate::io::option_value::yes_or_no;
use crate::limits::STORE_RETRY_TIME_MAX;

const INSTANCE_CREDENTIALS: &str = "instance_credentials";
const RETRY_TIMEOUT: &str = "retry_timeout";
const HIDDEN: &str = "[hidden]";

/// How long a failing request is sent again. It outlasts a store's throttling or a quick restart.
const RETRY_TIME_DEFAULT: Duration = Duration::from_secs(60);

/// It has no `Debug`, since the values may be secrets.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct StoreOptions {
    values: BTreeMap<String, String>,
    instance_credentials: bool,
    retry_timeout: Option<Duration>,
}

impl StoreOptions {
    pub(crate) fn set(&mut self, key: &str, value: &str) -> Result<(), String> {
        let key = key.to_ascii_lowercase().replace('-', "_");
        if key == INSTANCE_CREDENTIALS {
            self.instance_credentials = yes_or_no(value)?;
            return Ok(());
        }
        if key == RETRY_TIMEOUT {
            self.retry_timeout = Some(parse_retry_timeout(value)?);
            return Ok(());
        }
        let name = names(&key).next().ok_or(
            "unknown store option; the usual ones are endpoint, region, allow_http, \
             access_key_id and secret_access_key",
        )?;
        check_value(&name, value)?;
        self.values.insert(key, value.into());
        Ok(())
    }

    /// Every option must mean something to one of the stores that are read.
    pub(crate) fn check(&self, providers: &[Provider]) -> Result<(), String> {
        let is_used = |key: &&String| providers.iter().any(|&used| name(used, key).is_some());
        match self.values.keys().find(|key| !is_used(key)) {
            Some(key) => Err(format!("the store option {key} applies to none of the inputs")),
            None => providers.iter().try_for_each(|&provider| self.check_transport(provider)),
        }
    }

    /// Refuses plain HTTP unless an option or a variable allows it. Mistakes in other variables are
    /// reported when the store is used.
    fn check_transport(&self, provider: Provider) -> Result<(), String> {
        let allowances = environment().filter(|(variable, _)| variable.ends_with("_ALLOW_HTTP"));
        let settings = self.settings(provider, allowances)?;
        settings.check_transport().map_err(|reason| reason.to_string())
    }

    pub(crate) fn endpoints(&self) -> impl Iterator<Item = &str> {
        let endpoints =
            self.values.iter().filter(|(key, _)| names(key).any(|name| is_endpoint(&name)));
        endpoints.map(|(_, value)| value.as_str())
    }

    /// The options laid over the provider's variables in `environment`.
    pub(super) fn settings(
        &self,
        provider: Provider,
        environment: impl Iterator<Item = (String, String)>,
    ) -> Result<Settings, String> {
        let named = |(key, value): (&String, &String)| Some((name(provider, key)?, value.clone()));
        let given: BTreeMap<_, _> = self.values.iter().filter_map(named).collect();
        // These variables are ignored, or they would override an option or be combined with it.
        let is_displaced = |name: &str| match name {
            "aws_session_token" => given.contains_key("aws_access_key_id"),
            "aws_endpoint_url_s3" => given.contains_key("aws_endpoint"),
            _ => false,
        };
        let prefix = ["AWS_", "GOOGLE_", "AZURE_"][provider as usize];
        let mut values = BTreeMap::new();
        for (variable, value) in environment.filter(|(variable, _)| variable.starts_with(prefix)) {
            let Some(name) = name(provider, &variable.to_ascii_lowercase()) else { continue };
            if !value.is_empty() && !is_displaced(&name) && !given.contains_key(&name) {
                check_value(&name, &value).map_err(|reason| format!("{variable}: {reason}"))?;
                values.insert(name, value);
            }
        }
        values.extend(given);
        Ok(Settings {
            values,
            instance_credentials: self.instance_credentials,
            retry_timeout: self.retry_timeout.unwrap_or(RETRY_TIME_DEFAULT),
        })
    }
}

fn parse_retry_timeout(text: &str) -> Result<Duration, String> {
    let time = text.parse::<SignedDuration>().ok().and_then(|time| Duration::try_from(time).ok());
    time.filter(|&time| time <= STORE_RETRY_TIME_MAX)
        .ok_or_else(|| format!("expected a time from 0s to {STORE_RETRY_TIME_MAX:?}, such as 30s"))
}

/// The environment's variables, without those that are not UTF-8.
pub(super) fn environment() -> impl Iterator<Item = (String, String)> {
    std::env::vars_os()
        .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)))
}

/// object_store's own name for a key, which may have several spellings. `None` if it is unknown.
fn name(provider: Provider, key: &str) -> Option<String> {
    match provider {
        Provider::S3 => key.parse::<AmazonS3ConfigKey>().ok().map(|key| key.as_ref().into()),
        Provider::Google => key.parse::<GoogleConfigKey>().ok().map(|key| key.as_ref().into()),
        Provider::Azure => key.parse::<AzureConfigKey>().ok().map(|key| key.as_ref().into()),
    }
}

/// The key's [`name`] for each provider that knows it.
fn names(key: &str) -> impl Iterator<Item = String> {
    let providers = [Provider::S3, Provider::Google, Provider::Azure];
    providers.into_iter().filter_map(move |provider| name(provider, key))
}

/// object_store panics on values that cannot go into a URL or a header.
fn check_value(name: &str, value: &str) -> Result<(), String> {
    let is_document = matches!(name, "google_service_account_key" | "proxy_ca_certificate");
    let is_url = |uri: http::Uri| {
        matches!(uri.scheme_str(), Some("http" | "https")) && !value.contains(['@', '?', '#'])
    };
    let is_region = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    if value.is_empty() || (!is_document && value.contains(char::is_control)) {
        Err("the value is empty, or has a line break or another control character".into())
    } else if is_endpoint(name) && !value.parse().is_ok_and(is_url) {
        Err("expected a URL such as https://storage.example.com:9000, without credentials".into())
    } else if name.ends_with("_region") && !value.bytes().all(is_region) {
        Err("expected a region such as eu-west-1".into())
    } else {
        Ok(())
    }
}

fn is_endpoint(name: &str) -> bool {
    ["aws_endpoint", "aws_endpoint_url_s3", "google_base_url", "azure_storage_endpoint"]
        .contains(&name)
}

/// The settings for one provider, by object_store's names.
#[derive(Clone)]
pub(super) struct Settings {
    pub(super) values: BTreeMap<String, String>,
    pub(super) instance_credentials: bool,
    pub(super) retry_timeout: Duration,
}

impl Settings {
    pub(super) fn get(&self, name: &str) -> Option<&str> {
        self.values.get(name).map(String::as_str)
    }

    pub(super) fn has(&self, name: &str) -> bool {
        self.values.contains_key(name)
    }

    /// Whether the setting has one of object_store's spellings of true.
    pub(super) fn is_on(&self, name: &str) -> bool {
        let value = self.get(name).unwrap_or_default().to_ascii_lowercase();
        ["1", "true", "on", "yes", "y"].contains(&&*value)
    }

    pub(super) fn check_transport(&self) -> Result<(), Reason> {
        let is_plain =
            self.values.iter().any(|(name, value)| is_endpoint(name) && value.starts_with("http:"));
        if is_plain && !self.is_on("allow_http") { Err(Reason::PlainHttp) } else { Ok(()) }
    }

    /// A store's message without credentials: it may echo a key, or a URL with a signed query.
    pub(super) fn redact(&self, message: &str) -> String {
        let is_secret =
            |name: &str| ["key", "secret", "token", "proxy"].iter().any(|word| name.contains(word));
        let secrets = self.values.iter().filter(|(name, _)| is_secret(name));
        let message =
            secrets.fold(message.to_owned(), |text, (_, value)| text.replace(value, HIDDEN));
        let words = message.split_whitespace().map(|word| match word.split_once('?') {
            Some((url, _)) if url.contains("://") => url,
            _ => word,
        });
        words.collect::<Vec<_>>().join(" ")
    }
}
