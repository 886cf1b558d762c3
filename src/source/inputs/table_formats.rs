//! Noticing that Parquet files belong to a table whose log says which of their rows still count.

use std::collections::HashSet;
use std::fs;

use super::file::{Input, Origin};
use crate::io::object_store::{self, Bucket};
use crate::io::show::long_excerpt;

/// Folders that are looked for in one source. In an object store, each takes a request.
const PROBES_MAX: usize = 24;
/// Names that are looked at in such a folder.
const NAMES_MAX: usize = 1_000;

/// A warning, if any of the inputs is in such a table.
pub(super) fn warning(inputs: &[Input]) -> Option<String> {
    let mut probed = HashSet::new();
    for input in inputs.iter().filter(|input| input.name().ends_with(".parquet")) {
        let (path, bucket) = match &input.origin {
            Origin::Local(path, _) => (std::path::absolute(path).ok()?.display().to_string(), None),
            Origin::Remote(object, _) => (object.path.to_string(), Some(&*object.bucket)),
            _ => continue,
        };
        for (format, folder, sign) in signs(&path) {
            if probed.len() == PROBES_MAX {
                return None;
            }
            if probed.insert(folder.clone()) && has(bucket, &folder, sign) {
                return Some(format!(
                    "{} is in {format} table, whose log is not read, so deleted rows count too: \
                     query the table with --exec, or with command in a config file",
                    long_excerpt(&input.name()),
                ));
            }
        }
    }
    None
}

/// The folders that a table with this Parquet file would have, each with a part of a name in it.
fn signs(path: &str) -> Vec<(&'static str, String, &'static str)> {
    let folders: Vec<_> = path.split_inclusive('/').filter(|name| name.ends_with('/')).collect();
    // Delta may put its files in folders of two random characters.
    let is_partition = |name: &&&str| name.contains('=') || name.len() == "ab/".len();
    let root = folders.len() - folders.iter().rev().take_while(is_partition).count();
    let beside = |depth: usize, name: &str| folders[..depth].concat() + name;
    let mut signs = vec![("a Delta", beside(root, "_delta_log/"), ".json")];
    // The table's own name may have two characters too.
    signs.extend(
        (root < folders.len() && !folders[root].contains('='))
            .then(|| ("a Delta", beside(root + 1, "_delta_log/"), ".json")),
    );
    let data = folders.iter().rposition(|&name| name == "data/");
    signs.extend(data.map(|depth| ("an Iceberg", beside(depth, "metadata/"), "metadata.json")));
    signs
}

/// A folder that cannot be listed has nothing: the user may be allowed to read only the data.
fn has(bucket: Option<&Bucket>, folder: &str, sign: &str) -> bool {
    let Some(bucket) = bucket else {
        let mut entries = fs::read_dir(folder).into_iter().flatten().flatten().take(NAMES_MAX);
        return entries.any(|entry| entry.file_name().to_string_lossy().contains(sign));
    };
    let (mut names, mut is_found) = (0, false);
    let _ = bucket.list(folder, false, |object| {
        is_found = object.location.filename().is_some_and(|name| name.contains(sign));
        names += 1;
        if is_found || names == NAMES_MAX { Err(None::<object_store::Error>) } else { Ok(()) }
    });
    is_found
}
