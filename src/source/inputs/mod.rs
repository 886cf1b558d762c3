//! From the names that the user gave to the list of files to read.

mod file;
mod selection;
mod table_formats;

use std::collections::btree_map::{BTreeMap, Entry};
use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use object_store::{ObjectMeta, ObjectStoreExt};
use tokio_util::sync::CancellationToken;
use walkdir::WalkDir;

use super::collector::Collector;
use super::error::{Error, Reason, check_cancelled};
use super::options::{STDIN, Source};
use crate::io::object_store::{Bucket, Location, Object};
use crate::io::pattern::{Pattern, WILDCARDS};
use crate::io::show::long_excerpt;
use crate::limits::{NESTING_MAX, SOURCE_FILES_MAX};
use file::Origin;
pub(super) use file::{Input, Seekable};
use selection::Selection;

/// Lists the files of every input. An input with no file is an error, since it is more likely a
/// typo than an empty log.
pub(super) fn list(
    source: &Source,
    collector: &mut Collector,
    cancel: &CancellationToken,
) -> Result<Vec<Input>, Error> {
    let selection = Selection::new(source, collector).map_err(Reason::Options)?;
    let (mut listing, mut left_out) = (Listing { inputs: Vec::new(), selection, cancel }, None);
    // Each bucket is connected once, however many inputs name it.
    let mut buckets = BTreeMap::new();
    for input in &source.inputs {
        let before = listing.inputs.len();
        let listed = match Location::parse(input).map_err(Reason::Options)? {
            Some(location) => {
                let bucket = match buckets.entry(location.bucket_url()) {
                    Entry::Occupied(known) => known.into_mut(),
                    Entry::Vacant(new) => {
                        let bucket = Bucket::connect(&location, &source.store, cancel.clone());
                        new.insert(bucket.map_err(|error| Error::from(error).in_file(input))?)
                    }
                };
                listing.add_remote(bucket, location.key)
            }
            None if input == STDIN => listing.push(Input { size: None, origin: Origin::Stdin }),
            None => listing.add_local(&source.folder, input),
        };
        listed.map_err(|error| error.in_file(input))?;
        match listing.selection.left_out.take() {
            None if listing.inputs.len() == before => {
                return Err(Error::from(Reason::NoFiles).in_file(input));
            }
            path => left_out = left_out.or(path),
        }
    }
    if let Some(path) = left_out.filter(|_| listing.inputs.is_empty()) {
        return Err(Reason::NoFileChosen(long_excerpt(&path)).into());
    }
    let inputs = listing.inputs;
    collector.warnings.new.extend(table_formats::warning(&inputs));
    Ok(inputs)
}

/// The inputs found so far.
struct Listing<'a> {
    inputs: Vec<Input>,
    selection: Selection<'a>,
    cancel: &'a CancellationToken,
}

