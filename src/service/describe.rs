//! A filter as administrative calls describe it.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use crate::filter::KeyScopes;
use crate::model::FilterInfo;
use crate::store::{Entry, Store};

/// More would not fit in the 4 MiB that clients take. Partitions, or a union of long windows of
/// slots, can have more.
pub(super) const SEGMENTS_SHOWN: usize = 16_384;

pub(super) fn describe(store: &Store, name: &str, entry: &Entry) -> FilterInfo {
    // Read first, so that a filter which is seen to answer is also seen to have been built.
    let reason = entry.why_unavailable();
    let (answering, now) = (entry.named().filter(|_| reason.is_none()), Instant::now());
    let mut stats = answering.map(|named| named.filter.stats(store.now()));
    stats.iter_mut().for_each(|stats| stats.segments.truncate(SEGMENTS_SHOWN));
    let key_scopes = answering.map_or(KeyScopes::Unknown, |named| named.filter.key_scopes());
    let mismatches = answering.and_then(|named| named.traffic.scope_mismatches.against(key_scopes));
    FilterInfo {
        name: name.into(),
        spec: entry.spec(),
        unavailable: reason.map(Into::into),
        stats,
        fullest_share_load: None,
        rebuild: store.rebuild_status(name, entry),
        sampled: answering.map(|named| named.sampled(now)).unwrap_or_default(),
        reported: answering.map(|named| named.reported(now)).unwrap_or_default(),
        false_absents: entry.named().map_or(0, |named| named.traffic.false_absents.load(Relaxed)),
        key_scopes,
        scope_mismatches: mismatches.map_or(0, |(keys, _)| keys),
        erasure: answering.and_then(|named| store.erasure(&named.filter)),
        deployment: store.deployment(),
        is_partial: false,
        key: entry.filter().map(|it| it.key_info(store.now())).unwrap_or_default(),
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, SystemTime};

    use super::*;
    use crate::filter::{Layout, MemoryBudget, MergeOp, Spec};

    #[test]
    fn a_union_of_long_windows_shows_no_more_segments_than_a_reply_can_hold() {
        const HOUR: Duration = Duration::from_secs(3_600);
        let (store, hours) = (Store::in_memory(MemoryBudget::unlimited()), 1_000);
        let spec = Spec::new(0).with_retention(hours * HOUR).with_rotate_every(HOUR).with_seed(1);
        let names = Vec::from_iter((0..17).map(|nth| format!("f{nth}")));
        for (name, nth) in names.iter().zip(0..) {
            // Tables of different sizes are kept side by side.
            let spec =
                Spec { capacity: 2_000 + 200 * nth, ..spec.clone().with_layout(Layout::Slots) };
            let (entry, _) = store.create(name, &spec).unwrap();
            for age in 0..hours {
                let time = Some(SystemTime::now() - age * HOUR);
                entry
                    .filter()
                    .unwrap()
                    .insert_batch("", &[u64::from(age)], time, store.now())
                    .unwrap();
            }
        }
        let entry = store.merge(&names[0], MergeOp::Union, &names[1..]).unwrap();
        let stats = describe(&store, &names[0], &entry).stats.unwrap();
        assert!(stats.segment_count > SEGMENTS_SHOWN, "{}", stats.segment_count);
        assert_eq!(stats.segments.len(), SEGMENTS_SHOWN);
    }
}
