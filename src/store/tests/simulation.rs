//! Seeded histories of changes, disk errors, kills and power cuts, checked against a model.
//!
//! `BLOOMGATE_SIMULATION_SEEDS` sets how many are run.

mod clocks;
mod removals;

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::layers::layer;
use super::rebuilds::{forced, rows};
use super::*;
use crate::model::SetExpiry;

const NAMES: [&str; 3] = ["a", "b", "c"];
const STEPS: usize = 60;

type World = BTreeMap<&'static str, Model>;

/// What one filter must be.
#[derive(Clone, Debug, Default)]
struct Model {
    keys: BTreeSet<u64>,
    in_layers: BTreeSet<u64>,
    /// Too late for any history to reach.
    expiry: Option<Millis>,
    /// Whether it has two shards. That setting stands for all updates, since `no_grow` would
    /// overfill filters and give false positives.
    is_sharded: bool,
    has_slots: bool,
}

fn is_sharded(named: &NamedFilter) -> bool {
    named.filter.spec().shards == Some(2)
}

#[derive(Clone, Debug)]
enum Change {
    Create(Spec),
    Insert(Range<u64>),
    ToggleShards,
    Clear,
    Drop,
    RestoreFrom(&'static str),
    Merge(MergeOp, &'static str),
    Rebuild(Range<u64>, Option<Layout>),
    RenameFrom(&'static str),
    SetExpiry(Option<Millis>),
    LoadLayer(Range<u64>),
}

impl Change {
    fn run(&self, store: &Store, name: &str) -> Result<(), Error> {
        match self {
            Self::Create(spec) => store.create(name, spec).map(drop),
            Self::Insert(keys) => insert(store, name, keys.clone()).map(drop),
            Self::ToggleShards => {
                let sharded = store.catalog.with(name, |named| is_sharded(named))?;
                let shards = Some(if sharded { 1 } else { 2 });
                store.update(name, Update { shards, ..Update::default() }).map(drop)
            }
            Self::Clear => store.clear(name).map(drop),
            Self::Drop => store.drop_filter(name),
            Self::RestoreFrom(source) => {
                store.restore(name, true, &exported(store, source)?[..]).map(drop)
            }
            Self::Merge(op, source) => store.merge(name, *op, &[source.to_string()]).map(drop),
            Self::Rebuild(keys, layout) => {
                let options = RebuildOptions { layout: *layout, ..forced() };
                let feed = |loader: &mut Loader<'_>| loader.load(&rows(keys.clone(), None));
                store.rebuild(name, &options, None, feed).map(drop)
            }
            Self::RenameFrom(source) => store.rename(source, name, None),
            &Self::SetExpiry(to) => {
                let (filter, scope, only_if) = (name.into(), Vec::new(), Default::default());
                store.set_expiry(&SetExpiry { filter, scope, to, only_if }).map(drop)
            }
            Self::LoadLayer(keys) => store.load_layers(name, &[layer("", keys.clone())]).map(drop),
        }
    }

    fn applied(&self, name: &'static str, world: &World) -> World {
        let mut after = world.clone();
        let model = after.entry(name).or_default();
        match self {
            Self::Drop => {}
            Self::Create(spec) => model.has_slots = spec.has_slots(),
            Self::Insert(new) => model.keys.extend(new.clone()),
            Self::ToggleShards => model.is_sharded = !model.is_sharded,
            Self::Clear => (model.keys, model.in_layers) = Default::default(),
            Self::RestoreFrom(source) | Self::RenameFrom(source) => *model = world[source].clone(),
            Self::SetExpiry(to) => model.expiry = *to,
            Self::LoadLayer(new) => model.in_layers.extend(new.clone()),
            Self::Merge(MergeOp::Union, source) => {
                model.keys.extend(&world[source].keys);
                model.in_layers.extend(&world[source].in_layers);
            }
            Self::Merge(_, source) => model.keys = &model.keys & &world[source].keys,
            Self::Rebuild(source, layout) => {
                model.keys = source.clone().collect();
                model.has_slots = layout.map_or(model.has_slots, |layout| layout == Layout::Slots);
            }
        }
        match self {
            Self::Drop => after.remove(name),
            Self::RenameFrom(source) => after.remove(source),
            _ => None,
        };
        after
    }
}

struct Simulation {
    random: Rng,
    disk: SimulatedDisk,
    options: DiskOptions,
    /// Whether the filters have a window, and so may have either layout.
    is_windowed: bool,
    /// What the running store must hold.
    world: World,
    /// What a restart may find instead: a change that failed on the disk may yet be there.
    alternatives: Vec<World>,
    /// Keys that may answer either way, since their insert failed.
    uncertain: BTreeSet<u64>,
    /// Keys acknowledged without a sync, which a power cut may take.
    unsynced: BTreeSet<u64>,
    next_key: u64,
}

impl Simulation {
    fn run(seed: u64, sync_left_out: Option<&str>) -> Result<SimulatedDisk, String> {
        let mut random = Rng::with_seed(seed);
        let options = DiskOptions {
            sync_interval: seed.is_multiple_of(3).then_some(HOUR),
            log_file_bytes: [200, 1000, 1 << 20][random.usize(0..3)],
            single_syncs: [0, 0, 1, 16][seed as usize / 2 % 4],
            ..DiskOptions::default()
        };
        let disk = SimulatedDisk::new();
        disk.leave_out_sync(sync_left_out);
        let (world, alternatives, uncertain, unsynced) = Default::default();
        let is_windowed = seed % 2 == 1;
        let mut simulation = Self {
            random,
            disk,
            options,
            is_windowed,
            world,
            alternatives,
            uncertain,
            unsynced,
            next_key: 0,
        };

        let mut store = simulation.restart(None)?;
        for _ in 0..STEPS {
            if simulation.random.u8(..5) == 0 {
                simulation.plan_fault();
            }
            simulation.step(&store)?;
            if simulation.disk.is_halted() || simulation.random.u8(..10) == 0 {
                store = simulation.restart(Some(store))?;
            } else if !simulation.matches(&store, &simulation.world) {
                return Err(format!("the running store differs from {:?}", simulation.world));
            }
        }
        simulation.restart(Some(store))?;
        Ok(simulation.disk)
    }

    fn plan_fault(&mut self) {
        let error =
            [None, Some(ErrorKind::StorageFull), Some(ErrorKind::Other)][self.random.usize(0..3)];
        let reach = [4, 12, 40][self.random.usize(0..3)];
        let (after, count) = (self.random.u32(..reach), self.random.u32(1..4));
        self.disk.set_fault(Some(Fault { after, count, error }));
    }

    fn step(&mut self, store: &Store) -> Result<(), String> {
        let (name, change) = self.choose();
        let (disk, run) = (self.disk.clone(), || change.run(store, name));
        match (&change, self.random.u8(..6)) {
            (Change::Merge(..) | Change::Rebuild(..), ..3) => {
                // The result has been worked out, and is being saved, when the insert comes.
                let (before, racing) = (self.world.clone(), Change::Insert(self.fresh_keys()));
                let (merged, inserted) =
                    interleave(&disk, "snapshots", run, || racing.run(store, name));
                let acknowledged = inserted.is_ok();
                self.record(name, &racing, inserted)?;
                self.settle(merged, |_| {
                    let world = change.applied(name, &before);
                    if acknowledged { racing.applied(name, &world) } else { world }
                })
            }
            (_, 0) => {
                let (_, result) = interleave(&disk, "snapshots", || store.checkpoint(), run);
                self.record(name, &change, result)
            }
            _ => self.record(name, &change, run()),
        }
    }

    fn choose(&mut self) -> (&'static str, Change) {
        let [name, other] = [(); 2].map(|()| NAMES[self.random.usize(0..NAMES.len())]);
        let layout = self.random.choice([Layout::Bloom, Layout::Slots, Layout::Slots]);
        let layout = layout.filter(|_| self.is_windowed);
        let change = match self.random.u8(..20) {
            7 | 8 if self.world.contains_key(other) && other != name => Change::RenameFrom(other),
            0 if self.world.contains_key(other) => Change::RestoreFrom(other),
            _ if !self.world.contains_key(name) => {
                Change::Create(layout.map_or(strict(40), |layout| windowed(40, layout)))
            }
            1 => Change::Clear,
            2 => Change::Drop,
            3 => Change::ToggleShards,
            4 if self.world.contains_key(other) => Change::Merge(MergeOp::Union, other),
            5 if self.world.contains_key(other) => Change::Merge(MergeOp::Intersection, other),
            6 => Change::Rebuild(self.fresh_keys(), layout.filter(|_| self.random.bool())),
            // Never the one that it has: that would write nothing, and so settle no failed change.
            9 if self.world[name].expiry.is_some() && self.random.bool() => Change::SetExpiry(None),
            9 => Change::SetExpiry(Some(self.random.i64(1 << 50..1 << 51))),
            10 => Change::LoadLayer(self.fresh_keys()),
            _ => Change::Insert(self.fresh_keys()),
        };
        (name, change)
    }

    fn fresh_keys(&mut self) -> Range<u64> {
        let start = self.next_key;
        self.next_key += self.random.u64(1..20);
        start..self.next_key
    }

    fn record(
        &mut self,
        name: &'static str,
        change: &Change,
        result: Result<(), Error>,
    ) -> Result<(), String> {
        let Change::Insert(keys) = change else {
            return self.settle(result, |world| change.applied(name, world));
        };
        let mut unsynced = std::mem::take(&mut self.unsynced);
        match result {
            Ok(()) => {
                unsynced.extend(keys.clone().filter(|_| self.options.sync_interval.is_some()))
            }
            Err(_) => self.uncertain.extend(keys.clone()),
        }
        let settled = self.settle(result, |world| change.applied(name, world));
        self.unsynced = unsynced;
        settled
    }

    fn settle(
        &mut self,
        result: Result<(), Error>,
        applied: impl FnOnce(&World) -> World,
    ) -> Result<(), String> {
        match result {
            Ok(()) => {
                (self.world, self.alternatives, self.unsynced) =
                    (applied(&self.world), Vec::new(), BTreeSet::new())
            }
            Err(Error::Disk { .. }) => self.alternatives.push(applied(&self.world)),
            Err(Error::Unmergeable { .. }) => {}
            Err(error) => return Err(error.to_string()),
        }
        Ok(())
    }

    /// Ends the store in one of three ways, and opens the folder until that works.
    fn restart(&mut self, store: Option<Store>) -> Result<Store, String> {
        if let Some(store) = store {
            if self.random.u8(..5) == 0 {
                let _ = store.close();
            }
            self.disk.halt();
        }
        let store = loop {
            if self.random.u8(..3) > 0 {
                self.disk.lose_unsynced(&mut self.random);
                self.uncertain.append(&mut self.unsynced);
            }
            self.disk.revive();
            if self.random.u8(..4) == 0 {
                self.plan_fault();
            }
            match try_open(&self.disk, self.options.clone()) {
                Ok(store) => break store,
                Err(Error::Disk { .. }) => {}
                Err(error) => return Err(error.to_string()),
            }
        };

        self.alternatives.insert(0, self.world.clone());
        let found = self.alternatives.iter().find(|world| self.matches(&store, world));
        self.world = found
            .ok_or_else(|| format!("the recovered store is none of {:?}", self.alternatives))?
            .clone();
        self.check_nothing_looks_damaged()?;
        self.check_loss_of_newest_log_is_noticed()?;
        Ok(store)
    }

    fn matches(&self, store: &Store, world: &World) -> bool {
        NAMES.iter().all(|name| match (store.catalog.get(name), world.get(name)) {
            (
                Ok(named),
                Some(Model { keys, in_layers, expiry, is_sharded: sharded, has_slots }),
            ) => {
                let mut certain = (0..self.next_key).filter(|key| !self.uncertain.contains(key));
                (is_sharded(&named), named.filter.spec().has_slots()) == (*sharded, *has_slots)
                    && named.filter.attributes().expires_at == *expiry
                    && certain.all(|key| {
                        named.filter.contains(key)
                            == (keys.contains(&key) || in_layers.contains(&key))
                    })
            }
            (Err(Error::NotFound(_)), None) => true,
            _ => false,
        })
    }

    fn check_nothing_looks_damaged(&self) -> Result<(), String> {
        let mut verification = folder(&self.disk).verify().map_err(|error| error.to_string())?;
        // The head can be torn the first time that it is written, and is then of no use anyway.
        verification.damage.retain(|problem| !problem.contains("log/head"));
        if verification.is_sound() { Ok(()) } else { Err(format!("{verification:?}")) }
    }

    fn check_loss_of_newest_log_is_noticed(&self) -> Result<(), String> {
        let mut files = self.disk.files();
        let Some(newest) = files.keys().rfind(|name| name.ends_with(".log")).cloned() else {
            return Ok(());
        };
        files.remove(&newest);
        let store = open(&SimulatedDisk::holding(&files));
        let refuses =
            |name: &&str| matches!(store.catalog.get(name), Err(Error::Unavailable { .. }));
        let harmless = self.alternatives.iter().any(|world| self.matches(&store, world))
            || !self.unsynced.is_empty();
        if harmless || self.world.keys().all(refuses) {
            Ok(())
        } else {
            Err(format!("the loss of {newest} went unnoticed"))
        }
    }
}

fn seeds() -> Range<u64> {
    0..std::env::var("BLOOMGATE_SIMULATION_SEEDS").map_or(300, |seeds| seeds.parse().unwrap())
}

#[test]
fn no_history_loses_an_acknowledged_change() {
    for seed in seeds() {
        if let Err(failure) = Simulation::run(seed, None) {
            panic!("seed {seed}: {failure}");
        }
    }
}

#[test]
fn leaving_out_any_one_sync_makes_some_history_fail() {
    let sites: BTreeSet<_> =
        (0..8).flat_map(|seed| Simulation::run(seed, None).unwrap().syncs_seen()).collect();
    assert_eq!(sites.len(), 11, "{sites:#?}");
    for site in sites {
        assert!(
            (0..1000).any(|seed| Simulation::run(seed, Some(&site)).is_err()),
            "no history needs the sync at {site}"
        );
    }
}
