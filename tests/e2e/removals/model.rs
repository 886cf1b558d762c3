//! What a filter must answer, worked out from exact sets. It has no hashes, salts or generations.

use std::collections::{BTreeMap, BTreeSet};
use std::time::SystemTime;

/// A scope and an item.
pub(super) type Key = (&'static str, u64);
pub(super) type Event = (Key, SystemTime);

/// What a removal or a forget names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Target {
    Key(Key),
    Scope(&'static str),
}

impl Target {
    fn covers(self, key: Key) -> bool {
        self == Self::Key(key) || self == Self::Scope(key.0)
    }
}

/// One copy of a filter's keys. Any other key must be absent.
#[derive(Clone, Default)]
struct Contents {
    /// With the latest time of each.
    held: BTreeMap<Key, SystemTime>,
    /// Keys that may have either answer, but only one. With the earliest time that each may have.
    unsure: BTreeMap<Key, SystemTime>,
}

impl Contents {
    fn hold(&mut self, (key, time): Event) {
        self.held.entry(key).and_modify(|old| *old = time.max(*old)).or_insert(time);
    }

    fn allow(&mut self, (key, time): Event) {
        self.unsure.entry(key).and_modify(|old| *old = time.min(*old)).or_insert(time);
    }

    fn hide(&mut self, target: Target) {
        self.held.retain(|&key, _| !target.covers(key));
        self.unsure.retain(|&key, _| !target.covers(key));
    }
}

/// What a rebuild with a source lag makes of a logged insert.
#[derive(Clone, Copy, PartialEq)]
enum Replay {
    Must,
    MustNot,
    /// It was hidden, but by a clear, or the key has come back.
    May,
}

#[derive(Clone)]
struct Rebuild {
    contents: Contents,
    drops_removals: bool,
    /// The rows that were sent, which the server may not have read yet.
    source: Vec<Event>,
    /// The removals since it began that no insert has undone.
    targets: BTreeSet<Target>,
}

#[derive(Clone, Default)]
pub(super) struct Model {
    contents: Contents,
    cut_offs: BTreeMap<Target, SystemTime>,
    log: Vec<(Event, Replay)>,
    rebuild: Option<Rebuild>,
}

impl Model {
    fn is_cut_off(&self, (key, time): Event) -> bool {
        let cut_offs = [Target::Key(key), Target::Scope(key.0)].map(|it| self.cut_offs.get(&it));
        cut_offs.into_iter().flatten().any(|&cut_off| time <= cut_off)
    }

    fn note_return(&mut self, key: Key) {
        let hidden = self.log.iter_mut().filter(|it| it.0.0 == key && it.1 == Replay::MustNot);
        hidden.for_each(|(_, replay)| *replay = Replay::May);
    }

    /// Returns `false` if the event is skipped. One without a time is given as after all cut-offs.
    pub(super) fn insert(&mut self, event @ (key, _): Event) -> bool {
        if self.is_cut_off(event) {
            return false;
        }
        self.contents.hold(event);
        self.note_return(key);
        self.log.push((event, Replay::Must));
        if let Some(rebuild) = &mut self.rebuild {
            rebuild.contents.hold(event);
            rebuild.targets.remove(&Target::Key(key));
        }
        true
    }

    pub(super) fn remove(&mut self, target: Target, cut_off: SystemTime) {
        self.cut_offs.entry(target).and_modify(|old| *old = cut_off.max(*old)).or_insert(cut_off);
        self.contents.hide(target);
        let hidden = self.log.iter_mut().filter(|((key, _), _)| target.covers(*key));
        hidden.for_each(|(_, replay)| *replay = Replay::MustNot);
        let Some(mut rebuild) = self.rebuild.take() else { return };
        rebuild.contents.hide(target);
        rebuild.targets.insert(target);
        // A row after the cut-off is hidden only if the server has read it already.
        for &event @ (key, _) in &rebuild.source {
            if target.covers(key) && !self.is_cut_off(event) {
                rebuild.contents.allow(event);
                self.note_return(key);
            }
        }
        self.rebuild = Some(rebuild);
    }

    pub(super) fn begin_rebuild(&mut self, replays: bool, drops_removals: bool) {
        let mut contents = Contents::default();
        for &(event, replay) in self.log.iter().filter(|_| replays) {
            match replay {
                Replay::Must => contents.hold(event),
                Replay::May => contents.allow(event),
                Replay::MustNot => {}
            }
        }
        let (source, targets) = Default::default();
        self.rebuild = Some(Rebuild { contents, drops_removals, source, targets });
    }

    pub(super) fn load(&mut self, source: &[Event]) {
        let mut rebuild = self.rebuild.take().unwrap();
        for &event in source {
            if !self.is_cut_off(event) {
                rebuild.contents.hold(event);
                rebuild.source.push(event);
                self.note_return(event.0);
            }
        }
        self.rebuild = Some(rebuild);
    }

    pub(super) fn commit_rebuild(&mut self) {
        let Rebuild { contents, drops_removals, targets, .. } = self.rebuild.take().unwrap();
        self.contents = contents;
        if drops_removals {
            self.cut_offs.retain(|target, _| targets.contains(target));
        }
    }

    pub(super) fn abandon_rebuild(&mut self) {
        self.rebuild = None;
    }

    /// A replay tells a cleared insert from the next one by its arrival, which may be the same.
    pub(super) fn clear(&mut self) {
        let log = self.log.iter().map(|&(event, _)| (event, Replay::May)).collect();
        *self = Self { log, ..Self::default() };
    }

    /// The filter that a restore makes of an export. No rebuild replays its earlier inserts.
    pub(super) fn exported(&self) -> Self {
        Self { log: Vec::new(), rebuild: None, ..self.clone() }
    }

    /// The answer that a key must have, or `None` if it may have expired. Times from `horizon` on
    /// have not. Where both answers are right, the one that was `observed` must stay.
    pub(super) fn expect(&mut self, key: Key, observed: bool, horizon: SystemTime) -> Option<bool> {
        let Contents { held, unsure } = &mut self.contents;
        if let Some(time) = unsure.remove(&key).filter(|&time| observed || time < horizon) {
            held.entry(key).or_insert(time);
        }
        held.get(&key).map_or(Some(false), |&time| (time >= horizon).then_some(true))
    }
}
