//! Seeded histories of clock jumps, restarts and rebuilds from a source that trails.
//!
//! The model has the true time, which passes only while the store is down. A clock that is ahead at
//! a start looks just like a long stop, so the model counts it as one.

use fastrand::Rng;

use super::super::rebuilds::{lagging, rows};
use super::super::*;
use super::seeds;

const MINUTE: Millis = 60_000;
const STEPS: usize = 30;
const RETENTION: Duration = Duration::from_secs(6 * 3_600);
/// The model leaves out the time that the test itself takes, so it is lenient by this much.
const SLACK: Millis = 5 * MINUTE;

struct History {
    random: Rng,
    disk: SimulatedDisk,
    is_windowed: bool,
    time: Millis,
    /// How far the running store's two clocks are ahead of the test's.
    wall: Millis,
    steady: Millis,
    /// Each insert's keys and true time. A rebuild forgets those that are older than its lag.
    inserts: Vec<(Range<u64>, Millis)>,
    next_key: u64,
    steps: Vec<String>,
    replays: usize,
}

impl History {
    /// Returns how many rebuilds had to replay something, and did.
    fn run(seed: u64) -> Result<usize, String> {
        let mut history = Self {
            random: Rng::with_seed(seed),
            disk: SimulatedDisk::new(),
            is_windowed: !seed.is_multiple_of(3),
            time: 0,
            wall: 0,
            steady: 0,
            inserts: Vec::new(),
            next_key: 1,
            steps: Vec::new(),
            replays: 0,
        };
        let mut store = history.open();
        let window = strict(500).with_retention(RETENTION);
        let spec = match seed % 6 {
            0 | 3 => strict(500),
            1 | 4 => window.with_layout(Layout::Bloom),
            // With only a few tags, jumps use them all up.
            2 => window.with_layout(Layout::Slots),
            _ => window.with_layout(Layout::Slots).with_rotate_every(RETENTION / 24),
        };
        store.create("f", &spec).unwrap();
        for _ in 0..STEPS {
            store = history.step(store);
            history.check(&store)?;
        }
        Ok(history.replays)
    }

    fn open(&mut self) -> Store {
        let log_retention = Duration::from_secs([0, 3_600, 86_400, 86_400][self.random.usize(..4)]);
        let single_syncs = self.random.usize(..2);
        let options = DiskOptions {
            log_retention,
            log_file_bytes: 300,
            single_syncs,
            ..DiskOptions::default()
        };
        open_after(&self.disk, options, self.wall).unwrap()
    }

    fn minutes(&mut self, choices: &[Millis]) -> Millis {
        choices[self.random.usize(..choices.len())] * MINUTE
    }

    fn step(&mut self, store: Store) -> Store {
        match self.random.u8(..10) {
            0 | 1 => {
                self.wall += self.minutes(&[-3_000, -120, -20, 20, 120, 3_000]);
                self.steps.push(format!("jump to {}", self.wall / MINUTE));
                jump_to(&store, self.wall);
                store.maintain();
            }
            2 => {
                self.steps.push("checkpoint".into());
                store.checkpoint().unwrap();
            }
            3 | 4 => return self.restart(store),
            5 | 6 => self.rebuild(&store),
            _ => {
                let keys = self.next_key..self.next_key + 5;
                self.steps.push(format!("insert {keys:?}"));
                insert(&store, "f", keys.clone()).unwrap();
                self.next_key = keys.end;
                self.inserts.push((keys, self.time));
            }
        }
        store
    }

    fn restart(&mut self, store: Store) -> Store {
        let is_clean = self.random.bool();
        if is_clean {
            store.close().unwrap();
        }
        drop(store);
        let from = [self.wall, self.steady][self.random.usize(..2)];
        let start = from + self.minutes(&[-120, 0, 0, 1, 10, 45, 130]);
        self.time += (start - self.wall.max(self.steady)).max(0);
        (self.wall, self.steady) = (start, start);
        self.steps.push(format!("restart at {}, clean: {is_clean}", start / MINUTE));
        self.open()
    }

    /// The source has none of the inserts. A refusal is always a safe answer.
    fn rebuild(&mut self, store: &Store) {
        let lag = Duration::from_millis(self.minutes(&[15, 60, 200]) as u64);
        let options = RebuildOptions { force: true, ..lagging(lag) };
        let result = store.rebuild("f", &options, None, |loader| loader.load(&rows(0..1, None)));
        self.steps.push(format!("rebuild with a lag of {lag:?}: {}", result.is_ok()));
        match result {
            Ok(_) => {
                self.inserts.retain(|(_, time)| self.time - time + SLACK < millis(lag));
                self.replays += usize::from(!self.inserts.is_empty());
            }
            Err(error) => assert!(matches!(error, Error::RebuildRefused { .. }), "{error}"),
        }
    }

    fn check(&self, store: &Store) -> Result<(), String> {
        let is_live = |time| !self.is_windowed || self.time - time + SLACK < millis(RETENTION);
        let mut live = self.inserts.iter().filter(|(_, time)| is_live(*time));
        match live.find(|(keys, _)| found(store, "f", keys.clone()) < keys.clone().count()) {
            Some((keys, _)) => Err(format!("{keys:?} are absent after {:#?}", self.steps)),
            None => Ok(()),
        }
    }
}

#[test]
fn no_history_of_clocks_restarts_and_rebuilds_loses_a_key() {
    let run = |seed| History::run(seed).unwrap_or_else(|failure| panic!("seed {seed}: {failure}"));
    let replays: usize = seeds().map(run).sum();
    assert!(replays > seeds().count(), "only {replays} rebuilds replayed anything");
}
