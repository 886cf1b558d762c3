//! The second pass: applying logged inserts to the loaded filters.

use std::collections::{HashMap, HashSet};

use super::survey::Survey;
use super::{Outcome, out_of_memory};
use crate::filter::{Filter, Now};
use crate::store::Error;
use crate::store::local::folder::{Folder, log_path};
use crate::store::local::wal::format::{Stretch, stretches};
use crate::store::local::wal::read_records;
use crate::store::record::{FilterId, Record};

/// Replays at one fixed `now`, so that inserts which have expired since are passed over.
pub(super) fn inserts(
    folder: &Folder,
    survey: &Survey,
    outcomes: &mut [Outcome],
    now: Now,
) -> Result<(), Error> {
    let mut by_id: HashMap<FilterId, _> =
        outcomes.iter_mut().map(|outcome| (outcome.recipe.version.id, outcome)).collect();
    let checkpoint = survey.manifest.checkpoint;
    let known_gaps: HashSet<_> = survey.gaps.iter().map(|gap| gap.range.start).collect();
    for file in &survey.files {
        if !by_id
            .values()
            .any(|outcome| outcome.filter.is_ok() && outcome.recipe.needs(file, checkpoint))
        {
            continue;
        }
        // The first pass judged which filters are whole. A disk that now says otherwise cannot be trusted.
        let changed = || Error::Disk {
            full: false,
            message: format!(
                "{} changed while it was being read",
                folder.path(&log_path(file.start)).display()
            ),
        };
        let bytes = match read_records(
            folder,
            &log_path(file.start),
            survey.log,
            file.start,
            Some(file.end),
        )? {
            Ok((bytes, _)) if bytes.len() as u64 == file.end - file.start => bytes,
            _ => return Err(changed()),
        };
        for Stretch { range, record, .. } in stretches(&bytes, survey.log, file.start) {
            let insert = match record {
                Ok(Record::Insert(insert)) => insert,
                Err(_) if !known_gaps.contains(&range.start) => {
                    return Err(changed());
                }
                _ => continue,
            };
            let Some(outcome) = by_id
                .get_mut(&insert.id)
                .filter(|outcome| outcome.recipe.needs(&range, checkpoint))
            else {
                continue;
            };
            outcome.changed = true;
            let apply = |filter: &Filter| {
                filter.note_replayed(insert.event_time, now);
                insert.apply_to(filter, now)
            };
            if let Ok(Err(error)) = outcome.filter.as_ref().map(apply) {
                outcome.filter = Err(out_of_memory(&error));
            }
        }
    }
    Ok(())
}
