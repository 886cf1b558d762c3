//! The files and folders that `--exclude` and `--where` leave out, which are then not read.

use std::path::Path;

use globset::GlobMatcher;

use crate::io::pattern;
use crate::source::collector::Collector;
use crate::source::columns::{Column, folder_value};
use crate::source::conditions::Condition;
use crate::source::options::Source;
use crate::source::warnings::Doubt;

pub(super) struct Selection<'a> {
    source: &'a Source,
    collector: &'a mut Collector,
    excludes: Vec<GlobMatcher>,
    /// The last that was left out, since the owner took this.
    pub(super) left_out: Option<String>,
}

impl<'a> Selection<'a> {
    pub(super) fn new(source: &'a Source, collector: &'a mut Collector) -> Result<Self, String> {
        let excludes = source.excludes.iter().map(|glob| pattern::compile(glob));
        Ok(Self {
            source,
            collector,
            excludes: excludes.collect::<Result<_, _>>()?,
            left_out: None,
        })
    }

    pub(super) fn takes_folder(&mut self, path: &Path) -> bool {
        self.takes(&format!("{}/", path.display()), false)
    }

    /// A glob may match the file's name, its whole path, or its path from any folder on.
    pub(super) fn takes_file(&mut self, path: &str) -> bool {
        let ends = || path.match_indices('/').map(|(at, _)| &path[at + 1..]).chain([path]);
        self.takes(path, self.excludes.iter().any(|glob| ends().any(|end| glob.is_match(end))))
    }

    fn takes(&mut self, path: &str, is_excluded: bool) -> bool {
        // The config file's own place says nothing about the rows.
        let typed = path.strip_prefix(&*self.source.folder.to_string_lossy()).unwrap_or(path);
        let rules_out = |condition: &Condition| {
            let Column::Name(name) = &condition.column else { return false };
            let value = folder_value(typed, name).filter(|value| !condition.allows(value));
            if value.as_ref().is_some_and(|value| condition.nearly_allows(value)) {
                self.collector.warnings.doubt(path, Doubt::NearMiss);
            }
            value.is_some()
        };
        let is_taken = !is_excluded && !self.source.conditions.iter().any(rules_out);
        if !is_taken {
            self.left_out = Some(path.into());
            self.collector.summary.paths_left_out += 1;
        }
        is_taken
    }
}
