//! Replies, and their bytes in RESP2 and RESP3.

use std::borrow::Cow;

use crate::io::resp::{put_line, put_number, put_string};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Version {
    Resp2 = 2,
    Resp3 = 3,
}

pub(super) enum Reply {
    Status(&'static str),
    /// It starts with its code, such as `ERR`.
    Error(Cow<'static, str>),
    Integer(i64),
    Flag(bool),
    Flags(Vec<bool>),
    Bulk(Vec<u8>),
    /// Lines for people to read.
    Text(String),
    Null,
    Array(Vec<Self>),
    /// The start of an array, whose elements are the next so many replies.
    ArrayOf(usize),
    Map(Vec<(Self, Self)>),
}

impl Reply {
    pub(super) const OK: Self = Self::Status("OK");

    pub(super) const fn error(text: &'static str) -> Self {
        Self::Error(Cow::Borrowed(text))
    }

    pub(super) fn count(count: u64) -> Self {
        Self::Integer(count.try_into().unwrap_or(i64::MAX))
    }

    pub(super) fn bulk(bytes: impl Into<Vec<u8>>) -> Self {
        Self::Bulk(bytes.into())
    }

    /// A map whose keys are bulk strings.
    pub(super) fn fields(fields: impl IntoIterator<Item = (&'static str, Self)>) -> Self {
        Self::Map(fields.into_iter().map(|(name, value)| (Self::bulk(name), value)).collect())
    }

    pub(super) fn put(&self, out: &mut Vec<u8>, version: Version) {
        let is_resp3 = version == Version::Resp3;
        let flags = if is_resp3 { [*b"#f\r\n", *b"#t\r\n"] } else { [*b":0\r\n", *b":1\r\n"] };
        match self {
            Self::Status(text) => put_line(out, b'+', text.as_bytes()),
            // It may quote a client, and a line break would let that pass for further replies.
            Self::Error(text) => put_line(out, b'-', text.replace(['\r', '\n'], " ").as_bytes()),
            Self::Integer(number) => put_number(out, b':', *number),
            Self::Flag(flag) => out.extend(flags[usize::from(*flag)]),
            Self::Flags(all) => {
                put_number(out, b'*', all.len());
                out.extend(all.iter().flat_map(|&flag| flags[usize::from(flag)]));
            }
            Self::Text(text) if is_resp3 => put_string(out, b'=', format!("txt:{text}").as_bytes()),
            Self::Text(text) => put_string(out, b'$', text.as_bytes()),
            Self::Bulk(bytes) => put_string(out, b'$', bytes),
            Self::Null if is_resp3 => put_line(out, b'_', b""),
            Self::Null => put_number(out, b'$', -1),
            Self::ArrayOf(count) => put_number(out, b'*', *count),
            Self::Array(elements) => {
                put_number(out, b'*', elements.len());
                elements.iter().for_each(|element| element.put(out, version));
            }
            Self::Map(pairs) => {
                let (kind, count) = if is_resp3 { (b'%', 1) } else { (b'*', 2) };
                put_number(out, kind, count * pairs.len());
                pairs
                    .iter()
                    .flat_map(|(key, value)| [key, value])
                    .for_each(|it| it.put(out, version));
            }
        }
    }
}
