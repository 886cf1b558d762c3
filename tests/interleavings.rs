//! The filter's lock-free parts under loom, which tries their interleavings and the stale
//! reads that the memory model allows.
//!
//! The modules are the library's own source, compiled against the `sync` below.

#[allow(dead_code)]
#[path = "../src/bloom/slots/line.rs"]
mod line;
#[allow(dead_code)]
#[path = "../src/bloom/packing.rs"]
mod packing;
#[allow(dead_code)]
#[path = "../src/filter/published.rs"]
mod published;
#[allow(dead_code)]
#[path = "../src/filter/room.rs"]
mod room;

/// Where `line` looks for `packing`.
mod bloom {
    pub(crate) use crate::packing;
}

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

use line::{Line, Put, Stamp, Tag};
use packing::{Packing, Place};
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

/// Tag 0 has expired, and the others are live in the order of their numbers.
const RANKS: [u16; 4] = [0, 1, 2, 3];

/// Two slots to a word. The first of word 0 is the mark.
fn packing() -> Packing {
    Packing::new(2, 2).unwrap()
}

/// Every key may use words 0 to 3.
fn place(key: u64) -> Place {
    packing().place(key << 4)
}

fn stamp(tag: Tag) -> Stamp<'static> {
    Stamp { tag, ranks: &RANKS }
}

fn empty_line() -> Arc<Line> {
    Arc::new(std::array::from_fn(|_| AtomicU64::new(0)))
}

/// Prefers word 0, so that keys meet each other and the mark there.
fn put(line: &Line, key: u64, tag: Tag) -> Put {
    line::put(line, packing(), place(key), stamp(tag), Some(0))
}

fn mark(line: &Line, bits: u64, tag: Tag) {
    line::mark(line, packing(), bits, stamp(tag));
}

fn sweep(line: &Line) {
    line::retag(&line[0], packing(), &[None, Some(1), Some(2), Some(3)]);
}

/// The latest tag among a key's slots.
fn tag_of(line: &Line, key: u64) -> Option<Tag> {
    let words = line[..4].iter().map(|word| word.load(Relaxed));
    let slots = words.flat_map(|word| packing().starts().map(move |start| word >> start)).skip(1);
    let own = slots.filter(|&slot| packing().fingerprint(slot) == place(key).fingerprint);
    own.map(|slot| packing().tag(slot)).max()
}

/// The mark's bits and its tag.
fn mark_of(line: &Line) -> (u64, Tag) {
    let word = line[0].load(Relaxed);
    (packing().fingerprint(word), packing().tag(word))
}

#[test]
fn keys_that_race_for_one_slot_both_get_one() {
    loom::model(|| {
        let line = empty_line();
        let other = spawn(&line, |line| put(line, 1, 1));
        assert_eq!([put(&line, 2, 2), other.join().unwrap()], [Put::Added; 2]);
        assert_eq!([tag_of(&line, 1), tag_of(&line, 2)], [Some(1), Some(2)]);
    });
}

#[test]
fn of_two_keys_that_race_for_the_last_slot_one_is_told_to_spill() {
    loom::model(|| {
        let line = empty_line();
        (3..9).for_each(|key| assert_eq!(put(&line, key, 1), Put::Added));
        let other = spawn(&line, |line| put(line, 1, 1));
        let outcomes = [(2, put(&line, 2, 1)), (1, other.join().unwrap())];
        assert_ne!(outcomes[0].1, outcomes[1].1);
        for (key, outcome) in outcomes {
            assert_eq!(tag_of(&line, key).is_none(), outcome == Put::NoRoom);
        }
        assert!((3..9).all(|key| tag_of(&line, key).is_some()));
    });
}

#[test]
fn a_tag_only_moves_later() {
    for is_held in [false, true] {
        loom::model(move || {
            let line = empty_line();
            if is_held {
                put(&line, 1, 1);
            }
            let other = spawn(&line, |line| put(line, 1, 2));
            put(&line, 1, 3);
            other.join().unwrap();
            assert_eq!(tag_of(&line, 1), Some(3));
        });
    }
}

#[test]
fn a_renewal_that_meets_the_sweep_of_its_slot_is_kept() {
    loom::model(|| {
        let line = empty_line();
        put(&line, 1, 0);
        let sweeper = spawn(&line, sweep);
        put(&line, 1, 2);
        assert!(line::holds(&line, packing(), place(1)));
        sweeper.join().unwrap();
        assert_eq!(tag_of(&line, 1), Some(2));
    });
}

#[test]
fn a_sweep_and_an_insert_in_one_word_undo_nothing_of_each_other() {
    loom::model(|| {
        let line = empty_line();
        mark(&line, 0b1, 0);
        let sweeper = spawn(&line, sweep);
        put(&line, 1, 2);
        sweeper.join().unwrap();
        assert_eq!((mark_of(&line), tag_of(&line, 1)), ((0, 0), Some(2)));
    });
}

#[test]
fn racing_marks_keep_all_bits_and_the_later_tag() {
    loom::model(|| {
        let line = empty_line();
        let marker = spawn(&line, |line| mark(line, 0b01, 3));
        let inserter = spawn(&line, |line| put(line, 1, 1));
        mark(&line, 0b10, 2);
        marker.join().unwrap();
        inserter.join().unwrap();
        assert_eq!((mark_of(&line), tag_of(&line, 1)), ((0b11, 3), Some(1)));
    });
}

#[test]
fn a_mark_that_is_renewed_as_it_is_swept_is_kept() {
    loom::model(|| {
        let line = empty_line();
        mark(&line, 0b1, 0);
        let sweeper = spawn(&line, sweep);
        mark(&line, 0b1, 2);
        sweeper.join().unwrap();
        assert_eq!(mark_of(&line), (0b1, 2));
    });
}

#[test]
fn an_insert_that_meets_a_tag_from_a_newer_list_repeats_itself() {
    // Tag 1 is opened for an earlier generation than tag 2, and ranks highest until then.
    const BEFORE: [u16; 4] = [0, u16::MAX, 1, u16::MAX];
    fn insert((ranks, line): &(Published<[u16; 4]>, Arc<Line>), tag: Tag) {
        ranks.write_through(|ranks| {
            line::put(line, packing(), place(1), Stamp { tag, ranks }, None)
        });
    }
    loom::model(|| {
        let filter = Arc::new((Published::new(BEFORE), empty_line()));
        let opener = spawn(&filter, |filter| {
            filter.0.publish(RANKS);
            insert(filter, 1);
        });
        insert(&filter, 2);
        opener.join().unwrap();
        assert_eq!(tag_of(&filter.1, 1), Some(2));
    });
}
