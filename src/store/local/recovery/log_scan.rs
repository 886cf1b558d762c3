//! The first pass: what the manifest and the log hold, and what they ought to hold and do not.

use std::collections::HashMap;
use std::io;
use std::ops::Range;

use crate::filter::{MILLIS_MAX, Millis, ReadError, random_u64};
use crate::store::Error;
use crate::store::local::folder::{Folder, HEAD, LOG, MANIFEST, SnapshotName, log_path};
use crate::store::local::manifest::{
    Base, MANIFEST_BYTES_MAX, Manifest, OPEN_END, RecoveryPlan, overlap,
};
use crate::store::local::wal::format::{FileHeader, HEADER_BYTES, Head, Stretch, stretches};
use crate::store::local::wal::{Tail, read_records};
use crate::store::record::{FilterId, Position, Record};

/// When the log has lost an unknown length at its end, writing goes on this much further along.
/// That is more than any file holds, so every later start sees the gap too.
const LOST_END_SKIP: u64 = 1 << 40;

#[derive(Default)]
pub(super) struct LogScan {
    pub(super) log: u64,
    pub(super) manifest: Manifest,
    pub(super) snapshots: Vec<SnapshotName>,
    /// The part of the log that each file gives, in order.
    pub(super) files: Vec<Range<Position>>,
    /// Every record but the inserts, removals and amendments, in order.
    pub(super) controls: Vec<(Range<Position>, Record)>,
    /// Where each filter's last insert, removal or amendment ends.
    pub(super) last_inserts: HashMap<FilterId, Position>,
    pub(super) gaps: Vec<Gap>,
    pub(super) damage: Vec<Damage>,
    pub(super) tail: Tail,
    pub(super) torn_bytes: u64,
    pub(super) end_lost: bool,
    /// The position and the time of the last insert or snapshot that has been read.
    pub(super) last_written: Option<(Position, Millis)>,
    /// How far the log is known to have been synced. Only what lies beyond can be a torn write.
    synced: Position,
    manifest_problem: Option<String>,
}

/// A part of the log that cannot be read. It does harm only if a plan needs it.
pub(super) struct Gap {
    pub(super) range: Range<Position>,
    /// The one filter that it can touch, where that is known.
    pub(super) only: Option<FilterId>,
    pub(super) problem: String,
}

/// A file that is not as it was written.
pub(super) struct Damage {
    pub(super) path: String,
    pub(super) problem: String,
}

impl Damage {
    /// A file from a later release is not damage. It is an error, so that the folder is left alone.
    pub(super) fn of(folder: &Folder, path: String, error: &ReadError) -> Result<Self, Error> {
        let file = folder.path(&path);
        let problem = match error {
            ReadError::NewerVersion { .. } => {
                return Err(Error::NewerFormat(format!("{} {error}", file.display())));
            }
            ReadError::Io(error) if error.kind() == io::ErrorKind::NotFound => "is missing".into(),
            other => other.to_string(),
        };
        Ok(Self { path, problem: format!("{} {problem}", file.display()) })
    }
}

impl LogScan {
    pub(super) fn of(folder: &Folder) -> Result<Self, Error> {
        let mut scan = Self { snapshots: folder.snapshots()?, ..Self::default() };
        let manifest = scan.read_manifest(folder)?;
        let head = scan.read_head(folder)?;
        let starts = folder.log_files()?;
        let mut headers = Vec::new();
        for &start in &starts {
            let bytes = folder.read(&log_path(start), HEADER_BYTES)?.unwrap_or_default().0;
            headers.push(FileHeader::decode(&bytes));
        }

        let known = manifest.as_ref().map(|manifest| manifest.log).or(head.map(|head| head.log));
        scan.log = known
            .or_else(|| headers.iter().flatten().map(|header| header.log).next())
            .unwrap_or_else(random_u64);
        let fresh = known.is_none()
            && starts.is_empty()
            && scan.snapshots.is_empty()
            && scan.manifest_problem.is_none();
        if fresh {
            return Ok(scan);
        }
        // Without a manifest, log files before the first are not missed: the manifest is to blame.
        let earliest = starts.first().copied().filter(|_| manifest.is_none()).unwrap_or(0);
        scan.manifest = manifest.unwrap_or_default();
        let head = head.filter(|head| head.log == scan.log);
        // A snapshot's position was synced before the snapshot was written.
        let saved = scan.snapshots.iter().map(|name| name.position);
        let needed = scan.manifest.plans.iter().map(|plan| plan.records.start);
        scan.synced = saved
            .chain(needed)
            .chain(head.map(|head| head.synced))
            .fold(scan.manifest.checkpoint, u64::max);

        // A file that a header or the head names, but that is not there, still ends the one before.
        let own = headers.iter().flatten().filter(|header| header.log == scan.log);
        let named = own.map(|header| header.follows).chain(head.map(|head| head.newest));
        let mut boundaries: Vec<_> = named.chain(starts.iter().copied()).collect();
        boundaries.retain(|&start| start >= earliest);
        boundaries.sort_unstable();
        boundaries.dedup();
        scan.note_missing_start(folder, boundaries.first().copied());
        for (index, &start) in boundaries.iter().enumerate() {
            scan.read_file(folder, start, boundaries.get(index + 1).copied())?;
        }
        Ok(scan)
    }

