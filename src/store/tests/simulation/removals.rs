//! Seeded histories of inserts, removals and rebuilds, with disk errors and power cuts.

use std::time::SystemTime;

use super::*;
use crate::filter::Target;
use crate::model::Rows;
use crate::store::tests::removals::call;

const SCOPES: [&str; 3] = ["", "u", "v"];
const ITEMS: usize = 6;

/// What is known of one key. Times are seconds on the history's own clock.
#[derive(Clone, Copy, Debug, Default)]
struct Key {
    /// `None` if a failed call may have changed it.
    is_present: Option<bool>,
    /// Its cut-off or its scope's is at least the first of these, and at most the second.
    cut_off: (u64, u64),
    /// Whether a replay of the log brings it.
    is_logged: Option<bool>,
    /// Whether an insert of it may be in the log at all.
    was_inserted: bool,
}

impl Key {
    /// Whether an event gets past the cut-off.
    fn admits(self, time: Option<u64>) -> Option<bool> {
        match time {
            Some(time) if time <= self.cut_off.0 => Some(false),
            Some(time) if time <= self.cut_off.1 => None,
            _ => Some(true),
        }
    }
}

fn either(one: Option<bool>, other: Option<bool>) -> Option<bool> {
    if one == Some(true) || other == Some(true) { Some(true) } else { one.and(other) }
}

/// A key's place in the model, and its event time.
type Event = (usize, Option<u64>);

struct History {
    random: Rng,
    disk: SimulatedDisk,
    epoch: SystemTime,
    time: u64,
    keys: Vec<Key>,
}

impl History {
    fn open(&self) -> Store {
        let options =
            DiskOptions { log_retention: HOUR, log_file_bytes: 500, ..Default::default() };
        try_open(&self.disk, options).unwrap()
    }

    fn events(&mut self, most: usize, is_timed: bool) -> Vec<Event> {
        let (random, now) = (&mut self.random, self.time);
        let count = random.usize(1..=most);
        let event = |_| {
            let time = (is_timed || random.bool()).then(|| now - random.u64(..now.min(12)));
            (random.usize(..SCOPES.len() * ITEMS), time)
        };
        (0..count).map(event).collect()
    }

    fn rows(&self, events: &[Event]) -> Rows {
        let mut rows = Rows::default();
        for &(key, time) in events {
            let time = time.map(|time| self.epoch + Duration::from_secs(time));
            rows.push(SCOPES[key / ITEMS], (key % ITEMS).to_string(), time);
        }
        rows
    }

    fn insert(&mut self, store: &Store) {
        let events = self.events(5, false);
        let is_done = block_on(store.insert_rows("f", self.rows(&events))).is_ok();
        for (key, time) in events {
            let key = &mut self.keys[key];
            let is_added = key.admits(time).filter(|&admits| is_done || !admits);
            key.is_present = either(key.is_present, is_added);
            key.is_logged = either(key.is_logged, is_added);
            key.was_inserted = true;
        }
    }

    /// `other` is a second model that the call applies to.
    fn remove(&mut self, store: &Store, other: &mut [Key]) {
        let (mut events, cut_off) =
            (self.events(3, true), self.time - self.random.u64(..self.time.min(4)));
        let is_forget = self.random.u8(..3) == 0;
        if is_forget {
            let first = self.random.usize(1..SCOPES.len()) * ITEMS;
            events = (first..first + ITEMS).map(|key| (key, None)).collect();
        }
        let target = if is_forget { Target::Scopes } else { Target::Keys };
        let time = Some(self.epoch + Duration::from_secs(cut_off));
        let is_done = store.remove(&call(target, self.rows(&events), time)).is_ok();
        let is_named = |(nth, _): &(usize, _)| events.iter().any(|(key, _)| key == nth);
        let keys = self.keys.iter_mut().enumerate().chain(other.iter_mut().enumerate());
        for (_, Key { is_present, cut_off: (least, most), is_logged, was_inserted }) in
            keys.filter(is_named)
        {
            *most = cut_off.max(*most);
            if is_done {
                (*is_present, *least) = (Some(false), cut_off.max(*least));
                (*is_logged, *was_inserted) = (Some(false), *was_inserted && !is_forget);
            } else {
                (*is_present, *is_logged) =
                    (is_present.filter(|it| !it), is_logged.filter(|it| !it));
            }
        }
    }