impl Listing<'_> {
    fn push(&mut self, input: Input) -> Result<(), Error> {
        if self.selection.takes_file(&input.name()) { self.push_taken(input) } else { Ok(()) }
    }

    /// For a file that the selection has already taken.
    fn push_taken(&mut self, input: Input) -> Result<(), Error> {
        if self.inputs.len() == SOURCE_FILES_MAX {
            return Err(Reason::TooManyFiles.into());
        }
        self.inputs.push(input);
        Ok(())
    }

    /// Lists a file, a folder or a glob. A name that exists is never taken for a glob.
    fn add_local(&mut self, folder: &Path, input: &str) -> Result<(), Error> {
        let path = folder.join(input);
        match fs::metadata(&path) {
            Ok(metadata) if metadata.is_dir() => self.walk(&path, &Pattern::default()),
            Ok(metadata) => self.push(local_input(path, &metadata)),
            Err(error) => match Pattern::split(input).map_err(Reason::Options)? {
                Some((start, pattern)) => self.walk(&folder.join(start), &pattern),
                None => Err(error.into()),
            },
        }
    }

    fn walk(&mut self, start: &Path, pattern: &Pattern) -> Result<(), Error> {
        let start = if start.as_os_str().is_empty() { Path::new(".") } else { start };
        let relative = |path: &Path| path.strip_prefix(start).unwrap_or(path).display().to_string();
        let may_match = |path: &Path| path == start || pattern.may_lead_to_match(&relative(path));
        let entries = WalkDir::new(start).follow_links(true).sort_by_file_name().into_iter();
        let mut entries = entries.filter_entry(|entry| may_match(entry.path()));
        while let Some(entry) = entries.next() {
            check_cancelled(self.cancel)?;
            let entry = match entry {
                Ok(entry) => entry,
                // Editors leave hidden links that lead nowhere. walkdir follows a link before it is
                // filtered out, so its error must be filtered too.
                Err(error) if error.path().is_some_and(|path| !may_match(path)) => continue,
                Err(error) if error.path().is_some_and(|path| !self.takes_file(path)) => continue,
                Err(error) => return Err(walk_error(error)),
            };
            if entry.depth() > NESTING_MAX {
                return Err(Reason::TooDeep.into());
            }
            if entry.file_type().is_dir() {
                if !self.selection.takes_folder(entry.path()) {
                    entries.skip_current_dir();
                }
            } else if pattern.matches(&relative(entry.path())) && self.takes_file(entry.path()) {
                self.push_taken(regular_file(entry.path())?)?;
            }
        }
        Ok(())
    }

    fn takes_file(&mut self, path: &Path) -> bool {
        self.selection.takes_file(&path.to_string_lossy())
    }

    /// Lists an object, a folder or a glob.
    fn add_remote(&mut self, bucket: &Arc<Bucket>, key: &str) -> Result<(), Error> {
        if let Some((folder, pattern)) = Pattern::split(key).map_err(Reason::Options)? {
            let prefix = key.split(WILDCARDS).next().unwrap_or_default();
            let matches = |path: &str| {
                path == key || path.strip_prefix(folder).is_some_and(|path| pattern.matches(path))
            };
            return self.add_prefix(bucket, prefix, matches);
        }
        let is_folder = key.is_empty() || key.ends_with('/');
        let object = if is_folder { None } else { head(bucket, key)? };
        // Some stores answer for a folder as for an empty object.
        if let Some(object) = object.clone().filter(|object| object.size > 0) {
            return self.push(remote_input(bucket, object));
        }
        let prefix = if is_folder { key.into() } else { format!("{key}/") };
        let pattern = Pattern::default();
        let matches = |path: &str| path.strip_prefix(&prefix).is_some_and(|p| pattern.matches(p));
        let before = self.inputs.len();
        self.add_prefix(bucket, &prefix, matches)?;
        match object {
            Some(empty) if self.inputs.len() == before && self.selection.left_out.is_none() => {
                self.push(remote_input(bucket, empty))
            }
            _ => Ok(()),
        }
    }

    fn add_prefix(
        &mut self,
        bucket: &Arc<Bucket>,
        prefix: &str,
        matches: impl Fn(&str) -> bool,
    ) -> Result<(), Error> {
        // Some stores list a folder as an empty object. So empty objects are held back here, and
        // are dropped if another object turns up under their name.
        let mut empty: BTreeMap<String, ObjectMeta> = BTreeMap::new();
        let is_complete = bucket.list(prefix, true, |object| {
            let path = object.location.as_ref();
            for (slash, _) in path.match_indices('/') {
                empty.remove(&path[..slash]);
            }
            match object.size {
                _ if !matches(path) => {}
                0 if empty.len() < SOURCE_FILES_MAX => drop(empty.insert(path.into(), object)),
                _ => self.push(remote_input(bucket, object))?,
            }
            Ok::<_, Error>(())
        })?;
        if !is_complete {
            return Err(Reason::TooManyFiles.into());
        }
        empty.into_values().try_for_each(|object| self.push(remote_input(bucket, object)))
    }
}

fn regular_file(path: &Path) -> Result<Input, Error> {
    let error: Error = match fs::metadata(path) {
        Ok(metadata) if metadata.is_file() => return Ok(local_input(path.into(), &metadata)),
        // Opening a pipe would wait for a writer, perhaps for ever.
        Ok(_) => Reason::SpecialFile.into(),
        Err(error) => error.into(),
    };
    Err(error.in_file(&path.display().to_string()))
}

fn local_input(path: PathBuf, metadata: &Metadata) -> Input {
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

/// The object with exactly this key, if there is one.
fn head(bucket: &Bucket, key: &str) -> Result<Option<ObjectMeta>, Error> {
    use object_store::Error::{NotFound, PermissionDenied};
    let key = key.to_owned();
    let request = bucket.start(|store| async move {
        match store.head(&object_store::path::Path::parse(key)?).await {
            // The key may be a folder: a policy that allows only `logs/*` denies `logs` itself.
            Err(NotFound { .. } | PermissionDenied { .. }) => Ok(None),
            answer => answer.map(Some),
        }
    });
    Ok(request.wait()?)
}

fn remote_input(bucket: &Arc<Bucket>, listed: ObjectMeta) -> Input {
    Input { size: Some(listed.size), origin: Origin::Remote(Object::new(bucket, listed), None) }
}
