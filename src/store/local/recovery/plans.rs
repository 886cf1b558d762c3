//! Which filters there are at the end of the log, and which files each needs. The control records
//! are applied to the manifest's plans, not to filters, so that no bits are loaded in vain.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;

use super::log_scan::LogScan;
use crate::store::local::folder::{Folder, SnapshotName};
use crate::store::local::manifest::{Base, OPEN_END, RecoveryPlan};
use crate::store::record::{FilterId, Position, Record, Rename, Version};

/// A plan for every name that stands for a filter, or may do so. They are in the order of their names.
pub(super) fn resolve(folder: &Folder, scan: &LogScan) -> Vec<RecoveryPlan> {
    let mut catalog = Catalog { checkpoint: scan.manifest.checkpoint, ..Catalog::default() };
    scan.manifest.plans.iter().for_each(|plan| catalog.set(plan.clone()));
    scan.controls.iter().for_each(|(range, record)| catalog.apply(range, record));

    // A filter's first snapshot is written before its first record. A snapshot that no record names
    // is left from a failed call, unless the log has a gap where that record may have been.
    let checkpoint = catalog.checkpoint;
    let has_gap = scan.gaps.iter().any(|gap| gap.only.is_none() && gap.range.end > checkpoint);
    for name in scan.snapshots.iter().rev().filter(|name| has_gap && name.position >= checkpoint) {
        if !catalog.plans.contains_key(&name.filter) && !catalog.ended.contains(&name.version.id) {
            let spec = folder.open_snapshot(name, None).ok().map(|snapshot| snapshot.header.spec);
            let plan = RecoveryPlan::from_snapshot(name.clone(), spec);
            catalog.set(RecoveryPlan { base: Base::Lost, ..plan });
        }
    }
    catalog.plans.into_values().collect()
}

#[derive(Default)]
struct Catalog {
    checkpoint: Position,
    plans: BTreeMap<Arc<str>, RecoveryPlan>,
    names: HashMap<FilterId, Arc<str>>,
    /// Filters that the log shows to have been dropped or replaced.
    ended: HashSet<FilterId>,
}

impl Catalog {
    fn set(&mut self, plan: RecoveryPlan) {
        let id = plan.version.id;
        self.names.insert(id, Arc::clone(&plan.name));
        let old = self.plans.insert(Arc::clone(&plan.name), plan);
        if let Some(old) = old.filter(|old| old.version.id != id) {
            self.names.remove(&old.version.id);
            self.ended.insert(old.version.id);
        }
    }

    /// The plan that a record applies to: the same filter, and not yet past that record. Its
    /// epoch is behind the record's only where a gap has swallowed another.
    fn target(&mut self, replaces: Version, range: &Range<Position>) -> Option<&mut RecoveryPlan> {
        let plan = self.plans.get_mut(self.names.get(&replaces.id)?)?;
        (plan.needs(range, self.checkpoint) && plan.version.epoch <= replaces.epoch).then_some(plan)
    }

    fn apply(&mut self, range: &Range<Position>, record: &Record) {
        // A record past the end of a plan's records shows that the filter was serving again.
        let end = |plan: &RecoveryPlan| {
            if range.start < plan.records.end { plan.records.end } else { OPEN_END }
        };
        match *record {
            Record::Insert(_) | Record::Remove(..) | Record::Amend(..) | Record::Jump { .. } => {}
            Record::Rename(Rename { replaces, ref name, version, ref spec, snapshot, .. }) => {
                let (name, spec) = (Arc::clone(name), spec.clone());
                self.apply(range, &Record::Install { name, version, spec, snapshot });
                self.apply(range, &Record::Drop { replaces });
            }
            Record::Install { ref name, version, ref spec, snapshot: position } => {
                let (old, checkpoint) = (self.plans.get(name), self.checkpoint);
                if old.map_or(range.start >= checkpoint, |old| old.needs(range, checkpoint)) {
                    let snapshot = SnapshotName { filter: Arc::clone(name), version, position };
                    let plan = RecoveryPlan::from_snapshot(snapshot, Some(spec.clone()));
                    self.set(RecoveryPlan { records: position..old.map_or(OPEN_END, end), ..plan });
                }
            }
            Record::Update { replaces, ref spec } => {
                if let Some(plan) = self.target(replaces, range).filter(|it| it.version == replaces)
                {
                    (plan.version, plan.spec) = (replaces.next(), Some(spec.clone()));
                }
            }
            Record::Clear { replaces, ref attributes } => {
                if let Some(plan) = self.target(replaces, range).filter(|it| it.base != Base::Lost)
                {
                    // A plan has no attributes, so the record that has them is replayed.
                    let start = if attributes.is_default() { range.end } else { range.start };
                    plan.records = start..end(plan);
                    (plan.version, plan.base) = (replaces.next(), Base::Empty);
                }
            }
            Record::Drop { replaces } => {
                self.ended.insert(replaces.id);
                if let Some(name) = self.target(replaces, range).map(|it| Arc::clone(&it.name)) {
                    self.plans.remove(&name);
                    self.names.remove(&replaces.id);
                }
            }
        }
    }
}
