//! Tests of the store, most of them on a simulated disk.

mod checkpoints;
mod damage;
mod expired;
pub(super) mod expiries;
mod failures;
mod full_disk;
pub(super) mod layers;
mod layouts;
mod many_filters;
pub(super) mod rebuilds;
mod records;
pub(super) mod removals;
mod renames;
pub(super) mod scopes;
mod simulated_disk;
mod simulation;
mod source_lag;
mod versions;

use std::cell::Cell;
use std::io::ErrorKind;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use tokio::runtime::Runtime;

use super::local::folder::Folder;
use super::*;
use crate::filter::{Filter, Layout, MergeOp, Spec, millis};
use crate::model::{RebuildOptions, Update};
use simulated_disk::{Fault, SimulatedDisk, interleave};

const HOUR: Duration = Duration::from_secs(3_600);

thread_local! {
    static BEFORE_LOGGING: Cell<Option<Box<dyn FnOnce()>>> = const { Cell::new(None) };
}

/// Where an insert has set its bits and is not yet logged.
pub(super) fn before_logging() {
    BEFORE_LOGGING.take().into_iter().for_each(|action| action());
}

/// Starts `change` while this thread's next insert into "f" has set its bits and is not yet logged.
/// The insert goes on once `change` has ended, or waits for it. The result gives that of `change`.
fn overtaking_next_insert<T: Send + 'static, F: FnOnce() -> T + Send + 'static>(
    store: &Store,
    change: F,
) -> impl FnOnce() -> T + use<T, F> {
    let order = Arc::clone(&store.catalog.get("f").unwrap().order);
    let (started, thread) = std::sync::mpsc::channel();
    BEFORE_LOGGING.set(Some(Box::new(move || {
        let thread = std::thread::spawn(change);
        wait_until(|| thread.is_finished() || order.try_read().is_err());
        started.send(thread).unwrap();
    })));
    move || thread.try_recv().unwrap().join().unwrap()
}

/// Strict enough that no test meets a false positive.
pub(super) fn strict(capacity: u64) -> Spec {
    Spec::new(capacity).with_false_positive_rate(1e-9).with_seed(1)
}

/// The same with a window of seven generations, which no test sees the end of.
pub(super) fn windowed(capacity: u64, layout: Layout) -> Spec {
    strict(capacity).with_retention(6 * HOUR).with_rotate_every(HOUR).with_layout(layout)
}

pub(super) fn layout_of(store: &Store, name: &str) -> Layout {
    store.catalog.entry(name).unwrap().spec().unwrap().layout.unwrap()
}

fn folder(disk: &SimulatedDisk) -> Folder {
    Folder { disk: Arc::new(disk.clone()), root: PathBuf::from(simulated_disk::ROOT) }
}

/// The paths of the disk's files that start with `prefix`, in order.
fn paths(disk: &SimulatedDisk, prefix: &str) -> Vec<String> {
    disk.files().into_keys().filter(|path| path.starts_with(prefix)).collect()
}

fn try_open(disk: &SimulatedDisk, options: DiskOptions) -> Result<Store, Error> {
    open_after(disk, options, 0)
}

/// Opens a store whose clock is `ahead` of the test's.
fn open_after(disk: &SimulatedDisk, options: DiskOptions, ahead: Millis) -> Result<Store, Error> {
    Store::recover(folder(disk), None, options, MemoryBudget::unlimited(), Clock::later_by(ahead))
}

fn open_within(disk: &SimulatedDisk, bytes: u64) -> Result<Store, Error> {
    let (options, budget) = (DiskOptions::default(), MemoryBudget::new(bytes));
    Store::recover(folder(disk), None, options, budget, Clock::new())
}

/// A store on a new disk.
fn new_store() -> (SimulatedDisk, Store) {
    let disk = SimulatedDisk::new();
    (disk.clone(), open(&disk))
}

/// Creates a filter, unless it is there, and inserts these keys.
#[track_caller]
pub(super) fn create_with(store: &Store, name: &str, spec: &Spec, keys: Range<u64>) {
    store.create(name, spec).unwrap();
    insert(store, name, keys).unwrap();
}

/// A store on a new disk, with these keys in the filter `name`.
fn holding(name: &str, spec: &Spec, keys: Range<u64>) -> (SimulatedDisk, Store) {
    let (disk, store) = new_store();
    create_with(&store, name, spec, keys);
    (disk, store)
}

fn open(disk: &SimulatedDisk) -> Store {
    try_open(disk, DiskOptions::default()).unwrap()
}

/// Ends a store as a power cut would, and opens what is left.
fn after_power_cut(store: Store, disk: &SimulatedDisk) -> Store {
    disk.halt();
    drop(store);
    disk.lose_unsynced(&mut fastrand::Rng::with_seed(1));
    disk.revive();
    open(disk)
}

fn open_later(disk: &SimulatedDisk, hours: Millis) -> Store {
    open_after(disk, DiskOptions::default(), hours * 3_600_000).unwrap()
}

/// Moves the wall clock, and waits until that is seen: a reading that is held up overlooks it.
pub(super) fn jump_to(store: &Store, shift: Millis) {
    let before = store.now().jump();
    let moved = store.clock.shift.swap(shift, std::sync::atomic::Ordering::Relaxed) != shift;
    while moved && (store.now().jump() - before).abs() < JUMP_MIN {}
}

#[track_caller]
pub(super) fn wait_until(condition: impl Fn() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < Duration::from_secs(60), "gave up waiting");
        std::thread::sleep(Duration::from_millis(1));
    }
}

pub(super) fn block_on<T>(future: impl Future<Output = T>) -> T {
    static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());
    RUNTIME.block_on(future)
}

fn start_insert(store: &Store, name: &str, keys: Range<u64>) -> Result<Pending, Error> {
    block_on(store.insert(store.prepare_insert(name, "", &keys.collect::<Vec<_>>(), None)?))
}

pub(super) fn insert(store: &Store, name: &str, keys: Range<u64>) -> Result<String, Error> {
    block_on(start_insert(store, name, keys)?.acknowledged()).map(|acknowledged| acknowledged.token)
}

/// Those of the keys that answer "maybe".
fn present(store: &Store, name: &str, keys: Range<u64>) -> Result<Vec<u64>, Error> {
    store.catalog.with(name, |named| keys.filter(|key| named.filter.contains(key)).collect())
}

pub(super) fn found(store: &Store, name: &str, keys: Range<u64>) -> usize {
    present(store, name, keys).unwrap().len()
}

pub(super) fn exported(store: &Store, name: &str) -> Result<Vec<u8>, Error> {
    let mut file = Vec::new();
    store.export(name)?.write_to(&mut file).unwrap();
    Ok(file)
}
