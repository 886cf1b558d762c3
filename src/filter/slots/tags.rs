//! What the tags in a chain's slots stand for.
//!
//! A tag is free, then live, then expired, and free again once it has been swept. Three rules keep
//! every key for its time, whatever the clock does:
//!
//! 1. Live tags have an order that never changes, and expire only in that order. So a slot whose
//!    tag is raised is kept no less long, for any of the keys that share it.
//! 2. An insert uses a tag whose generation outlasts its own.
//! 3. A tag is swept, or used again, only when every version of the tags that anyone still holds
//!    agrees that it is expired, or free. An insert or a copy may hold an old one for a long time.

use std::sync::atomic::{Ordering::Acquire, fence};
use std::sync::{Arc, Weak};

use crate::bloom::slots::{Stamp, Tag};
use crate::filter::window::Generation;

/// The rank below all live tags, so that any insert renews such a slot.
const EXPIRED: u16 = 0;
/// The rank above all live tags. In a slot, such a tag was opened after this version was made.
const FREE: u16 = u16::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::filter) struct LiveTag {
    pub(in crate::filter) tag: Tag,
    pub(in crate::filter) generation: Generation,
}

/// One version of a chain's tags.
#[derive(Clone)]
pub(in crate::filter) struct Tags {
    /// In the order in which they expire.
    live: Vec<LiveTag>,
    /// By tag: its place in `live`, counted from 1, or one of the two constants.
    ranks: Vec<u16>,
    /// The last generation to ask got no tag of its own, so inserts do without.
    is_exhausted: bool,
    /// The earlier versions that were still held when this one was made.
    earlier: Vec<Weak<Self>>,
}

impl Tags {
    /// The tags of tables whose slots have no others than those in `live`.
    pub(super) fn new(tag_bits: u32, live: Vec<LiveTag>) -> Arc<Self> {
        let ranks = vec![FREE; 1 << tag_bits];
        let mut tags = Self { live, ranks, is_exhausted: false, earlier: Vec::new() };
        tags.rank();
        Arc::new(tags)
    }

    pub(in crate::filter) fn live(&self) -> &[LiveTag] {
        &self.live
    }

    pub(in crate::filter) fn expired(&self) -> impl Iterator<Item = Tag> {
        self.of_rank(EXPIRED)
    }

    pub(super) fn stamp(&self, tag: Tag) -> Stamp<'_> {
        Stamp { tag, ranks: &self.ranks }
    }

    /// The generation's own tag or, if tags have run out, the first that stays long enough.
    pub(super) fn tag_for(&self, generation: Generation) -> Option<Tag> {
        let mut lasting = self.live.iter().filter(|live| live.generation.outlasts(generation));
        let own = lasting.clone().rfind(|live| live.generation.end == generation.end);
        own.or_else(|| lasting.next().filter(|_| self.is_exhausted)).map(|live| live.tag)
    }

    /// Makes sure that [`Tags::tag_for`] has a tag for the generation, and returns it. Without a
    /// free one, the newest is kept for longer, which costs only false positives.
    pub(super) fn open(this: &mut Arc<Self>, generation: Generation) -> Tag {
        if let Some(tag) = this.tag_for(generation) {
            return tag;
        }
        let free = this.reusable();
        Self::edit(this, |Self { live, is_exhausted, .. }| {
            if let Some(lagging) = live.iter_mut().find(|it| it.generation.end == generation.end) {
                // The wall clock has gone back.
                return lagging.generation.extend_to(generation);
            }
            *is_exhausted = free.is_none();
            if let Some(tag) = free {
                let earlier = |it: &LiveTag| it.generation.steady_end <= generation.steady_end;
                live.insert(
                    live.iter().rposition(earlier).map_or(0, |last| last + 1),
                    LiveTag { tag, generation },
                );
            } else if !live.iter().any(|it| it.generation.outlasts(generation))
                && let Some(newest) = live.last_mut()
            {
                newest.generation.extend_to(generation);
            }
        });
        this.tag_for(generation).expect("`expire` always leaves a tag that is live or reusable")
    }

    pub(super) fn expire(this: &mut Arc<Self>, is_expired: impl Fn(Generation) -> bool) {
        let count = this.live.iter().take_while(|live| is_expired(live.generation)).count();
        // The last stays while no other could be opened, so that an insert always has a tag.
        let count = count.min(this.live.len().saturating_sub(this.reusable().is_none().into()));
        if count > 0 {
            Self::edit(this, |Self { live, ranks, .. }| {
                live.drain(..count).for_each(|gone| ranks[usize::from(gone.tag)] = EXPIRED);
            });
        }
    }

    /// Frees tags that were [sweepable](Tags::sweepable), and have been swept.
    pub(super) fn free(this: &mut Arc<Self>, swept: &[Tag]) {
        Self::edit(this, |tags| {
            swept.iter().for_each(|&tag| tags.ranks[usize::from(tag)] = FREE);
            tags.is_exhausted = false;
        });
    }

    /// The tags that no insert will write again, and that no copy needs.
    pub(super) fn sweepable(&self) -> Vec<Tag> {
        let mut expired = self.expired().peekable();
        if expired.peek().is_none() {
            return Vec::new();
        }
        let held = self.held();
        expired.filter(|&tag| held.iter().all(|it| it.ranks[usize::from(tag)] == EXPIRED)).collect()
    }

    /// A tag that no slot has, and to which no one gives an earlier meaning.
    pub(super) fn reusable(&self) -> Option<Tag> {
        let held = self.held();
        self.of_rank(FREE).find(|&tag| held.iter().all(|it| it.ranks[usize::from(tag)] == FREE))
    }

    fn held(&self) -> Vec<Arc<Self>> {
        let held = self.earlier.iter().filter_map(Weak::upgrade).collect();
        // Dropping an `Arc` is a release. With this, all that was done under a version which has
        // been let go is visible here.
        fence(Acquire);
        held
    }

    fn of_rank(&self, wanted: u16) -> impl Iterator<Item = Tag> {
        (0..).zip(&self.ranks).filter(move |&(_, &rank)| rank == wanted).map(|(tag, _)| tag)
    }

    fn edit(this: &mut Arc<Self>, edit: impl FnOnce(&mut Self)) {
        let earlier = this.held().iter().chain([&*this]).map(Arc::downgrade).collect();
        let mut next = Self { earlier, ..Self::clone(this) };
        edit(&mut next);
        next.rank();
        *this = Arc::new(next);
    }

    fn rank(&mut self) {
        (1..).zip(&self.live).for_each(|(rank, live)| self.ranks[usize::from(live.tag)] = rank);
    }
}