    fn rebuild(&mut self, store: &Store) {
        let (source, has_lag) = (self.events(12, true), self.random.bool());
        let source_lag = if has_lag { HOUR / 2 } else { Duration::ZERO };
        let layout = self.random.choice([Layout::Bloom, Layout::Slots]);
        let (rows, mut rebuilt) = (self.rows(&source), self.keys.clone());
        for (nth, key) in rebuilt.iter_mut().enumerate() {
            let times = source.iter().filter(|&&(key, _)| key == nth);
            let in_source =
                times.map(|&(_, time)| key.admits(time)).reduce(either).unwrap_or(Some(false));
            key.is_present = either(in_source, if has_lag { key.is_logged } else { Some(false) });
            // Once a removed key is back, a replay may take its older inserts too.
            if key.was_inserted && key.is_logged == Some(false) && in_source != Some(false) {
                key.is_logged = None;
            }
        }
        let feed = |loader: &mut Loader<'_>| {
            loader.load(&rows)?;
            if self.random.bool() {
                self.remove(store, &mut rebuilt);
            }
            Ok(())
        };
        let result =
            store.rebuild("f", &RebuildOptions { source_lag, layout, ..forced() }, None, feed);
        let agreed = |(old, new): (&Key, &Key)| Key {
            is_present: new
                .is_present
                .filter(|_| result.is_ok() || new.is_present == old.is_present),
            ..*new
        };
        self.keys = self.keys.iter().zip(&rebuilt).map(agreed).collect();
    }

    fn check(&self, store: &Store) -> Result<(), String> {
        let named = store.catalog.get("f").map_err(|error| error.to_string())?;
        for (nth, key) in self.keys.iter().enumerate() {
            let answer = named.filter.contains((SCOPES[nth / ITEMS], nth % ITEMS));
            if key.is_present.is_some_and(|expected| expected != answer) {
                return Err(format!("at {}, key {nth} answers {answer}: {key:?}", self.time));
            }
        }
        Ok(())
    }

    fn run(seed: u64) -> Result<(), String> {
        let absent = Key { is_present: Some(false), is_logged: Some(false), ..Key::default() };
        let (random, keys) = (Rng::with_seed(seed), vec![absent; SCOPES.len() * ITEMS]);
        let epoch = SystemTime::now() - HOUR;
        let mut history = Self { random, disk: SimulatedDisk::new(), epoch, time: 1, keys };
        let mut store = history.open();
        store.create("f", &windowed(40, Layout::Bloom)).unwrap();
        for time in 1..=STEPS as u64 {
            history.time = time;
            let (disk, random) = (history.disk.clone(), &mut history.random);
            if seed % 2 == 1 && random.u8(..8) == 0 {
                let error = [None, Some(ErrorKind::Other)][random.usize(..2)];
                disk.set_fault(Some(Fault { after: random.u32(..12), count: 1, error }));
            }
            let kind = random.u8(..10);
            let mut step = || match kind {
                0..5 => history.insert(&store),
                5..9 => history.remove(&store, &mut []),
                _ => history.rebuild(&store),
            };
            // A rebuild's replay would wait for the checkpoint.
            if time % 5 == 0 && kind < 9 {
                drop(interleave(&disk, "snapshots", || store.checkpoint(), step));
            } else {
                step();
            }
            if disk.is_halted() || history.random.u8(..6) == 0 {
                disk.halt();
                drop(store);
                disk.lose_unsynced(&mut history.random);
                disk.revive();
                store = history.open();
            }
            history.check(&store)?;
        }
        Ok(())
    }
}

#[test]
fn no_history_loses_a_key_or_brings_a_removed_one_back() {
    for seed in seeds() {
        if let Err(failure) = History::run(seed) {
            panic!("seed {seed}: {failure}");
        }
    }
}
