//! A call's headers, in one buffer.

use crate::limits::HEADER_BYTES_MAX;

/// What HTTP/2 counts for a field beside its name and value.
pub(super) const FIELD_BYTES: usize = 32;

#[derive(Default)]
pub(in crate::server::grpc) struct Head {
    /// For each field: the lengths of its name and its value as `u16`s, and then both.
    fields: Vec<u8>,
    /// As HTTP/2 counts them, those of the fields that were not kept included.
    pub(super) counted_bytes: usize,
}

impl Head {
    /// Fields past the limit are only counted.
    pub(super) fn push(&mut self, name: &[u8], value: &[u8]) {
        const _: () = assert!(HEADER_BYTES_MAX <= u16::MAX as u32);
        /// Room for a usual call's fields, so that they are allocated once.
        const BYTES_EXPECTED: usize = 384;
        self.counted_bytes += name.len() + value.len() + FIELD_BYTES;
        if self.is_too_large() {
            return;
        }
        if self.fields.is_empty() {
            self.fields.reserve(BYTES_EXPECTED);
        }
        let lengths = name.len() as u32 | (value.len() as u32) << 16;
        self.fields.extend_from_slice(&lengths.to_le_bytes());
        self.fields.extend_from_slice(name);
        self.fields.extend_from_slice(value);
    }

    pub(in crate::server::grpc) fn is_too_large(&self) -> bool {
        self.counted_bytes > HEADER_BYTES_MAX as usize
    }

    pub(in crate::server::grpc) fn held_bytes(&self) -> usize {
        self.fields.capacity()
    }

    /// The value of the first field of this name.
    #[inline(always)]
    pub(in crate::server::grpc) fn get(&self, name: &str) -> Option<&[u8]> {
        self.iter().find(|field| field.0 == name.as_bytes()).map(|field| field.1)
    }

    /// Empty if there is none, or if it is not text.
    pub(in crate::server::grpc) fn path(&self) -> &str {
        self.get(":path").and_then(|path| str::from_utf8(path).ok()).unwrap_or_default()
    }

    /// Whether these may begin a request (RFC 9113, 8.2 and 8.3).
    pub(super) fn is_request(&self) -> bool {
        const REQUIRED: u8 = 0b111;
        let (mut seen, mut has_plain_field) = (0, false);
        for (name, value) in self.iter() {
            let pseudo_header = match name {
                b":method" => 1,
                b":scheme" => 2,
                b":path" if !value.is_empty() => 4,
                b":authority" => 8,
                b"te" if value != b"trailers" => return false,
                b"" | b"connection" | b"keep-alive" | b"proxy-connection" => return false,
                b"transfer-encoding" | b"upgrade" => return false,
                _ if name.iter().fold(true, |all, &byte| all & may_be_in_name(byte)) => {
                    has_plain_field = true;
                    continue;
                }
                _ => return false,
            };
            if has_plain_field || seen & pseudo_header != 0 {
                return false;
            }
            seen |= pseudo_header;
        }
        seen & REQUIRED == REQUIRED || self.is_too_large()
    }

    #[inline(always)]
    pub(super) fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        let mut rest = &self.fields[..];
        std::iter::from_fn(move || {
            let lengths = u32::from_le_bytes(rest.split_off(..4)?.try_into().ok()?) as usize;
            Some((rest.split_off(..lengths & 0xffff)?, rest.split_off(..lengths >> 16)?))
        })
    }
}

fn may_be_in_name(byte: u8) -> bool {
    byte.is_ascii_graphic() & !byte.is_ascii_uppercase() & (byte != b':')
}
