//! Limits on the sizes that a Parquet file declares.
//!
//! The parquet crate recurses as deep as a schema goes and allocates what a page header asks for.
//! Running out of stack or memory cannot be caught, so those numbers are read here first, from
//! Thrift's compact encoding.

use super::damaged;
use crate::limits::{NESTING_MAX, PARQUET_DICTIONARY_MAX, PARQUET_PAGE_BYTES_MAX};
use crate::source::error::{Error, Reason};

/// Parquet's own structures nest less than 10 deep.
const DEPTH_MAX: usize = 16;

// Paths of field ids, from parquet.thrift.
const SCHEMA_ELEMENT: &[i64] = &[2];
const SCHEMA_CHILDREN: &[i64] = &[2, 5];
const PAGE_UNCOMPRESSED_BYTES: &[i64] = &[2];
const PAGE_COMPRESSED_BYTES: &[i64] = &[3];
const PAGE_DICTIONARY_VALUES: &[i64] = &[7, 1];

pub(super) fn check_footer(footer: &[u8]) -> Result<(), Error> {
    // The schema is a tree in preorder. This is how many children each open group still has.
    let mut open: Vec<i64> = Vec::new();
    walk(footer, &mut |path, event| {
        match (path, event) {
            (SCHEMA_ELEMENT, Event::Struct) => {
                while open.pop_if(|left| *left == 0).is_some() {}
                if let Some(left) = open.last_mut() {
                    *left -= 1;
                }
            }
            (SCHEMA_CHILDREN, Event::Integer(children @ 1..)) => open.push(children),
            _ => {}
        }
        if open.len() > NESTING_MAX { Err(Reason::TooDeep.into()) } else { Ok(()) }
    })
}

/// The bytes may go on past the header.
pub(super) fn check_page_header(bytes: &[u8]) -> Result<(), Error> {
    walk(bytes, &mut |path, event| {
        let (what, limit) = match path {
            PAGE_UNCOMPRESSED_BYTES | PAGE_COMPRESSED_BYTES => {
                ("bytes in a page", PARQUET_PAGE_BYTES_MAX)
            }
            PAGE_DICTIONARY_VALUES => ("values in a dictionary", PARQUET_DICTIONARY_MAX),
            _ => return Ok(()),
        };
        match event {
            Event::Integer(size) if size > limit as i64 => {
                Err(Reason::ParquetLimit(what, limit).into())
            }
            Event::Integer(0..) => Ok(()),
            _ => Err(malformed()),
        }
    })
}

enum Event {
    Struct,
    Integer(i64),
    Other,
}

type Visit<'a> = &'a mut dyn FnMut(&[i64], Event) -> Result<(), Error>;

fn walk(bytes: &[u8], visit: Visit<'_>) -> Result<(), Error> {
    Walker { bytes, path: Vec::new(), visit }.fields(0)
}

fn malformed() -> Error {
    damaged("a footer or a page header is malformed")
}

struct Walker<'a, 'b> {
    bytes: &'a [u8],
    path: Vec<i64>,
    visit: Visit<'b>,
}

impl Walker<'_, '_> {
    const TRUE: u8 = 1;
    const FALSE: u8 = 2;
    const BYTE: u8 = 3;
    const I16: u8 = 4;
    const I64: u8 = 6;
    const DOUBLE: u8 = 7;
    const BINARY: u8 = 8;
    const LIST: u8 = 9;
    const SET: u8 = 10;
    const MAP: u8 = 11;
    const STRUCT: u8 = 12;
    const UUID: u8 = 13;

    fn fields(&mut self, depth: usize) -> Result<(), Error> {
        let mut id: i64 = 0;
        while let header @ 1.. = self.byte()? {
            id = match header >> 4 {
                0 => self.signed()?,
                step => id.saturating_add(step.into()),
            };
            self.path.push(id);
            match header & 0xf {
                Self::TRUE | Self::FALSE => (self.visit)(&self.path, Event::Other)?,
                kind => self.value(kind, depth)?,
            }
            self.path.pop();
        }
        Ok(())
    }

    /// Takes at least one byte, so a list cannot claim more work than the input has bytes.
    fn value(&mut self, kind: u8, depth: usize) -> Result<(), Error> {
        let event = match kind {
            _ if depth > DEPTH_MAX => return Err(malformed()),
            Self::I16..=Self::I64 => Event::Integer(self.signed()?),
            Self::STRUCT => Event::Struct,
            _ => Event::Other,
        };
        (self.visit)(&self.path, event)?;
        match kind {
            Self::I16..=Self::I64 => Ok(()),
            Self::TRUE | Self::FALSE | Self::BYTE => self.skip(1),
            Self::DOUBLE => self.skip(8),
            Self::BINARY => self.unsigned().and_then(|length| self.skip(length)),
            Self::UUID => self.skip(16),
            Self::LIST | Self::SET => {
                let header = self.byte()?;
                let length = match header >> 4 {
                    0xf => self.unsigned()?,
                    short => short.into(),
                };
                (0..length).try_for_each(|_| self.value(header & 0xf, depth + 1))
            }
            // Parquet has no maps, but a writer may add a field of its own.
            Self::MAP => {
                let length = self.unsigned()?;
                let kinds = if length > 0 { self.byte()? } else { 0 };
                (0..length).try_for_each(|_| {
                    self.value(kinds >> 4, depth + 1)?;
                    self.value(kinds & 0xf, depth + 1)
                })
            }
            Self::STRUCT => self.fields(depth + 1),
            _ => Err(malformed()),
        }
    }

    fn byte(&mut self) -> Result<u8, Error> {
        self.bytes.split_off_first().copied().ok_or_else(malformed)
    }

    fn skip(&mut self, count: u64) -> Result<(), Error> {
        let skipped = usize::try_from(count).ok().and_then(|count| self.bytes.split_off(..count));
        skipped.map(drop).ok_or_else(malformed)
    }

    fn unsigned(&mut self) -> Result<u64, Error> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(number);
            }
        }
        Err(malformed())
    }

    fn signed(&mut self) -> Result<i64, Error> {
        self.unsigned().map(|zigzag| (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
    }
}
