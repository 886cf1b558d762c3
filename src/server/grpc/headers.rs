//! The headers that gRPC itself gives a meaning to.

use std::time::{Duration, Instant};

use super::http2::Head;
use crate::service::{Error, ErrorKind};

/// Whether the content type is `application/grpc`, with or without a subtype or parameters.
pub(super) fn is_grpc(head: &Head) -> bool {
    const GRPC: &[u8] = b"application/grpc";
    let parts = head.get("content-type").and_then(|it| it.split_at_checked(GRPC.len()));
    parts.is_some_and(|(start, rest)| {
        start.eq_ignore_ascii_case(GRPC) && matches!(rest.first(), None | Some(b'+' | b';' | b' '))
    })
}

/// The token in the value of `authorization: Bearer TOKEN`.
pub(super) fn bearer_token(authorization: Option<&[u8]>) -> Result<&[u8], Error> {
    const BEARER: &[u8] = b"Bearer ";
    match authorization.and_then(|it| it.split_at_checked(BEARER.len())) {
        Some((scheme, token)) if scheme.eq_ignore_ascii_case(BEARER) => Ok(token.trim_ascii()),
        _ => Err(ErrorKind::Unauthenticated
            .with("the call needs a token, as `authorization: Bearer TOKEN`")),
    }
}

/// When the caller stops waiting. A `grpc-timeout` that cannot be read counts as none.
pub(super) fn deadline(head: &Head) -> Option<Instant> {
    Instant::now().checked_add(parse_timeout(str::from_utf8(head.get("grpc-timeout")?).ok()?)?)
}

/// At most eight digits, and a letter for the unit.
fn parse_timeout(text: &str) -> Option<Duration> {
    let (digits, unit) = text.split_at_checked(text.len().checked_sub(1)?)?;
    let unit = match unit {
        "H" => Duration::from_secs(3_600),
        "M" => Duration::from_secs(60),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    unit.checked_mul(digits.parse().ok().filter(|_| digits.len() <= 8)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_is_taken_only_from_a_bearer_header() {
        let token = |header: &str| bearer_token(Some(header.as_bytes())).ok().map(<[u8]>::to_vec);
        assert_eq!(token("bearer  abc").unwrap(), b"abc");
        assert_eq!(token("Bearer ").unwrap(), b"");
        assert_eq!(["", "abcdefgh", "Digest abc"].map(token), [None, None, None]);
    }

    #[test]
    fn a_timeout_is_read_in_each_unit_and_nonsense_is_none() {
        for text in ["1M", "60S", "60000m", "60000000u"] {
            assert_eq!(parse_timeout(text), Some(Duration::from_secs(60)), "{text}");
        }
        assert_eq!(parse_timeout("7n"), Some(Duration::from_nanos(7)));
        assert_eq!(parse_timeout("99999999H"), Some(Duration::from_secs(99_999_999 * 3_600)));
        for text in ["", "S", "5", "5s", "-5S", "1.5S", "100000000H", "5é"] {
            assert_eq!(parse_timeout(text), None, "{text}");
        }
    }
}
