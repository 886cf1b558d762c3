//! Log files that recovery no longer needs, kept for rebuilds to replay.
//!
//! They have a folder of their own, so a long retention does not slow a start. Their moves are
//! not synced: a file that a crash loses makes a replay refuse, never come up short.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use tracing::warn;

use super::LocalBackend;
use super::folder::{Folder, FolderLock, log_path, try_all};
use super::wal::format::stretches;
use super::wal::read_records;
use crate::filter::{Millis, Now, millis};
use crate::store::Error;
use crate::store::log::{Log, ReplayError, Span};
use crate::store::record::{Position, Record};

const KEPT: &str = "kept";

/// Every insert before `position` had arrived by `time`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Mark {
    pub(super) position: Position,
    pub(super) time: Millis,
}

impl Mark {
    pub(super) fn at(position: Position, now: Now) -> Self {
        Self { position, time: if position == 0 { 0 } else { now.latest() } }
    }
}

/// A kept file, known by the marks at its two ends.
struct KeptFile {
    start: Mark,
    end: Mark,
}

impl KeptFile {
    fn path(&self) -> String {
        let Self { start, end } = self;
        format!("{KEPT}/{:020}-{}-{}-{}.log", start.position, start.time, end.position, end.time)
    }

    fn parse(name: &str) -> Option<Self> {
        let numbers: Vec<_> = name.strip_suffix(".log")?.split('-').collect();
        let mark = |at: usize| {
            Some(Mark {
                position: numbers.get(at)?.parse().ok()?,
                time: numbers.get(at + 1)?.parse().ok()?,
            })
        };
        let kept = Self { start: mark(0)?, end: mark(2)? };
        (kept.path() == format!("{KEPT}/{name}")).then_some(kept)
    }
}

impl FolderLock {
    /// Whether a server has ever kept log for rebuilds in this folder.
    pub(crate) fn keeps_log(&self) -> bool {
        self.root.join(KEPT).is_dir()
    }
}

impl Folder {
    fn kept(&self) -> Result<Vec<KeptFile>, Error> {
        Ok(self.list(KEPT)?.iter().filter_map(|name| KeptFile::parse(name)).collect())
    }

    /// Repeats a write that fails on a full disk, for as long as there is kept log to remove.
    /// Losing that log can only make a rebuild refuse, whereas a full disk stops every change.
    pub(super) fn with_room<T>(
        &self,
        mut write: impl FnMut() -> Result<T, Error>,
    ) -> Result<T, Error> {
        // Twice as many files each time, so that a large write is not repeated often.
        let mut files = 1;
        loop {
            match write() {
                Err(Error::Disk { full: true, .. }) if self.remove_oldest_kept(files) => files *= 2,
                result => return result,
            }
        }
    }

    /// Returns whether it removed any.
    fn remove_oldest_kept(&self, most: usize) -> bool {
        let mut kept = self.kept().unwrap_or_default();
        kept.sort_unstable_by_key(|kept| kept.start.position);
        let files = kept.iter().take(most).filter(|kept| self.remove(&kept.path()).is_ok()).count();
        if files > 0 {
            warn!(files, "the disk is full, so the oldest kept log is removed before its time");
        }
        files > 0
    }
}

impl LocalBackend {
    /// Keeps or removes files that a checkpoint has made useless. `previous` is the mark of the
    /// checkpoint before.
    pub(super) fn retire_log(
        &self,
        files: impl Iterator<Item = Range<Position>>,
        previous: Mark,
        now: Now,
    ) -> Result<(), Error> {
        let (folder, retention) = (&self.folder, self.log_retention.load(Relaxed));
        let kept = folder.kept()?;
        let retire = |file: Range<Position>| {
            if retention == 0 {
                return folder.remove(&log_path(file.start));
            }
            let marks = kept.iter().map(|kept| kept.end).chain([previous, Mark::at(file.end, now)]);
            let times = marks.filter(|mark| mark.position >= file.start).map(|mark| mark.time);
            let start = Mark { position: file.start, time: times.min().unwrap_or(now.wall) };
            let path = folder.path(&KeptFile { start, end: Mark::at(file.end, now) }.path());
            folder.attempt("create", KEPT, |path| folder.disk.create_folder(path))?;
            folder.attempt("move", &log_path(file.start), |from| folder.disk.rename(from, &path))
        };
        try_all(files, retire)
    }

