//! The size of a rebuilt filter, and the check that a rebuild's source is not a mistake.

use super::history::Sampled;
use super::window::{Millis, Window};
use super::{Error, Filter, MemoryBudget, Now, Plan, Spec};
use crate::bloom::KeyHash;

/// Fewer sampled keys than this can all be missing by chance.
const TESTED_KEYS_MIN: usize = 4;
/// A source that lacks no more than one in this many sampled keys is complete, whatever its size.
const MISSING_ONE_IN: usize = 8;

/// Why a source looks like a mistake.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum SuspectSource {
    #[error("the source is empty")]
    Empty,
    #[error("all {0} rows of the source are older than the retention: check the time column")]
    AllExpired(u64),
    #[error(
        "the source has {rows} rows within the window, less than half of the {keys} keys that the \
         filter holds: check that none of its files is missing"
    )]
    Small { rows: u64, keys: u64 },
    #[error(
        "the source lacks {missing} of {tested} keys sampled from the filter: check the item and \
         scope columns"
    )]
    OtherKeys { missing: usize, tested: usize },
}

/// Compares a source's rows, as they pass, with what the live filter held at the beginning.
#[derive(Default)]
pub(crate) struct SourceCheck {
    /// The live filter's sample, in the order of its hashes, and whether the source has had each
    /// key.
    sample: Vec<(Sampled, bool)>,
    /// Other sampled keys, inserted within the source lag. The replay of the log brings those back.
    sampled_in_lag: usize,
    /// The live filter's window, shortened to the new one's.
    window: Option<Window>,
    /// False if the filter gains a window: its keys have no times then, so any may have expired.
    has_key_times: bool,
    /// Whether any row, even an expired one, was a sampled key.
    has_met_a_key: bool,
    /// Each segment's keys, and when its generation ends.
    held: Vec<(u64, Millis)>,
    /// Those of them that have been removed, which the source need not have.
    removed: u64,
    pub(crate) rows: u64,
    pub(crate) expired: u64,
    /// Those of `rows` that were skipped for a removal, and those that undid one for want of a time.
    pub(crate) skipped_removed: u64,
    pub(crate) revived: u64,
    /// Keys that came from the log, and so are not expected of the source.
    pub(crate) replayed: u64,
    /// Rows of the source that other partitions hold.
    pub(crate) elsewhere: u64,
}

impl Filter {
    /// An empty filter to rebuild into, sized for `keys` if that is more than the spec's capacity.
    /// All the memory that it can need for those is set aside first.
    pub(crate) fn for_rebuild(
        spec: &Spec,
        keys: u64,
        budget: &MemoryBudget,
        now: Now,
    ) -> Result<Self, Error> {
        let filter = Self::reserve(Plan::sized(spec, keys)?, budget, now)?;
        filter.warm_up(now)?;
        Ok(filter)
    }

    /// The keys within one retention, which is what a capacity counts.
    pub(crate) fn keys_in_window(&self, now: Now) -> u64 {
        let (window, held) = self.held(now);
        let share = |end: Millis| {
            window.map_or(1.0, |Window { retention, period }| {
                ((end + retention - now.wall) as f64 / period as f64).clamp(0.0, 1.0)
            })
        };
        held.into_iter().map(|(keys, end)| (keys as f64 * share(end)) as u64).sum()
    }

    /// The window, and for each segment its keys and the end of its generation.
    fn held(&self, now: Now) -> (Option<Window>, Vec<(u64, Millis)>) {
        let live = self.live.get();
        let segments = live.parts(now).segments.into_iter();
        (
            live.plan.window(),
            segments.map(|(generation, it)| (it.estimated_keys, generation.end)).collect(),
        )
    }

    /// Offers inserted keys to the sample.
    pub(crate) fn sample(&self, hashes: &[KeyHash], event_time: Millis, arrival: Millis) {
        let capacity = || self.live.read(|live| live.plan.capacity);
        self.history.offer(hashes, event_time, arrival, capacity);
    }
}

