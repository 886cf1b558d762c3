//! Writing the lines and strings of Redis's protocol, for the Redis port and for `import-redis`.

/// Encodes a command as a client would send it.
#[inline]
pub(crate) fn put_command(out: &mut Vec<u8>, words: &[&[u8]]) {
    put_number(out, b'*', words.len());
    words.iter().for_each(|word| put_string(out, b'$', word));
}

#[inline]
pub(crate) fn put_line(out: &mut Vec<u8>, kind: u8, text: &[u8]) {
    out.push(kind);
    out.extend_from_slice(text);
    out.extend_from_slice(b"\r\n");
}

#[inline]
pub(crate) fn put_number(out: &mut Vec<u8>, kind: u8, number: impl itoa::Integer) {
    put_line(out, kind, itoa::Buffer::new().format(number).as_bytes());
}

#[inline]
pub(crate) fn put_string(out: &mut Vec<u8>, kind: u8, bytes: &[u8]) {
    put_number(out, kind, bytes.len());
    out.reserve(bytes.len() + 2);
    out.extend_from_slice(bytes);
    out.extend_from_slice(b"\r\n");
}