    fn read_manifest(&mut self, folder: &Folder) -> Result<Option<Manifest>, Error> {
        let Some((bytes, _)) = folder.read(MANIFEST, MANIFEST_BYTES_MAX)? else {
            return Ok(None);
        };
        let (manifest, error) = match Manifest::decode(&bytes) {
            Ok((manifest, error)) => (Some(manifest), error),
            Err(error) => (None, Some(error)),
        };
        if let Some(error) = error {
            let mut damage = Damage::of(folder, MANIFEST.into(), &error)?;
            match manifest {
                Some(_) => damage.problem += " (in one of its two copies; the other is used)",
                None => self.manifest_problem = Some(damage.problem.clone()),
            }
            self.damage.push(damage);
        }
        Ok(manifest)
    }

    fn read_head(&mut self, folder: &Folder) -> Result<Option<Head>, Error> {
        let (bytes, _) = folder.read(HEAD, HEADER_BYTES)?.unwrap_or_default();
        let head = Head::decode(&bytes);
        if let Err(error) = &head
            && !bytes.is_empty()
        {
            let mut damage = Damage::of(folder, HEAD.into(), error)?;
            damage.problem += " (it holds no keys, and is written anew)";
            self.damage.push(damage);
        }
        Ok(head.ok())
    }

    /// The log before its first file has normally been let go by a checkpoint.
    fn note_missing_start(&mut self, folder: &Folder, first: Option<Position>) {
        let problem = match (&self.manifest_problem, self.manifest.checkpoint) {
            (Some(problem), _) => problem.clone(),
            (None, 0) if first.is_some() => {
                let [manifest, log] = [MANIFEST, &log_path(0)].map(|path| folder.path(path));
                format!("{} is missing, or else {}", manifest.display(), log.display())
            }
            _ => format!("a file in {} is missing", folder.path(LOG).display()),
        };
        if first != Some(0) {
            self.lose(0, first, problem);
        }
    }

    /// Reads the file that should start at `start` and reach to `next`, or be the newest.
    fn read_file(
        &mut self,
        folder: &Folder,
        start: Position,
        next: Option<Position>,
    ) -> Result<(), Error> {
        let path = log_path(start);
        let file = folder.path(&path).display().to_string();
        let (bytes, unreadable) = match read_records(folder, &path, self.log, start, next)? {
            Ok(contents) => contents,
            Err(error) => {
                let damage = Damage::of(folder, path, &error)?;
                let problem = damage.problem.clone();
                if !matches!(error, ReadError::Io(_)) {
                    self.damage.push(damage);
                }
                self.lose(start, next, problem);
                return Ok(());
            }
        };

        let mut end = start + bytes.len() as u64;
        let mut found: Vec<_> = stretches(&bytes, self.log, start).map(without_hashes).collect();
        let vouched = found.iter().map(|stretch| stretch.synced);
        self.synced = vouched.fold(self.synced.max(next.unwrap_or(start)), u64::max);
        let torn = found.iter().position(|it| it.record.is_err() && it.range.start >= self.synced);
        if let Some(first) = torn.filter(|_| next.is_none() && !unreadable) {
            self.torn_bytes = end - found[first].range.start;
            end -= self.torn_bytes;
            found.truncate(first);
        }
        self.files.push(start..end);

        let offset = |position| position - start + HEADER_BYTES as u64;
        let (mut resume, mut unsynced_version, mut problems) = (start, 1, Vec::new());
        for Stretch { range, record, .. } in found {
            if range.start < self.synced {
                resume = range.end;
            } else if let Ok(record) = &record {
                unsynced_version = record.format_version().max(unsynced_version);
            }
            match record {
                Ok(Record::Insert(insert)) => {
                    self.last_inserts.insert(insert.id, range.end);
                    self.note_written(range.start, insert.arrival);
                }
                Ok(Record::Remove(version, removal)) => {
                    self.last_inserts.insert(version.id, range.end);
                    self.note_written(range.start, removal.time);
                }
                Ok(Record::Amend(version, _)) => {
                    self.last_inserts.insert(version.id, range.end);
                }
                Ok(record) => self.controls.push((range, record)),
                Err(only) => {
                    let (from, to) = (offset(range.start), offset(range.end));
                    let problem = format!("{file} is damaged: bytes {from} to {to} are unreadable");
                    problems.extend(self.matters(&range).then(|| problem.clone()));
                    self.gaps.push(Gap { range, only, problem });
                }
            }
        }

        if end < next.unwrap_or(self.synced) || (unreadable && next.is_none()) {
            let at = offset(end);
            let problem = match unreadable {
                true => format!("{file} cannot be read from byte {at} on"),
                false => {
                    format!("{file} is cut short at byte {at}, or the file after it is missing")
                }
            };
            problems
                .extend(self.matters(&(end..next.unwrap_or(OPEN_END))).then(|| problem.clone()));
            self.lose(end, next, problem);
        } else if next.is_none() {
            // What is not known to be synced is written again, since the page cache may be all that has it.
            let before = self.files.iter().rev().nth(1).map(|file| file.start);
            let follows = if resume > start { Some(start) } else { before };
            let unsynced = bytes[(resume - start) as usize..(end - start) as usize].to_vec();
            self.tail = Tail { synced: resume, unsynced, unsynced_version, follows };
        }
        self.damage.extend(problems.into_iter().next().map(|problem| Damage { path, problem }));
        Ok(())
    }

