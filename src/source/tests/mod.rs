//! Sources read from real files, through the interface that the commands use.

mod avro;
mod choosing;
mod escapes;
mod files;
mod folders;
mod ids;
mod json;
mod lists;
mod messages;
#[path = "../../../tests/e2e/mock_registry.rs"]
mod mock_registry;
mod options;
mod parquet;
mod parquet_writer;
mod protobuf;
mod registry;
mod same_keys;
mod samples;
mod spellings;
mod tables;
mod text;
mod times;

use std::path::Path;

use jiff::Timestamp;
use tokio_util::sync::CancellationToken;

use super::{Error, Source, Summary};
use crate::io::show::excerpt;
use crate::model::Rows;

const NAMED: &str = "scope_column=user item_column=item";

/// Options are `key=value`, separated by spaces. A `~` in a value stands for a space. Those
/// of the object store are `store.key=value`.
fn source(folder: &Path, input: &str, options: &str) -> Source {
    let mut source =
        Source { inputs: vec![input.into()], folder: folder.into(), ..Source::default() };
    for option in options.split_whitespace() {
        let (key, value) = option.split_once('=').unwrap();
        match key.strip_prefix("store.") {
            Some(key) => source.store.set(key, value).unwrap(),
            None => source.set(key, &value.replace('~', " ")).unwrap(),
        }
    }
    source
}

/// Each row as `scope/item`, followed by `@time` if it has one.
fn shown(rows: &Rows) -> Vec<String> {
    let keys = rows.iter().map(|(scope, item, millis)| {
        let time = millis.map(|ms| format!("@{}", Timestamp::from_millisecond(ms).unwrap()));
        let [scope, item] = [scope, item].map(String::from_utf8_lossy);
        format!("{scope}/{item}{}", time.unwrap_or_default())
    });
    keys.collect()
}

fn read_source(source: &Source) -> Result<Vec<String>, Error> {
    read_with_warnings(source).map(|(keys, _)| keys)
}

fn read_with_warnings(source: &Source) -> Result<(Vec<String>, Vec<String>), Error> {
    let mut reader = source.open(CancellationToken::new())?;
    let mut keys = Vec::new();
    while let Some(rows) = reader.next_rows()? {
        keys.extend(shown(&rows));
    }
    assert_eq!(Some(reader.bytes_read()), reader.total_bytes);
    assert_eq!(reader.summary().good_rows(), keys.len() as u64);
    Ok((keys, reader.take_warnings()))
}

fn folder(files: &[(&str, &[u8])]) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    for (name, contents) in files {
        let path = folder.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, contents).unwrap();
    }
    folder
}

fn try_read(contents: impl AsRef<[u8]>, options: &str) -> Result<Vec<String>, Error> {
    read_source(&source(folder(&[("log", contents.as_ref())]).path(), "log", options))
}

#[track_caller]
fn assert_reads(contents: impl AsRef<[u8]>, options: &str, keys: &[&str]) {
    let read = try_read(&contents, options).map_err(|error| error.to_string());
    let keys = keys.iter().map(|&key| key.into()).collect();
    assert_eq!(read, Ok(keys), "{} with {options}", excerpt(contents.as_ref()));
}

#[track_caller]
fn assert_refused(contents: impl AsRef<[u8]>, options: &str, parts: &[&str]) {
    let file = excerpt(contents.as_ref());
    let message = try_read(&contents, options).expect_err(&file).to_string();
    assert!(parts.iter().all(|part| message.contains(part)), "{file}: {message} lacks {parts:?}");
}

/// Asserts that there is one warning for each of `parts`, which has that part.
#[track_caller]
fn assert_warnings(source: &Source, parts: &[&str]) {
    let (_, warnings) = read_with_warnings(source).unwrap();
    let is_each = warnings.iter().zip(parts).all(|(warning, part)| warning.contains(part));
    assert!(is_each && warnings.len() == parts.len(), "{warnings:?} are not {parts:?}");
}

#[track_caller]
fn assert_warns(contents: impl AsRef<[u8]>, options: &str, parts: &[&str]) {
    assert_warnings(&source(folder(&[("log", contents.as_ref())]).path(), "log", options), parts);
}
