//! Several files as one input. Each is its path, a newline, its bytes and a separator, so that a
//! mutation can change one file's name or length and leave the others whole.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

/// Contents by path within a data folder.
pub type Files = BTreeMap<String, Vec<u8>>;

const SEPARATOR: &[u8] = b"<EOF>";

pub fn pack(files: &Files) -> Vec<u8> {
    files
        .iter()
        .flat_map(|(path, bytes)| [path.as_bytes(), b"\n", bytes, SEPARATOR].concat())
        .collect()
}

pub fn unpack(mut input: &[u8]) -> Files {
    let mut files = Files::new();
    while let Some((file, rest)) = split(input, SEPARATOR) {
        if let Some((path, bytes)) = split(file, b"\n") {
            files.insert(String::from_utf8_lossy(path).into(), bytes.into());
        }
        input = rest;
    }
    files
}

fn split<'a>(bytes: &'a [u8], mark: &[u8]) -> Option<(&'a [u8], &'a [u8])> {
    let at = bytes.windows(mark.len()).position(|window| window[0] == mark[0] && window == mark)?;
    Some((&bytes[..at], &bytes[at + mark.len()..]))
}

/// The files of a real data folder.
pub fn read(root: &Path) -> Files {
    let mut paths = vec![String::from("manifest")];
    for folder in ["log", "snapshots"] {
        let entries = fs::read_dir(root.join(folder)).unwrap();
        paths.extend(
            entries.map(|entry| format!("{folder}/{}", entry.unwrap().file_name().display())),
        );
    }
    paths.into_iter().map(|path| (path.clone(), fs::read(root.join(path)).unwrap())).collect()
}

/// Whether a path is that of a log file or of the head.
pub fn is_log(path: &str) -> bool {
    is_in("log/", path)
}

/// Whether a path is that of a snapshot or of the manifest.
pub fn is_checkpoint(path: &str) -> bool {
    path == "manifest" || is_in("snapshots/", path)
}

/// The simulated disk takes any path, but a real folder lists only plain names.
fn is_in(folder: &str, path: &str) -> bool {
    path.strip_prefix(folder)
        .is_some_and(|name| !name.contains('/') && !["", ".", ".."].contains(&name))
}
