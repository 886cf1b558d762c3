//! Header compression (RFC 7541). Requests may use all of it. Replies use no table of their own, so
//! their headers mean the same in whatever order they are sent.

use std::collections::VecDeque;

use super::head::{FIELD_BYTES, Head};
use super::huffman;
use crate::limits::HEADER_BYTES_MAX;

/// The protocol's default size for a client's table, which this server leaves as it is.
const TABLE_BYTES_MAX: usize = 4_096;
/// Headers that are over their limit are still decoded up to this size, so that only their call fails.
pub(super) const BLOCK_BYTES_MAX: usize = 4 * HEADER_BYTES_MAX as usize;
/// Sets the size of the server's table to 0. Sent once, it holds whatever the client's settings become.
pub(super) const NO_TABLE: u8 = 0x20;

/// The names in the static table, whose first index is 1.
#[rustfmt::skip]
const NAMES: [&str; 61] = [
    ":authority", ":method", ":method", ":path", ":path", ":scheme", ":scheme", ":status",
    ":status", ":status", ":status", ":status", ":status", ":status", "accept-charset",
    "accept-encoding", "accept-language", "accept-ranges", "accept", "access-control-allow-origin",
    "age", "allow", "authorization", "cache-control", "content-disposition", "content-encoding",
    "content-language", "content-length", "content-location", "content-range", "content-type",
    "cookie", "date", "etag", "expect", "expires", "from", "host", "if-match", "if-modified-since",
    "if-none-match", "if-range", "if-unmodified-since", "last-modified", "link", "location",
    "max-forwards", "proxy-authenticate", "proxy-authorization", "range", "referer", "refresh",
    "retry-after", "server", "set-cookie", "strict-transport-security", "transfer-encoding",
    "user-agent", "vary", "via", "www-authenticate",
];
/// Its values. The rest are empty.
#[rustfmt::skip]
const VALUES: [&str; 16] = [
    "", "GET", "POST", "/", "/index.html", "http", "https", "200", "204", "206", "304", "400",
    "404", "500", "", "gzip, deflate",
];

pub(super) struct Decoder {
    /// Newest first: a name and its value, and the name's length.
    table: VecDeque<(Box<[u8]>, usize)>,
    table_bytes: usize,
    table_bytes_max: usize,
}

impl Decoder {
    pub(super) fn new() -> Self {
        Self { table: VecDeque::new(), table_bytes: 0, table_bytes_max: TABLE_BYTES_MAX }
    }

    /// After `None` the table is out of step with the client's, so the connection must end.
    pub(super) fn decode(&mut self, mut block: &[u8]) -> Option<Head> {
        let (mut head, mut field) = (Head::default(), Vec::new());
        while let Some(0x20..0x40) = block.first() {
            let size = take_integer(&mut block, 5)?;
            self.table_bytes_max = Some(size).filter(|&size| size <= TABLE_BYTES_MAX)?;
            self.evict();
        }
        while let Some(&first) = block.first() {
            let is_added = match first {
                _ if head.counted_bytes > BLOCK_BYTES_MAX => return None,
                0x80.. => {
                    let (name, value) = self.entry(take_integer(&mut block, 7)?)?;
                    head.push(name, value);
                    continue;
                }
                0x40.. => true,
                0x20.. => return None,
                _ => false,
            };
            field.clear();
            field.reserve(128);
            match take_integer(&mut block, if is_added { 6 } else { 4 })? {
                0 => take_string(&mut block, &mut field)?,
                index => field.extend_from_slice(self.entry(index)?.0),
            }
            let name_bytes = field.len();
            take_string(&mut block, &mut field)?;
            head.push(&field[..name_bytes], &field[name_bytes..]);
            if is_added {
                self.table.push_front((field[..].into(), name_bytes));
                self.table_bytes += field.len() + FIELD_BYTES;
                self.evict();
            }
        }
        Some(head)
    }

    fn entry(&self, index: usize) -> Option<(&[u8], &[u8])> {
        let nth = index.checked_sub(1)?;
        if let Some(name) = NAMES.get(nth) {
            return Some((name.as_bytes(), VALUES.get(nth).unwrap_or(&"").as_bytes()));
        }
        self.table.get(nth - NAMES.len()).map(|(field, name_bytes)| field.split_at(*name_bytes))
    }

    fn evict(&mut self) {
        while self.table_bytes > self.table_bytes_max
            && let Some((oldest, _)) = self.table.pop_back()
        {
            self.table_bytes -= oldest.len() + FIELD_BYTES;
        }
    }
}

/// An integer that begins in the low bits of a byte. No valid one needs over four further bytes.
fn take_integer(block: &mut &[u8], first_bits: u32) -> Option<usize> {
    let full = (1 << first_bits) - 1;
    let mut integer = usize::from(*block.split_off_first()?) & full;
    if integer < full {
        return Some(integer);
    }
    for shift in [0, 7, 14, 21] {
        let byte = *block.split_off_first()?;
        integer += usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(integer);
        }
    }
    None
}

fn take_string(block: &mut &[u8], text: &mut Vec<u8>) -> Option<()> {
    let is_coded = *block.first()? >= 0x80;
    let length = take_integer(block, 7)?;
    let string = block.split_off(..length)?;
    if is_coded {
        return huffman::decode(string, text);
    }
    text.extend_from_slice(string);
    Some(())
}

/// Appends a field that is spelled out in full.
pub(in crate::server::grpc) fn put_field(block: &mut Vec<u8>, name: &str, value: &[u8]) {
    block.push(0);
    for string in [name.as_bytes(), value] {
        block.push(string.len().min(0x7f) as u8);
        if let Some(rest) = string.len().checked_sub(0x7f) {
            // The rest of a long length is written as protobuf writes an integer.
            prost::encoding::encode_varint(rest as u64, block);
        }
        block.extend_from_slice(string);
    }
}
