//! Where a message says which schema wrote it: before its data, or in a header.

use std::fmt;

use uuid::Uuid;

use crate::source::error::{Error, Reason};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(in crate::source) enum SchemaId {
    Number(i32),
    Guid(Uuid),
}

impl fmt::Display for SchemaId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Guid(guid) => guid.fmt(f),
        }
    }
}

/// A message's key or value, as it came.
#[derive(Clone, Copy, Default)]
pub(in crate::source) struct Framed<'a> {
    pub(in crate::source) bytes: &'a [u8],
    /// The header `__key_schema_id` or `__value_schema_id`.
    pub(in crate::source) header: Option<&'a [u8]>,
}

pub(in crate::source) struct Frame<'a> {
    pub(in crate::source) id: SchemaId,
    /// What follows the id. For Protobuf, it starts with the indexes of the message's type.
    pub(in crate::source) rest: &'a [u8],
    /// The data, if the id was in a header. Otherwise that ends `rest`.
    pub(in crate::source) data: Option<&'a [u8]>,
}

impl<'a> Framed<'a> {
    /// `None` if there is no id. Neither Protobuf nor JSON starts with a zero, unless it is UTF-16.
    pub(in crate::source) fn frame(self) -> Option<Result<Frame<'a>, Error>> {
        let start = match (self.header, self.bytes) {
            (Some(header), _) => header,
            (None, [0, b'{' | b'[' | b' ' | b'\t' | b'\n' | b'\r', 0, ..]) => return None,
            (None, bytes @ [0, ..]) => bytes,
            (None, _) => return None,
        };
        let parsed = match start {
            [0, rest @ ..] => rest.split_first_chunk().and_then(|(&number, rest)| {
                let number = Some(i32::from_be_bytes(number)).filter(|&it| it >= 0)?;
                Some((SchemaId::Number(number), rest))
            }),
            [1, rest @ ..] => rest
                .split_first_chunk()
                .map(|(&guid, rest)| (SchemaId::Guid(Uuid::from_bytes(guid)), rest)),
            _ => None,
        };
        let frame =
            parsed.map(|(id, rest)| Frame { id, rest, data: self.header.and(Some(self.bytes)) });
        Some(frame.ok_or_else(|| Reason::BadFrame.into()))
    }
}
