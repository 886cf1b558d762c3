//! The second pass: applying logged inserts to the loaded filters.

use std::collections::{HashMap, HashSet};

use super::log_scan::LogScan;
use super::{Recovered, out_of_memory};
use crate::filter::Now;
use crate::store::Error;
use crate::store::local::folder::{Folder, log_path};
use crate::store::local::wal::format::{Stretch, stretches};
use crate::store::local::wal::read_records;
use crate::store::record::{FilterId, Record};

/// Replays at one fixed `now`, so that inserts which have expired since are passed over.
pub(super) fn inserts(
    folder: &Folder,
    scan: &LogScan,
    filters: &mut [Recovered],
    now: Now,
) -> Result<(), Error> {
    let mut by_id: HashMap<FilterId, _> =
        filters.iter_mut().map(|recovered| (recovered.plan.version.id, recovered)).collect();
    let checkpoint = scan.manifest.checkpoint;
    let known_gaps: HashSet<_> = scan.gaps.iter().map(|gap| gap.range.start).collect();
    for file in &scan.files {
        if !by_id.values().any(|it| it.filter.is_ok() && it.plan.needs(file, checkpoint)) {
            continue;
        }
        let path = log_path(file.start);
        // The first pass judged which filters are whole. A disk that now says otherwise cannot be trusted.
        let changed = || Error::Disk {
            full: false,
            message: format!("{} changed while it was being read", folder.path(&path).display()),
        };
        let bytes = match read_records(folder, &path, scan.log, file.start, Some(file.end))? {
            Ok((bytes, _)) if bytes.len() as u64 == file.end - file.start => bytes,
            _ => return Err(changed()),
        };
        for Stretch { range, record, .. } in stretches(&bytes, scan.log, file.start) {
            let insert = match record {
                Ok(Record::Insert(insert)) => insert,
                Err(_) if !known_gaps.contains(&range.start) => return Err(changed()),
                _ => continue,
            };
            let needing = by_id.get_mut(&insert.id).filter(|it| it.plan.needs(&range, checkpoint));
            if let Some(recovered) = needing
                && let Ok(filter) = &recovered.filter
            {
                recovered.changed = true;
                filter.note_replayed(insert.event_time, now);
                if let Err(error) = insert.apply_to(filter, now) {
                    recovered.filter = Err(out_of_memory(&error));
                }
            }
        }
    }
    Ok(())
}
