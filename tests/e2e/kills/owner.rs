//! A task with a filter of its own, which it changes one step at a time. After a kill that filter
//! must be exactly as it was before the unanswered step, or exactly as that step would leave it.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use bloomgate::client::{Client, Error, ErrorKind, Update};
use bloomgate::filter::{Layout, MergeOp};
use fastrand::Rng;

use super::round::{Kind, Round, fresh_ids};
use super::{CAPACITY, LAYOUTS, lasting_spec};
use crate::disk::library_file;

/// A first id, and the id after the last.
type Batch = (u64, u64);

/// The keys of filters that never change, to merge from. Each layout has its own.
const SOURCES: [Batch; 3] = [(0, 40), (40, 80), (80, 120)];

pub(super) fn source_names(layout: Layout) -> [String; 3] {
    [0, 1, 2].map(|nth| format!("source-{layout}-{nth}"))
}

fn ids(&(start, end): &Batch) -> Range<u64> {
    start..end
}

fn fresh(count: u64) -> Batch {
    let Range { start, end } = fresh_ids(count);
    (start, end)
}

pub(super) async fn create_sources(client: &Client) {
    for layout in LAYOUTS {
        for (name, batch) in source_names(layout).iter().zip(&SOURCES) {
            client.create(name, &lasting_spec(layout)).await.unwrap();
            client.insert(name, "", &ids(batch).collect::<Vec<_>>()).await.unwrap();
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
struct State {
    batches: BTreeSet<Batch>,
    shards: Option<u32>,
}

#[derive(Clone, Copy, Debug)]
enum Step {
    Create,
    Insert(Batch),
    Grow(Batch),
    Clear,
    Update(u32),
    Drop,
    /// With the last two sources.
    Union,
    /// With the first source.
    Intersect,
    /// From a file with this batch and the first source's.
    Restore(Batch),
}

impl Step {
    fn choose(state: Option<&State>, last: Option<Self>, rng: &mut Rng) -> Self {
        let Some(state) = state else {
            return if rng.u8(..4) == 0 { Self::Restore(fresh(40)) } else { Self::Create };
        };
        let keys: u64 = state.batches.iter().map(|(start, end)| end - start).sum();
        match rng.u8(..8) {
            // Only now is it sure to have a single segment or table.
            0..4 if matches!(last, Some(Self::Restore(_))) => Self::Intersect,
            0 if keys <= CAPACITY => Self::Grow(fresh(2 * CAPACITY)),
            1 => Self::Clear,
            2 => Self::Update(state.shards.unwrap_or(0) % 4 + 1),
            3 => Self::Drop,
            4 => Self::Union,
            5 => Self::Restore(fresh(40)),
            _ => Self::Insert(fresh(rng.u64(1..30))),
        }
    }

    fn kind(self) -> Kind {
        match self {
            Self::Create => Kind::Create,
            Self::Insert(_) => Kind::Insert,
            Self::Grow(_) => Kind::Growth,
            Self::Clear => Kind::Clear,
            Self::Update(_) => Kind::Update,
            Self::Drop => Kind::Drop,
            Self::Union | Self::Intersect => Kind::Merge,
            Self::Restore(_) => Kind::Restore,
        }
    }

    fn apply(self, state: Option<State>) -> Option<State> {
        let mut state = state.unwrap_or_default();
        match self {
            Self::Create => {}
            Self::Insert(batch) | Self::Grow(batch) => state.batches.extend([batch]),
            Self::Clear => state.batches.clear(),
            Self::Update(shards) => state.shards = Some(shards),
            Self::Drop => return None,
            Self::Union => state.batches.extend([SOURCES[1], SOURCES[2]]),
            Self::Intersect => state.batches.retain(|&batch| batch == SOURCES[0]),
            Self::Restore(batch) => {
                state = State { batches: [batch, SOURCES[0]].into(), shards: None };
            }
        }
        Some(state)
    }

    async fn send(self, client: &Client, name: &str, layout: Layout) -> Result<(), Error> {
        let (spec, sources) = (lasting_spec(layout), source_names(layout));
        let sources = sources.each_ref().map(String::as_str);
        match self {
            Self::Create => client.create(name, &spec).await.map(drop),
            Self::Insert(batch) | Self::Grow(batch) => {
                client.insert(name, "", &ids(&batch).collect::<Vec<_>>()).await.map(drop)
            }
            Self::Clear => client.clear(name).await.map(drop),
            Self::Update(shards) => {
                let mut update = Update::default();
                update.shards = Some(shards);
                client.update(name, &update).await.map(drop)
            }
            Self::Drop => client.drop_filter(name).await,
            Self::Union => client.merge(name, MergeOp::Union, &sources[1..]).await.map(drop),
            Self::Intersect => {
                client.merge(name, MergeOp::Intersection, &sources[..1]).await.map(drop)
            }
            Self::Restore(batch) => {
                let file = library_file(&spec, [ids(&batch), ids(&SOURCES[0])]);
                client.restore(name, true, &file[..], |_| ()).await.map(drop)
            }
        }
    }
}

pub(super) struct Owner {
    pub(super) name: String,
    layout: Layout,
    /// `None` while there is no such filter.
    state: Option<State>,
    unanswered: Option<Step>,
    /// Every batch that the filter has ever been sent. Those not in `state` must be absent.
    history: BTreeSet<Batch>,
}

impl Owner {
    pub(super) fn new(layout: Layout) -> Self {
        let history = SOURCES.into();
        Self { name: format!("owned-{layout}"), layout, state: None, unanswered: None, history }
    }

    pub(super) async fn work(mut self, client: Client, round: Arc<Round>, mut rng: Rng) -> Self {
        let mut last = None;
        while !round.has_ended() {
            let step = Step::choose(self.state.as_ref(), last, &mut rng);
            if let Step::Insert(batch) | Step::Grow(batch) | Step::Restore(batch) = step {
                self.history.insert(batch);
            }
            match round.run(step.kind(), step.send(&client, &self.name, self.layout)).await {
                Some(()) => self.state = step.apply(self.state.take()),
                None => self.unanswered = Some(step),
            }
            last = Some(step);
        }
        self
    }

    /// Returns whether the unanswered step took effect, if there was one and that can be told.
    pub(super) async fn check(&mut self, client: &Client, snapshots: bool) -> Option<bool> {
        let step = self.unanswered.take();
        let (found, halves) = self.observe(client).await;
        for half in halves {
            // A snapshot may copy some bits of a batch that never reaches the log.
            let cut =
                matches!(step, Some(Step::Insert(batch) | Step::Grow(batch)) if batch == half);
            assert!(cut && snapshots, "{} has part of {half:?} after {step:?}", self.name);
            self.history.remove(&half);
        }
        let before = std::mem::replace(&mut self.state, found.clone());
        let after = step.map_or_else(|| before.clone(), |step| step.apply(before.clone()));
        assert!(
            found == before || found == after,
            "{} is {found:?}, but was {before:?} with {step:?} unanswered",
            self.name,
        );
        (before != after).then_some(found == after)
    }

    /// The filter's state by its whole batches, and the batches of which it has only a part.
    async fn observe(&self, client: &Client) -> (Option<State>, Vec<Batch>) {
        let shards = match client.info(&self.name).await {
            Err(error) if error.kind() == ErrorKind::NotFound => return (None, Vec::new()),
            info => info.unwrap().spec.unwrap().shards,
        };
        let keys: Vec<_> = self.history.iter().flat_map(ids).collect();
        let mut answers = client.contains(&self.name, "", &keys).await.unwrap().into_iter();
        let (mut batches, mut halves) = (BTreeSet::new(), Vec::new());
        for batch in &self.history {
            let count = ids(batch).count();
            match answers.by_ref().take(count).filter(|&maybe| maybe).count() {
                0 => {}
                found if found == count => batches.extend([*batch]),
                _ => halves.push(*batch),
            }
        }
        (Some(State { batches, shards }), halves)
    }
}
