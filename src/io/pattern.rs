//! Which files under a folder, or objects under a prefix, belong to an input.

use globset::{GlobBuilder, GlobMatcher};

use crate::limits::PATTERN_BYTES_MAX;

pub(crate) const WILDCARDS: [char; 4] = ['*', '?', '[', '{'];

/// A test of paths relative to where the listing starts. The default takes all that is not hidden.
#[derive(Default)]
pub(crate) struct Pattern {
    whole: Option<GlobMatcher>,
    /// What the first levels must match, so that other folders need not be entered.
    levels: Vec<GlobMatcher>,
    /// The levels that start with `.` or `_`, and so ask for names that are otherwise hidden.
    hidden: Vec<GlobMatcher>,
}

impl Pattern {
    /// Splits a glob into the folder where its listing starts and the pattern below it.
    pub(crate) fn split(path: &str) -> Result<Option<(&str, Self)>, String> {
        let Some(wildcard) = path.find(WILDCARDS) else { return Ok(None) };
        let (folder, glob) = path.split_at(path[..wildcard].rfind('/').map_or(0, |at| at + 1));
        let glob = glob.trim_end_matches('/');
        let whole = compile(glob)?;
        let levels = glob.split('/').take_while(|level| !level.contains("**"));
        let hidden = glob.split('/').filter(|level| {
            let choices = level.strip_prefix('{').map_or(1, |_| usize::MAX);
            level
                .trim_start_matches('{')
                .split(',')
                .take(choices)
                .any(|it| it.starts_with(['.', '_']))
        });
        let pattern = Self {
            whole: Some(whole),
            levels: levels.map_while(|level| compile(level).ok()).collect(),
            hidden: hidden.filter_map(|level| compile(level).ok()).collect(),
        };
        Ok(Some((folder, pattern)))
    }

    /// Whether this path, or anything below it, can match.
    pub(crate) fn may_lead_to_match(&self, path: &str) -> bool {
        let asked_for = |name| self.hidden.iter().any(|level| level.is_match(name));
        path.split('/').all(|name| !is_hidden(name) || asked_for(name))
            && path.split('/').zip(&self.levels).all(|(name, level)| level.is_match(name))
    }

    /// Whether the file matches, or a folder above it does.
    pub(crate) fn matches(&self, path: &str) -> bool {
        let mut paths = path.match_indices('/').map(|(at, _)| &path[..at]).chain([path]);
        self.may_lead_to_match(path)
            && self.whole.as_ref().is_none_or(|whole| paths.any(|path| whole.is_match(path)))
    }
}

/// Only `**` matches a slash.
pub(crate) fn compile(glob: &str) -> Result<GlobMatcher, String> {
    if glob.len() > PATTERN_BYTES_MAX {
        return Err(format!("a glob may have at most {PATTERN_BYTES_MAX} bytes"));
    }
    let built = GlobBuilder::new(glob).literal_separator(true).build();
    Ok(built.map_err(|error| format!("not a valid glob: {}", error.kind()))?.compile_matcher())
}

/// Hadoop's rule, which hides `_SUCCESS`, `_temporary` and `.crc` files but not a partition such as
/// `_day=1`. Hadoop's markers for folders in an object store are hidden too.
fn is_hidden(name: &str) -> bool {
    name.starts_with('.')
        || (name.starts_with('_') && !name.contains('='))
        || name.ends_with("_$folder$")
}
