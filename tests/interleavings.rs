//! The filter's two lock-free parts under loom, which tries their interleavings and the stale
//! reads that the memory model allows.
//!
//! The modules are the library's own source, compiled against the `sync` below.

#[allow(dead_code)]
#[path = "../src/filter/published.rs"]
mod published;
#[allow(dead_code)]
#[path = "../src/filter/room.rs"]
mod room;

mod sync {
    use std::sync::atomic::Ordering::{Acquire, Release};
    use std::sync::{Arc, Mutex};

    use loom::sync::atomic::AtomicUsize;
    pub(crate) use loom::sync::atomic::{AtomicU64, fence};

    /// Stands in for `arc_swap::ArcSwap` with no more than release and acquire, so that nothing
    /// proved here rests on that crate's stronger orderings.
    pub(crate) struct ArcSwap<T> {
        current: AtomicUsize,
        /// Every value so far. Loom cannot see this lock, so it orders nothing in the model.
        values: Mutex<Vec<Arc<T>>>,
    }

    impl<T> ArcSwap<T> {
        pub(crate) fn new(value: Arc<T>) -> Self {
            Self { current: AtomicUsize::new(0), values: Mutex::new(vec![value]) }
        }

        pub(crate) fn load(&self) -> Arc<T> {
            let index = self.current.load(Acquire);
            Arc::clone(&self.values.lock().unwrap()[index])
        }

        pub(crate) fn load_full(&self) -> Arc<T> {
            self.load()
        }

        pub(crate) fn store(&self, value: Arc<T>) {
            let mut values = self.values.lock().unwrap();
            let index = values.len();
            values.push(value);
            drop(values);
            self.current.store(index, Release);
        }
    }
}

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use loom::thread::{self, JoinHandle};

use published::Published;
use room::Room;
use sync::AtomicU64;

fn spawn<T: 'static, R: 'static>(
    shared: &Arc<T>,
    work: impl FnOnce(&T) -> R + 'static,
) -> JoinHandle<R> {
    let shared = Arc::clone(shared);
    thread::spawn(move || work(&shared))
}

fn room_for(keys: u64) -> Arc<Room> {
    let room = Room::new(2, 0);
    room.grant(keys);
    Arc::new(room)
}

/// Takes room as a segment does: until it has enough or there is none.
fn take_all(room: &Room, writer: usize, wanted: usize) -> u64 {
    let mut taken = 0;
    while taken < wanted {
        match room.take(writer, wanted - taken) {
            0 => break,
            more => taken += more,
        }
    }
    taken as u64
}

#[test]
fn racing_writers_take_exactly_the_room_that_was_granted() {
    // The other writer starts on the same shard, and then on its own.
    for other_writer in [0, 1] {
        loom::model(move || {
            let room = room_for(5);
            let other = spawn(&room, move |room| take_all(room, other_writer, 4));
            let taken = take_all(&room, 0, 4) + other.join().unwrap();
            assert_eq!((taken, room.keys(), room.unused()), (5, 5, 0));
        });
    }
}

#[test]
fn room_that_is_given_back_is_neither_lost_nor_doubled() {
    loom::model(|| {
        let room = room_for(4);
        let other = spawn(&room, |room| {
            let taken = room.take(0, 1);
            room.give_back(0, taken);
        });
        let taken = take_all(&room, 0, 3);
        other.join().unwrap();
        assert_eq!((room.keys(), room.unused()), (taken, 4 - taken));
    });
}

#[test]
fn revoking_never_takes_room_that_a_writer_holds() {
    loom::model(|| {
        let room = room_for(6);
        let writer = spawn(&room, |room| {
            let taken = room.take(0, 2);
            room.give_back(0, taken / 2);
            (taken - taken / 2) as u64
        });
        room.revoke();
        // Whatever is not claimed now goes to another segment, so the claim must cover all that
        // this one can still come to hold.
        let claimed = room.claimed();
        let kept = writer.join().unwrap();
        assert_eq!(kept + take_all(&room, 0, 6), claimed);
    });
}

#[test]
fn a_grant_that_races_writers_is_counted_once() {
    loom::model(|| {
        let room = room_for(2);
        let writer = spawn(&room, |room| {
            room.overfill(1);
            take_all(room, 0, 3) + 1
        });
        room.grant(2);
        let held = writer.join().unwrap();
        assert_eq!((room.claimed(), room.keys()), (5, held));
    });
}

/// One word stands for a filter's bits.
type Bits = Published<AtomicU64>;

fn set(bits: &Bits, bit: u64) {
    bits.write_through(|word| word.fetch_or(bit, Relaxed));
}

/// Publishes empty bits and then copies the old ones into them.
fn replace_and_copy(bits: &Bits) {
    let old = bits.get();
    bits.publish(AtomicU64::new(0));
    bits.read(|new| new.fetch_or(old.load(Relaxed), Relaxed));
}

fn assert_writes_survive(writers: u32, replacements: u32) {
    loom::model(move || {
        let bits = Arc::new(Bits::new(AtomicU64::new(0)));
        let threads: Vec<_> =
            (0..writers).map(|nth| spawn(&bits, move |bits| set(bits, 1 << nth))).collect();
        (0..replacements).for_each(|_| replace_and_copy(&bits));
        threads.into_iter().for_each(|thread| thread.join().unwrap());
        assert_eq!(bits.read(|word| word.load(Relaxed)), (1 << writers) - 1);
    });
}

#[test]
fn a_write_that_races_a_publish_is_copied_or_repeated() {
    assert_writes_survive(1, 1);
}

#[test]
fn a_write_survives_two_publishes_in_a_row() {
    assert_writes_survive(1, 2);
}

#[test]
fn two_writes_survive_one_publish() {
    assert_writes_survive(2, 1);
}
