//! Listing the local files that a path names.

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use walkdir::{DirEntry, WalkDir};

use super::Listing;
use super::file::{Input, Origin};
use crate::io::pattern::Pattern;
use crate::limits::NESTING_MAX;
use crate::source::error::{Error, Reason, check_cancelled};

/// Lists a file, a folder or a glob. A name that exists is never taken for a glob.
pub(super) fn list(folder: &Path, input: &str, listing: &mut Listing<'_>) -> Result<(), Error> {
    let path = folder.join(input);
    match fs::metadata(&path) {
        Ok(metadata) if metadata.is_dir() => walk(&path, &Pattern::default(), listing),
        Ok(metadata) => listing.push(input_at(path, &metadata)),
        Err(error) => match Pattern::split(input).map_err(Reason::Options)? {
            Some((start, pattern)) => walk(&folder.join(start), &pattern, listing),
            None => Err(error.into()),
        },
    }
}

fn walk(start: &Path, pattern: &Pattern, listing: &mut Listing<'_>) -> Result<(), Error> {
    let start = if start.as_os_str().is_empty() { Path::new(".") } else { start };
    let relative = |path: &Path| path.strip_prefix(start).unwrap_or(path).display().to_string();
    let may_match = |path: &Path| path == start || pattern.may_lead_to_match(&relative(path));
    let entries = WalkDir::new(start).follow_links(true).sort_by_file_name().into_iter();
    for entry in entries.filter_entry(|entry| may_match(entry.path())) {
        check_cancelled(listing.cancel)?;
        let entry = match entry {
            Ok(entry) => entry,
            // Editors leave hidden links that lead nowhere. walkdir follows a link before it is
            // filtered out, so its error must be filtered too.
            Err(error) if error.path().is_some_and(|path| !may_match(path)) => continue,
            Err(error) => return Err(walk_error(error)),
        };
        if entry.depth() > NESTING_MAX {
            return Err(Reason::TooDeep.into());
        }
        if !entry.file_type().is_dir() && pattern.matches(&relative(entry.path())) {
            listing.push(regular_file(entry)?)?;
        }
    }
    Ok(())
}

fn regular_file(entry: DirEntry) -> Result<Input, Error> {
    let in_file = |error| Error::from(error).in_file(&entry.path().display().to_string());
    let metadata = fs::metadata(entry.path()).map_err(in_file)?;
    let input = input_at(entry.into_path(), &metadata);
    // Opening a pipe would wait for a writer, perhaps for ever.
    if metadata.is_file() {
        Ok(input)
    } else {
        Err(Error::from(Reason::SpecialFile).in_file(&input.name()))
    }
}

fn input_at(path: PathBuf, metadata: &Metadata) -> Input {
    let size = metadata.is_file().then_some(metadata.len());
    Input { size, origin: Origin::Local(path, metadata.ino()) }
}

fn walk_error(error: walkdir::Error) -> Error {
    let name = error.path().map(|path| path.display().to_string());
    let error = error.into_io_error().map_or(Reason::LinkLoop.into(), Error::from);
    match name {
        Some(name) => error.in_file(&name),
        None => error,
    }
}
