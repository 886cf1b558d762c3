//! Small text files that people edit: settings, tokens and certificates.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use super::decode;
use crate::limits::CONFIG_BYTES_MAX;

/// Reads a file in any of the usual encodings, with `\n` for its line ends.
pub(crate) fn read(path: &Path) -> io::Result<String> {
    read_up_to(path, CONFIG_BYTES_MAX)
}

/// Like [`read`], with another limit on the file's length.
pub(crate) fn read_up_to(path: &Path, bytes_max: usize) -> io::Result<String> {
    let mut bytes = Vec::new();
    if File::open(path)?.take(bytes_max as u64 + 1).read_to_end(&mut bytes)? > bytes_max {
        let limit = bytes_max >> 20;
        return Err(io::Error::other(format!("it is longer than {limit} MiB, which is the limit")));
    }
    let encoding = decode::marked(&bytes).unwrap_or_else(|| decode::utf8_or_windows_1252(&bytes));
    let text = decode::to_string_lossy(&bytes, encoding);
    let text = text.strip_prefix('\u{feff}').unwrap_or(&text);
    if text.contains('\0') {
        return Err(io::Error::other("it is not text; save it as UTF-8"));
    }
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// Like [`read`], with an error that names the file.
pub(crate) fn read_or_explain(path: &Path) -> Result<String, String> {
    read(path).map_err(|cause| format!("{} cannot be read: {cause}", path.display()))
}
