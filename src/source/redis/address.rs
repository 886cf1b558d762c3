//! `redis://[[USER]:PASSWORD@]HOST[:PORT][/DATABASE]`.

use std::fmt;

use percent_encoding::percent_decode_str;
use url::{Host, Url};

const DEFAULT_PORT: u16 = 6379;

/// Where a Redis is, and whom to log in as. It is shown as `HOST:PORT` alone.
pub(crate) struct Address {
    pub(crate) is_tls: bool,
    pub(crate) user: Option<Vec<u8>>,
    pub(crate) password: Option<Vec<u8>>,
    pub(super) host: String,
    pub(super) port: u16,
    pub(super) database: u32,
}

/// It quotes nothing, since any part of a mistyped address could be the password.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum BadAddress {
    #[error("it must start with redis:// or, for TLS, rediss://")]
    Scheme,
    #[error(
        "it must look like redis://[[USER]:PASSWORD@]HOST[:PORT][/DATABASE], with any / ? # or % \
         in the password percent-encoded"
    )]
    Form,
}

impl Address {
    pub(crate) fn parse(text: &str) -> Result<Self, BadAddress> {
        let is_tls = match text.split_once("://") {
            Some(("redis", _)) => false,
            Some(("rediss", _)) => true,
            _ => return Err(BadAddress::Scheme),
        };
        // Some clients take settings from a query, so ignoring one could read another database.
        let url = Url::parse(text).ok().filter(|url| url.query().or(url.fragment()).is_none());
        let url = url.ok_or(BadAddress::Form)?;
        let host = match url.host().ok_or(BadAddress::Form)? {
            Host::Ipv6(address) => address.to_string(),
            host => host.to_string(),
        };
        let database = match url.path().trim_matches('/') {
            "" => 0,
            number => number.parse().map_err(|_| BadAddress::Form)?,
        };
        let decode = |part: &str| (!part.is_empty()).then(|| percent_decode_str(part).collect());
        let (user, password) = (decode(url.username()), url.password().and_then(decode));
        let port = url.port().unwrap_or(DEFAULT_PORT);
        Ok(Self { is_tls, user, password, host, port, database })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port, .. } = self;
        if host.contains(':') {
            write!(formatter, "[{host}]:{port}")
        } else {
            write!(formatter, "{host}:{port}")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_part_but_the_host_is_optional() {
        let parts = |text| {
            let address = Address::parse(text).unwrap();
            let show = |part: &Option<Vec<u8>>| String::from_utf8(part.clone().unwrap_or_default());
            let (user, password) = (show(&address.user).unwrap(), show(&address.password).unwrap());
            format!("{} {user}|{password} {address} {}", address.is_tls, address.database)
        };
        assert_eq!(parts("redis://cache"), "false | cache:6379 0");
        assert_eq!(parts("rediss://[::1]:7000/"), "true | [::1]:7000 0");
        assert_eq!(parts("redis://:p%40%25@cache/3"), "false |p@% cache:6379 3");
        assert_eq!(parts("redis://ann:a@b:c@cache:1"), "false ann|a@b:c cache:1 0");
        assert_eq!(parts("redis://ann@cache"), "false ann| cache:6379 0");
    }

    #[test]
    fn what_would_be_ignored_is_refused() {
        for text in ["cache:6379", "redis-sentinel://cache"] {
            assert_eq!(Address::parse(text).err(), Some(BadAddress::Scheme), "{text}");
        }
        for rest in ["", "::1", "a:1,b:2", "ann:secret", "a?db=2", "ann:1/2@a", "ann:1#2@a"] {
            let problem = Address::parse(&format!("redis://{rest}")).err();
            assert_eq!(problem, Some(BadAddress::Form), "{rest}");
        }
    }
}
