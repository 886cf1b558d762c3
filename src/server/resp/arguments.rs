//! Reading a command's words.

use std::borrow::Cow;

use super::failure::Failure;
use super::parser;

/// How much of a client's word an error repeats, as in Redis.
pub(super) const SHOWN_BYTES: usize = 128;

pub(super) type Words<'a> = &'a [&'a [u8]];

pub(super) fn is(word: &[u8], keyword: &str) -> bool {
    word.eq_ignore_ascii_case(keyword.as_bytes())
}

pub(super) fn integer(word: &[u8]) -> Result<i64, Failure> {
    parser::integer(word).ok_or("ERR value is not an integer or out of range".into())
}

pub(super) fn float(word: &[u8]) -> Option<f64> {
    str::from_utf8(word).ok()?.parse().ok().filter(|number: &f64| !number.is_nan())
}

pub(super) fn shown(word: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(&word[..word.len().min(SHOWN_BYTES)])
}