impl SourceCheck {
    /// The source of `new` is expected to have the keys that arrived in `live` up to `settled`,
    /// except those that have expired. Without a live filter, only an empty source is suspect.
    pub(crate) fn new(live: Option<&Filter>, new: &Filter, settled: Millis, now: Now) -> Self {
        let new_window = new.live.read(|live| live.plan.window());
        let (window, held) = live.map(|live| live.held(now)).unwrap_or_default();
        let has_key_times = window.is_some() || new_window.is_none();
        let window = window.or(new_window).map(|old| Window {
            retention: new_window.map_or(old.retention, |new| new.retention.min(old.retention)),
            ..old
        });
        let mut sample = live.map(|live| live.history.sample()).unwrap_or_default();
        // An intersection or a removal takes keys from the filter, but not from its sample.
        let removals = live.and_then(Filter::removals).unwrap_or_default();
        let is_held =
            |hash| live.is_some_and(|it| it.matches(&[hash])[0]) && !removals.may_hide(hash);
        sample.retain(|key| is_held(key.hash));
        let removed = live.map_or(0, |live| live.live.get().removed_keys_with_bits());
        let sampled_in_lag = sample.extract_if(.., |key| key.arrival > settled).count();
        let sample = sample.into_iter().map(|key| (key, false)).collect();
        Self { sample, sampled_in_lag, window, has_key_times, held, removed, ..Self::default() }
    }

    /// Takes note of source rows that are within the window.
    pub(crate) fn see(&mut self, hashes: &[KeyHash]) {
        self.rows += hashes.len() as u64;
        // The sample has the lowest hashes, so nearly every row is above all of it.
        let highest = self.sample.last().map_or(0, |(key, _)| key.hash.0);
        for hash in hashes.iter().filter(|hash| hash.0 <= highest) {
            if let Ok(place) = self.sample.binary_search_by_key(&hash.0, |(key, _)| key.hash.0) {
                (self.sample[place].1, self.has_met_a_key) = (true, true);
            }
        }
    }

    /// While this is false, expired rows should be passed to [`SourceCheck::see_any`].
    pub(crate) fn has_met_a_key(&self) -> bool {
        self.has_met_a_key || self.sample.is_empty()
    }

    /// Notes whether any of these rows, which may have expired, is a sampled key.
    pub(crate) fn see_any(&mut self, mut hashes: impl Iterator<Item = KeyHash>) {
        let highest = self.sample.last().map_or(0, |(key, _)| key.hash.0);
        let is_sampled = |hash| self.sample.iter().any(|(key, _)| key.hash == hash);
        self.has_met_a_key |= hashes.any(|hash| hash.0 <= highest && is_sampled(hash));
    }

    pub(crate) fn verdict(&self, now: Now) -> Result<(), SuspectSource> {
        // A generation that has partly expired is left out, since it is unknown which of its keys
        // have.
        let is_unexpired = |time: Millis| {
            self.has_key_times
                && self.window.is_none_or(|window| !window.has_passed(window.span(time).start, now))
        };
        let whole = self.held.iter().filter(|&&(_, end)| is_unexpired(end - 1));
        let counts = whole.map(|&(keys, _)| keys);
        let (keys, most_in_a_segment) = (counts.clone().sum(), counts.max().unwrap_or(0));
        let tested = self.sample.iter().filter(|(key, _)| is_unexpired(key.event_time));
        let (missing, tested) =
            (tested.clone().filter(|(_, found)| !found).count(), tested.count());
        // A sampled key may have expired although its time is recent, as when a filter gains a
        // window. So the source need not have all such keys, but it must have at least one sampled
        // key.
        let is_recent = |key: &Sampled| {
            self.window.is_none_or(|window| !window.has_passed(key.event_time, now))
        };
        let recent = self.sample.iter().filter(|(key, _)| is_recent(key)).count();
        // The filter counts a key once for each generation that renewed it, while the source may
        // list it only once. So a small source still passes if the result will have nearly all of
        // the sample. Sampled keys from within the lag count towards that only if enough keys came:
        // a restore may have brought them, and then they are not in the log.
        let is_replay_plausible = 2 * (self.rows + self.replayed) >= most_in_a_segment;
        let sampled = tested + if is_replay_plausible { self.sampled_in_lag } else { 0 };
        let is_sample_enough = sampled as u64 >= most_in_a_segment.min(MISSING_ONE_IN as u64);
        let is_complete = is_sample_enough && MISSING_ONE_IN * missing <= sampled;
        match (self.rows, self.expired) {
            // With few scopes, a partition may rightly have none of them.
            (0, _) if self.elsewhere > 0 && keys == 0 && recent == 0 => Ok(()),
            (0, 0) => Err(SuspectSource::Empty),
            (0, expired) => Err(SuspectSource::AllExpired(expired)),
            (rows, _) if 2 * (rows + self.replayed) + self.removed < keys && !is_complete => {
                Err(SuspectSource::Small { rows, keys })
            }
            _ if tested >= TESTED_KEYS_MIN && 2 * missing > tested => {
                Err(SuspectSource::OtherKeys { missing, tested })
            }
            _ if recent >= TESTED_KEYS_MIN && !self.has_met_a_key => {
                Err(SuspectSource::OtherKeys { missing: recent, tested: recent })
            }
            _ => Ok(()),
        }
    }
}
