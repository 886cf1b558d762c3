//! The names of a backup's files.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::{fs, io};

use super::list::{EXPORT_SUFFIX, Entry};

/// Gives each filter a file of its own, also where the file system ignores case or refuses `:`.
pub(crate) struct FileNames {
    /// By filter, the files that earlier backups wrote. Only these may be replaced.
    own: HashMap<String, String>,
    /// Every name in use, in lower case.
    taken: HashSet<String>,
}

impl FileNames {
    pub(crate) fn new(dir: &Path, earlier: &[Entry]) -> io::Result<Self> {
        let own = earlier.iter().map(|entry| (entry.name.clone(), entry.file.clone()));
        let mut taken: HashSet<_> = earlier.iter().map(|it| it.file.to_lowercase()).collect();
        for file in fs::read_dir(dir)? {
            taken.insert(file?.file_name().to_string_lossy().to_lowercase());
        }
        Ok(Self { own: own.collect(), taken })
    }

    /// `NAME.bloom`, or if that is taken `NAME~2.bloom` and so on.
    pub(crate) fn of(&mut self, filter: &str) -> String {
        if let Some(file) = self.own.get(filter) {
            return file.clone();
        }
        let is_plain = |it: char| it.is_ascii_alphanumeric() || "-.".contains(it);
        let stem = filter.replace(|it| !is_plain(it), "_");
        let (mut file, mut nth) = (format!("{stem}{EXPORT_SUFFIX}"), 1);
        while !self.taken.insert(file.to_lowercase()) {
            nth += 1;
            file = format!("{stem}~{nth}{EXPORT_SUFFIX}");
        }
        file
    }
}
