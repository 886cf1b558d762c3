//! Checking a data folder offline, by the rules of recovery, without loading a filter.

use std::path::Path;
use std::sync::Arc;

use super::log_scan::LogScan;
use super::plans;
use crate::store::local::disk::SystemDisk;
use crate::store::local::folder::{Folder, LOG, MANIFEST, SNAPSHOTS};
use crate::store::local::manifest::Base;
use crate::store::{Error, FolderLock};

/// What a check of a data folder found.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Verification {
    /// Every filter, in the order of their names.
    pub filters: Vec<FilterCheck>,
    /// Each file that is not as it was written, whether or not a filter depends on it.
    pub damage: Vec<String>,
    /// The length of a torn, unsynced write at the end of the log. That is normal after a crash.
    pub torn_bytes: u64,
}

/// What a server would make of one filter, given the memory.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FilterCheck {
    /// Its name.
    pub name: String,
    /// Why it would be unavailable, and what to do; `None` if it is whole.
    pub unavailable: Option<String>,
}

impl Verification {
    /// Whether nothing is damaged or missing.
    pub fn is_sound(&self) -> bool {
        self.damage.is_empty() && self.filters.iter().all(|filter| filter.unavailable.is_none())
    }
}

pub(crate) fn verify(root: &Path) -> Result<Verification, Error> {
    let lock = FolderLock::for_reading(root)?;
    let folder = Folder { disk: Arc::new(SystemDisk), root: lock.root.clone() };
    if !folder.list("")?.iter().any(|name| [MANIFEST, LOG, SNAPSHOTS].contains(&&name[..])) {
        return Err(Error::NotADataFolder(folder.root));
    }
    folder.verify()
}

impl Folder {
    pub(in crate::store) fn verify(&self) -> Result<Verification, Error> {
        let mut scan = LogScan::of(self)?;
        let mut filters = Vec::new();
        for plan in plans::resolve(self, &scan) {
            let mut unavailable = scan.why_lost(&plan);
            if plan.base == Base::Snapshot {
                let name = plan.snapshot();
                if let Err(error) =
                    self.open_snapshot(&name, Some(scan.log)).and_then(|file| file.verify())
                {
                    unavailable.get_or_insert(scan.note_bad_snapshot(self, &name, &error)?);
                }
            }
            filters.push(FilterCheck { name: plan.name.to_string(), unavailable });
        }
        let damage = scan.damage.into_iter().map(|damage| damage.problem).collect();
        Ok(Verification { filters, damage, torn_bytes: scan.torn_bytes })
    }
}
