//! Small text files that people edit: settings, tokens and certificates.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use encoding_rs::{UTF_8, WINDOWS_1252};

use crate::limits::CONFIG_BYTES_MAX;

/// Reads a file in any of the usual encodings, with `\n` for its line ends.
pub(crate) fn read(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    if File::open(path)?.take(CONFIG_BYTES_MAX as u64 + 1).read_to_end(&mut bytes)?
        > CONFIG_BYTES_MAX
    {
        let limit = CONFIG_BYTES_MAX >> 20;
        return Err(io::Error::other(format!("it is longer than {limit} MiB, which is the limit")));
    }
    // Either of these heeds a byte-order mark first.
    let encoding = if str::from_utf8(&bytes).is_ok() { UTF_8 } else { WINDOWS_1252 };
    let text = encoding.decode(&bytes).0;
    if text.contains('\0') {
        return Err(io::Error::other("it is not text; save it as UTF-8"));
    }
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}
