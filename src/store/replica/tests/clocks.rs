//! Replicas whose clocks are wrong.

use super::*;
use crate::store::ProblemKind;
use crate::store::tests::{create_with, jump_to, strict};

const DAY: Millis = 86_400_000;

struct TestLog {
    mock: Mock,
    snapshot_store: Arc<MemorySnapshots>,
}

impl TestLog {
    /// Its first replica has put the keys 0..10 in a snapshot, and 10..20 in the log.
    fn new() -> (Self, Running) {
        let partition = Self { mock: mock(), snapshot_store: Arc::default() };
        let first = partition.join(0).unwrap();
        create_with(&first, "f", &strict(1_000).with_retention(Duration::from_secs(3_600)), 0..10);
        first.checkpoint().unwrap();
        insert(&first, "f", 10..20).unwrap();
        (partition, first)
    }

    fn join(&self, ahead: Millis) -> Result<Running, Error> {
        let snapshots = Some(Arc::clone(&self.snapshot_store) as _);
        let store = join(&self.mock, snapshots, MemoryBudget::unlimited(), Clock::later_by(ahead))?;
        store.set_announced(true);
        Ok(store)
    }
}

fn refusal(store: &Store) -> String {
    wait_until(|| store.check_current().is_err());
    store.check_current().unwrap_err().to_string()
}

#[test]
fn a_replica_that_starts_with_a_wrong_clock_is_refused_and_the_others_go_on() {
    let (partition, first) = TestLog::new();
    for (ahead, side) in [(2 * DAY, "ahead of"), (-2 * DAY, "behind")] {
        let refusal = partition.join(ahead).err().unwrap().to_string();
        assert!(refusal.contains(&format!("{side} that of the other servers")), "{refusal}");
    }
    first.check_current().unwrap();
    assert_eq!(found(&partition.join(0).unwrap(), "f", 0..30), 20);
}

#[test]
fn one_whose_clock_jumps_neither_answers_nor_takes_snapshots_until_it_is_corrected() {
    let (partition, _first) = TestLog::new();
    let second = partition.join(0).unwrap();
    jump_to(&second, 2 * DAY);
    assert!(refusal(&second).contains("ahead of that of the other servers"));
    assert!(second.checkpoint().is_err() && insert(&second, "f", 20..30).is_err());
    jump_to(&second, 0);
    wait_until(|| second.check_current().is_ok());
    assert_eq!(found(&second, "f", 0..30), 20);
}

#[test]
fn one_that_starts_alone_warns_and_neither_it_nor_its_snapshots_outlast_a_right_clock() {
    let (partition, first) = TestLog::new();
    drop(first);
    let wrong = partition.join(2 * DAY).unwrap();
    assert_eq!(wrong.problems()[0].0, ProblemKind::WindowExpiredAtStart);
    insert(&wrong, "f", 20..30).unwrap();
    for _ in 0..4 {
        wrong.checkpoint().unwrap();
    }
    assert_eq!(partition.snapshot_store.list().unwrap().len(), 2 * 4, "the last good one is kept");

    let right = partition.join(0).unwrap();
    assert_eq!(found(&right, "f", 0..40), 30);
    wait_until(|| refusal(&wrong).contains("Correct the clock, and restart it"));
    right.check_current().unwrap();
}
