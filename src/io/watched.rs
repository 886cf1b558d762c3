//! A value that is made from files, and made again when their content changes.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tracing::{error, info};

use crate::io::text_file;

/// It has no `Debug`, since its text is secret.
#[derive(Clone, PartialEq)]
pub(crate) struct File {
    pub(crate) path: PathBuf,
    pub(crate) text: String,
}

/// Makes a value from the files and the value that it replaces. An error must quote no secret.
type Parse<T> = fn(&[File], Option<&T>) -> Result<T, String>;
type Reading = Result<Vec<File>, String>;

pub(crate) struct Watched<T> {
    pub(crate) current: ArcSwap<T>,
    what: &'static str,
    paths: Vec<PathBuf>,
    parse: Parse<T>,
    /// The last reading that was acted on, and the last of all.
    readings: Mutex<[Reading; 2]>,
    /// Why the last change was refused, if it was.
    failure: Mutex<Option<String>>,
}

impl<T> Watched<T> {
    /// `None` if there are no files.
    pub(crate) fn load(
        what: &'static str,
        mut paths: Vec<PathBuf>,
        parse: Parse<T>,
    ) -> Result<Option<Self>, String> {
        if paths.is_empty() {
            return Ok(None);
        }
        let files = read(&paths)?;
        let current = ArcSwap::from_pointee(parse(&files, None)?);
        // A pipe can be read only once.
        if !paths.iter().map(PathBuf::as_path).all(Path::is_file) {
            paths.clear();
        }
        let readings = Mutex::new([Ok(files.clone()), Ok(files)]);
        Ok(Some(Self { current, what, paths, parse, readings, failure: Mutex::default() }))
    }

    /// Acts on a change once it has been read twice: a file that is half written could grant more
    /// than the whole one. If the change is unusable, the value stays. Blocks.
    pub(crate) fn refresh(&self) {
        if self.paths.is_empty() {
            return;
        }
        let (reading, mut readings) = (read(&self.paths), self.readings.lock());
        let [applied, last] = &mut *readings;
        if std::mem::replace(last, reading.clone()) != reading || *applied == reading {
            return;
        }
        *applied = reading.clone();
        let parsed = reading.and_then(|files| (self.parse)(&files, Some(&self.current.load())));
        *self.failure.lock() = parsed.as_ref().err().cloned();
        match parsed {
            Ok(value) => {
                self.current.store(Arc::new(value));
                info!("{} were reloaded", self.what);
            }
            Err(problem) => error!(problem, "{} were not reloaded", self.what),
        }
    }

    pub(crate) fn failure(&self) -> Option<String> {
        self.failure.lock().clone()
    }
}

fn read(paths: &[PathBuf]) -> Reading {
    let file =
        |path: &PathBuf| Ok(File { path: path.clone(), text: text_file::read_or_explain(path)? });
    paths.iter().map(file).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_counts_once_it_is_steady_and_a_bad_one_never() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("number");
        std::fs::write(&path, "1").unwrap();
        let parse: Parse<u32> = |files, _| files[0].text.parse().map_err(|_| "bad".into());
        let watched = Watched::load("the digits", vec![path.clone()], parse).unwrap().unwrap();
        let steps = [
            ("2", 1, false),
            ("23", 1, false),
            ("23", 23, false),
            ("x", 23, false),
            ("x", 23, true),
            ("23", 23, true),
            ("23", 23, false),
        ];
        for (text, value, failed) in steps {
            std::fs::write(&path, text).unwrap();
            watched.refresh();
            let failure = failed.then(|| "bad".to_owned());
            assert_eq!((**watched.current.load(), watched.failure()), (value, failure));
        }
    }
}
