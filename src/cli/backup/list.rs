//! A backup's list. It is written last, so a folder without one is no backup. See `docs/formats.md`.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_64;

use crate::cli::Error;
use crate::cli::args::export_file::ExportFile;
use crate::io::staged::{StagedFile, SyncedFile};
use crate::io::text_file;
use crate::limits::BACKUP_LIST_BYTES_MAX;
use crate::store::check_name;

pub(crate) const LIST_FILE: &str = "bloomgate-backup.json";
pub(super) const EXPORT_SUFFIX: &str = ".bloom";
const VERSION: u64 = 1;
/// An export's seed and time are within this many bytes of its start.
const STAMPED_BYTES: u64 = 4 << 10;

pub(crate) struct List {
    /// When the backup began, as RFC 3339.
    pub(crate) taken: String,
    pub(crate) filters: Vec<Entry>,
}

#[derive(Clone)]
pub(crate) struct Entry {
    pub(crate) name: String,
    /// Unless the filter is saved, this file is missing or from an earlier backup.
    pub(crate) file: String,
    pub(crate) state: State,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum State {
    Saved(Stamp),
    /// The filter could not be exported, so the backup is not whole.
    Unavailable,
    /// The filter is gone. Its entry only keeps its file for a later filter of that name.
    Dropped,
}

/// Tells an export from every other. Damage is found by the export's own checksums.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Stamp {
    pub(crate) bytes: u64,
    head_hash: u64,
}

impl Stamp {
    pub(crate) fn of(path: &Path) -> io::Result<Self> {
        let (file, mut head) = (File::open(path)?, Vec::new());
        (&file).take(STAMPED_BYTES).read_to_end(&mut head)?;
        Ok(Self { bytes: file.metadata()?.len(), head_hash: xxh3_64(&head) })
    }
}

impl List {
    /// `None` if the folder has no list.
    pub(crate) fn read(dir: &Path) -> Result<Option<Self>, Error> {
        let path = dir.join(LIST_FILE);
        let list = match text_file::read_up_to(&path, BACKUP_LIST_BYTES_MAX) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(None),
            text => text.map_err(|cause| cause.to_string()).and_then(|text| Self::parse(&text)),
        };
        let failed = |problem| Error::Failed(format!("cannot read {}: {problem}", path.display()));
        list.map(Some).map_err(failed)
    }

    fn parse(text: &str) -> Result<Self, String> {
        let list: Value = text.parse().map_err(|cause| format!("it is not valid JSON: {cause}"))?;
        if let Some(found) = list["version"].as_u64().filter(|&found| found > VERSION) {
            return Err(format!(
                "it has format version {found}, but this release reads only up to version \
                 {VERSION}: upgrade bloomgate"
            ));
        }
        let (Some(VERSION), Some(taken), Some(entries)) =
            (list["version"].as_u64(), list["taken"].as_str(), list["filters"].as_array())
        else {
            return Err("it lacks a valid \"version\", \"taken\" or \"filters\"".into());
        };
        let (mut names, mut files, mut filters) = (HashSet::new(), HashSet::new(), Vec::new());
        for (entry, nth) in entries.iter().zip(1_u64..) {
            let entry = Entry::parse(entry)
                .map_err(|field| format!("its filter number {nth} lacks a valid {field:?}"))?;
            if !names.insert(entry.name.clone()) || !files.insert(entry.file.to_lowercase()) {
                return Err(format!("it has {} or {} twice", entry.name, entry.file));
            }
            filters.push(entry);
        }
        Ok(Self { taken: taken.into(), filters })
    }

    pub(crate) fn json(&self) -> Value {
        let filters: Value = self.filters.iter().map(Entry::json).collect();
        json!({ "version": VERSION, "taken": self.taken, "filters": filters })
    }

    pub(crate) fn stage(&self, dir: &Path) -> io::Result<SyncedFile> {
        let staged = StagedFile::create(&dir.join(LIST_FILE))?;
        staged.file().write_all(format!("{:#}\n", self.json()).as_bytes())?;
        staged.sync()
    }
}

impl Entry {
    /// The error is the name of a field.
    fn parse(entry: &Value) -> Result<Self, &'static str> {
        let name = entry["name"].as_str().filter(|name| check_name(name).is_ok()).ok_or("name")?;
        // The next backup replaces this file, so it must be an export in the folder itself.
        let is_own = |file: &&str| file.ends_with(EXPORT_SUFFIX) && !file.contains('/');
        let file = entry["file"].as_str().filter(is_own).ok_or("file")?;
        let hash = entry["head_hash"].as_str().and_then(|hex| u64::from_str_radix(hex, 16).ok());
        let state = match entry["state"].as_str() {
            Some("saved") => State::Saved(Stamp {
                bytes: entry["bytes"].as_u64().ok_or("bytes")?,
                head_hash: hash.ok_or("head_hash")?,
            }),
            Some("unavailable") => State::Unavailable,
            Some("dropped") => State::Dropped,
            _ => return Err("state"),
        };
        Ok(Self { name: name.into(), file: file.into(), state })
    }

    fn json(&self) -> Value {
        let mut json = json!({ "name": self.name, "file": self.file });
        json["state"] = match self.state {
            State::Saved(_) => "saved",
            State::Unavailable => "unavailable",
            State::Dropped => "dropped",
        }
        .into();
        if let State::Saved(Stamp { bytes, head_hash }) = self.state {
            json["bytes"] = bytes.into();
            json["head_hash"] = format!("{head_hash:016x}").into();
        }
        json
    }

    /// Why the filter cannot be restored from the backup in `dir`. It reads all of the file.
    pub(crate) fn problem(&self, dir: &Path) -> Option<String> {
        let (name, path) = (&self.name, dir.join(&self.file));
        let problem = match self.state {
            State::Saved(stamp) => check_file(&path, stamp).err()?,
            State::Unavailable => return Some(format!("{name} was unavailable at the backup")),
            State::Dropped => return Some(format!("{name} was dropped before the backup")),
        };
        Some(format!("{}: {problem}", path.display()))
    }
}

fn check_file(path: &Path, stamp: Stamp) -> Result<(), String> {
    let verified = ExportFile::open(path, "restore NAME -").and_then(|file| file.verify());
    verified.map_err(|error| error.to_string())?;
    if Stamp::of(path).map_err(|cause| cause.to_string())? != stamp {
        let problem = "it is not the export that the list names: it was replaced, or a later \
                       backup was cut short; `bloomgate restore NAME FILE` takes it as it is";
        return Err(problem.into());
    }
    Ok(())
}