    /// Removes the files that have been kept for long enough. `last` is the last checkpoint's mark.
    pub(super) fn trim_kept_log(&self, last: Mark, now: Now) -> Result<(), Error> {
        let cutoff = self.earlier_jumps.ago(self.log_retention.load(Relaxed), now);
        let kept = self.folder.kept()?;
        // A file is old if any mark after it is: its own may be from a clock that was ahead.
        let marks = kept.iter().map(|kept| kept.end).chain([last, self.resumed]);
        let old = marks.filter(|mark| mark.time < cutoff).map(|mark| mark.position).max();
        let outdated = kept.iter().filter(|kept| Some(kept.end.position) <= old);
        try_all(outdated, |kept| self.folder.remove(&kept.path()))
    }

    /// The next checkpoint replaces a snapshot, and starts the time for which the log is kept.
    pub(in crate::store) fn files_are_rid_of(
        &self,
        logged: Millis,
        held: Millis,
    ) -> Option<Millis> {
        let kept_until = logged + self.log_retention.load(Relaxed);
        // A command that has opened the folder for itself will not be running by then.
        let every = self.options.snapshot_every.filter(|_| !self.options.skips_idle_checkpoint)?;
        Some(held.max(kept_until) + millis(every)).max(*self.set_aside_until.lock())
    }

    /// Visits every record that a span covers. Checkpoints wait meanwhile, so that no
    /// file moves.
    pub(in crate::store) fn replay(
        &self,
        span @ Span { id, first, .. }: Span,
        mut check_live: impl FnMut() -> Result<(), Error>,
        mut visit: impl FnMut(Record, Position) -> Result<(), Error>,
    ) -> Result<(), ReplayError> {
        let last = self.last.lock();
        let (end, kept, log) = (self.wal.sync()?, self.folder.kept()?, self.wal.id());
        let marks =
            kept.iter().flat_map(|kept| [kept.start, kept.end]).chain([last.mark, self.resumed]);
        let live = self.folder.log_files()?.into_iter().map(|start| (start, log_path(start)));
        let files: BTreeMap<_, _> =
            kept.iter().map(|kept| (kept.start.position, kept.path())).chain(live).collect();
        // A mark before the oldest file points at log that was removed, so no replay starts there.
        let oldest = files.keys().next().map_or(0, |&start| start.min(last.mark.position));
        let marks = marks.filter(|mark| (oldest..=end).contains(&mark.position));
        let early = marks.clone().filter(|mark| mark.time < first).map(|mark| mark.position);
        let Some(mut reached) = early.max() else {
            let earliest = marks.map(|mark| mark.time).min().unwrap_or(last.mark.time);
            return Err(ReplayError::ReachesBackTo(earliest, "the server's --log-retention"));
        };

        let ends = files.range(..end).skip(1).map(|(&start, _)| start).chain([end]);
        for ((&start, path), until) in files.range(..end).zip(ends) {
            if !(start..until).contains(&reached) {
                continue;
            }
            check_live()?;
            let damaged = || {
                let file = self.folder.path(path);
                ReplayError::Damaged(format!("it is damaged in or after {}", file.display()))
            };
            let bytes = match read_records(&self.folder, path, log, start, Some(until))? {
                Ok((bytes, _)) if bytes.len() as u64 == until - start => bytes,
                _ => return Err(damaged()),
            };
            for stretch in stretches(&bytes, log, start) {
                match stretch.record {
                    Ok(record) if span.covers(&record, stretch.range.start) => {
                        visit(record, stretch.range.start)?
                    }
                    Err(only) if only.is_none_or(|only| only == id) => return Err(damaged()),
                    _ => {}
                }
            }
            reached = until;
        }
        if reached == end { Ok(()) } else { Err(ReplayError::Damaged("a file is missing".into())) }
    }
}