    /// Whether recovery may need a part of the log. Before the checkpoint, files are normally
    /// missing, and the file before such a hole may end in a write that was abandoned.
    fn matters(&self, range: &Range<Position>) -> bool {
        range.end > self.manifest.checkpoint
            || self.manifest.plans.iter().any(|plan| overlap(range, &plan.records))
    }

    /// Notes a gap, which takes the rest of the log if there is no `until`.
    fn lose(&mut self, from: Position, until: Option<Position>, mut problem: String) {
        let resume = until.unwrap_or(self.synced.max(from) + LOST_END_SKIP);
        if until.is_none() {
            problem += " (the end of the log is lost with it, for good once anything is changed or snapshotted)";
            self.tail = Tail { synced: resume, ..Tail::default() };
            self.end_lost = true;
        }
        self.gaps.push(Gap { range: from..resume, only: None, problem });
    }

    pub(super) fn note_written(&mut self, position: Position, time: Millis) {
        self.last_written = self.last_written.max(Some((position, time.clamp(0, MILLIS_MAX))));
    }

    /// The wall clock's forward jumps that the snapshots may not know of.
    pub(super) fn jumped_forward(&self) -> Millis {
        let jumps = self.controls.iter().filter_map(|(range, record)| match record {
            Record::Jump { forward } if range.start >= self.manifest.checkpoint => Some(forward),
            _ => None,
        });
        jumps.fold(0, |sum, forward| MILLIS_MAX.min(sum + forward))
    }

    fn gaps_touching(&self, plan: &RecoveryPlan) -> impl Iterator<Item = &Gap> {
        self.gaps.iter().filter(move |gap| {
            gap.only.is_none_or(|id| id == plan.version.id)
                && plan.needs(&gap.range, self.manifest.checkpoint)
        })
    }

    /// Why a plan cannot give its filter's keys, whatever state its snapshot is in.
    pub(super) fn why_lost(&self, plan: &RecoveryPlan) -> Option<String> {
        let gap = self.gaps_touching(plan).next().map(|gap| &gap.problem[..]);
        let lost = (plan.base == Base::Lost)
            .then_some("the manifest or the log file that told of this filter was lost");
        gap.or(lost).map(|problem| with_advice(problem, &plan.name))
    }

    /// Notes that a snapshot is unreadable, and returns the reason for its filter.
    pub(super) fn note_bad_snapshot(
        &mut self,
        folder: &Folder,
        name: &SnapshotName,
        error: &ReadError,
    ) -> Result<String, Error> {
        let damage = Damage::of(folder, name.path(), error)?;
        let reason = with_advice(&damage.problem, &name.filter);
        self.damage.push(damage);
        Ok(reason)
    }

    /// Ends the records of a filter that is now unavailable, so that the log is kept that far and
    /// no further.
    pub(super) fn hold_records(&self, plan: &mut RecoveryPlan) {
        let since = plan.records.end.max(self.manifest.checkpoint);
        let served_since = self.last_inserts.get(&plan.version.id).is_some_and(|&end| end > since)
            || self.gaps_touching(plan).any(|gap| gap.range.end > since);
        if !plan.is_held() || served_since {
            plan.records.end = self.tail.end();
        }
    }
}

/// A reason for a filter to be unavailable, with the ways out.
fn with_advice(problem: &str, name: &str) -> String {
    format!(
        "{problem}. Stop the server and put a good copy of that file back; or replace the filter with \
         `bloomgate rebuild {name} FILE...` or `bloomgate restore {name} FILE --replace`; or give up \
         its keys with `bloomgate clear {name}` or `bloomgate drop {name}`"
    )
}

fn without_hashes(mut stretch: Stretch) -> Stretch {
    if let Ok(Record::Insert(insert)) = &mut stretch.record {
        insert.keys.hashes = Vec::new();
    }
    stretch
}
