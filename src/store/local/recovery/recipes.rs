//! The catalog at the end of the log: the manifest's recipes, with the control records applied.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;

use super::survey::Survey;
use crate::store::local::folder::{Folder, SnapshotName};
use crate::store::local::manifest::{Base, OPEN_END, Recipe};
use crate::store::log::Position;
use crate::store::record::{FilterId, Record, Version};

/// A recipe for every name that stands for a filter, or may do so. They are in the order of their names.
pub(super) fn resolve(folder: &Folder, survey: &Survey) -> Vec<Recipe> {
    let mut catalog = Catalog { checkpoint: survey.manifest.checkpoint, ..Catalog::default() };
    survey.manifest.recipes.iter().for_each(|recipe| catalog.set(recipe.clone()));
    survey.controls.iter().for_each(|(range, record)| catalog.apply(range, record));

    // A filter's first snapshot is written before its first record. One that no record tells of is
    // left from a call that failed, unless the record may have been in a gap.
    let checkpoint = catalog.checkpoint;
    let blind = survey.gaps.iter().any(|gap| gap.only.is_none() && gap.range.end > checkpoint);
    for name in survey.snapshots.iter().rev().filter(|name| blind && name.position >= checkpoint) {
        if !catalog.recipes.contains_key(&name.filter) && !catalog.ended.contains(&name.version.id)
        {
            let spec = folder.open_snapshot(name, None).ok().map(|snapshot| snapshot.header.spec);
            catalog.set(Recipe { base: Base::Lost, ..Recipe::from_snapshot(name.clone(), spec) });
        }
    }
    catalog.recipes.into_values().collect()
}

#[derive(Default)]
struct Catalog {
    checkpoint: Position,
    recipes: BTreeMap<Arc<str>, Recipe>,
    names: HashMap<FilterId, Arc<str>>,
    /// Filters that the log shows to have been dropped or replaced.
    ended: HashSet<FilterId>,
}

impl Catalog {
    fn set(&mut self, recipe: Recipe) {
        let id = recipe.version.id;
        self.names.insert(id, Arc::clone(&recipe.name));
        if let Some(old) =
            self.recipes.insert(Arc::clone(&recipe.name), recipe).filter(|old| old.version.id != id)
        {
            self.names.remove(&old.version.id);
            self.ended.insert(old.version.id);
        }
    }

    /// The recipe that a record applies to: the same filter, and not yet past that record. Its
    /// epoch is behind the record's only where a gap has swallowed another.
    fn target(&mut self, replaces: Version, range: &Range<Position>) -> Option<&mut Recipe> {
        let recipe = self.recipes.get_mut(self.names.get(&replaces.id)?)?;
        (recipe.needs(range, self.checkpoint) && recipe.version.epoch <= replaces.epoch)
            .then_some(recipe)
    }

    fn apply(&mut self, range: &Range<Position>, record: &Record) {
        // A record past the end of a recipe's records shows that the filter was serving again.
        let end = |recipe: &Recipe| {
            if range.start < recipe.records.end { recipe.records.end } else { OPEN_END }
        };
        match record {
            Record::Insert(_) | Record::Jump { .. } => {}
            Record::Install { name, version, spec, snapshot } => {
                let old = self.recipes.get(name);
                if old
                    .map_or(range.start >= self.checkpoint, |old| old.needs(range, self.checkpoint))
                {
                    let records = *snapshot..old.map_or(OPEN_END, end);
                    let snapshot = SnapshotName {
                        filter: Arc::clone(name),
                        version: *version,
                        position: *snapshot,
                    };
                    self.set(Recipe {
                        records,
                        ..Recipe::from_snapshot(snapshot, Some(spec.clone()))
                    });
                }
            }
            Record::Update { replaces, spec } => {
                if let Some(recipe) =
                    self.target(*replaces, range).filter(|recipe| recipe.version == *replaces)
                {
                    (recipe.version, recipe.spec) = (replaces.next(), Some(spec.clone()));
                }
            }
            Record::Clear { replaces } => {
                if let Some(recipe) =
                    self.target(*replaces, range).filter(|recipe| recipe.base != Base::Lost)
                {
                    (recipe.version, recipe.base, recipe.records) =
                        (replaces.next(), Base::Empty, range.end..end(recipe));
                }
            }
            Record::Drop { replaces } => {
                self.ended.insert(replaces.id);
                if let Some(name) =
                    self.target(*replaces, range).map(|recipe| Arc::clone(&recipe.name))
                {
                    self.recipes.remove(&name);
                    self.names.remove(&replaces.id);
                }
            }
        }
    }
}
