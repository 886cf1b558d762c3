//! The URL of an object, a folder or a glob.

use crate::io::pattern::Pattern;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Provider {
    S3,
    Google,
    Azure,
}

pub(crate) struct Location<'a> {
    pub(crate) provider: Provider,
    pub(super) bucket: &'a str,
    /// The path within the bucket. It is not percent-decoded, since the stores' own tools do not.
    pub(crate) key: &'a str,
}

impl<'a> Location<'a> {
    /// It is `None` for a local path. A refusal does not repeat the URL, which may hold a secret.
    pub(crate) fn parse(input: &'a str) -> Result<Option<Self>, String> {
        let Some((scheme, rest)) = split_scheme(input) else { return Ok(None) };
        let provider = match &*scheme.to_ascii_lowercase() {
            "s3" | "s3a" => Provider::S3,
            "gs" => Provider::Google,
            "az" => Provider::Azure,
            _ => {
                return Err(format!(
                    "{scheme}:// cannot be read: give a path, or an s3://, gs:// or az:// URL"
                ));
            }
        };
        if may_hold_secret(rest) {
            return Err("a URL may not hold credentials or a query: use store options".into());
        }
        let (bucket, key) = rest.split_once('/').unwrap_or((rest, ""));
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
        if bucket.is_empty() || !bucket.bytes().all(is_allowed) {
            return Err(format!("expected a bucket's name after {scheme}://"));
        }
        if key.starts_with('/') || object_store::path::Path::parse(key).is_err() {
            return Err("a URL's path may have no //, . or .. and no control character".into());
        }
        Pattern::split(key)?;
        Ok(Some(Self { provider, bucket, key }))
    }

    /// Such as `s3://logs`.
    pub(crate) fn bucket_url(&self) -> String {
        format!("{}://{}", ["s3", "gs", "az"][self.provider as usize], self.bucket)
    }
}

fn split_scheme(input: &str) -> Option<(&str, &str)> {
    let is_scheme = |text: &str| text.bytes().all(|byte| byte.is_ascii_alphanumeric());
    input.split_once("://").filter(|(scheme, _)| is_scheme(scheme))
}

/// Looks for `key:secret@` and for a signed query. The `:` counts by itself, since a slash in the
/// secret can hide the `@`. A `?` does not, since it is also a wildcard.
fn may_hold_secret(after_scheme: &str) -> bool {
    let authority = after_scheme.split('/').next().unwrap_or_default();
    let query = after_scheme.split_once('?').map(|(_, query)| query).unwrap_or_default();
    authority.contains(['@', ':']) || query.contains('&') || query.contains("sig=")
}

/// An input as it may be logged, even if it is one that will be refused.
pub(crate) fn without_secrets(input: &str) -> String {
    match (split_scheme(input), Location::parse(input)) {
        (Some((scheme, _)), Err(_)) => format!("{scheme}://..."),
        _ => input.into(),
    }
}
