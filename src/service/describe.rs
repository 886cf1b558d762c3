//! A filter as administrative calls describe it.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use crate::model::FilterInfo;
use crate::store::{Entry, Store};

pub(super) fn describe(store: &Store, name: &str, entry: &Entry) -> FilterInfo {
    // Read first, so that a filter which is seen to answer is also seen to have been built.
    let reason = entry.why_unavailable();
    let (answering, now) = (entry.named().filter(|_| reason.is_none()), Instant::now());
    FilterInfo {
        name: name.into(),
        spec: entry.spec(),
        unavailable: reason.map(Into::into),
        stats: answering.map(|named| named.filter.stats(store.now())),
        fullest_share_load: None,
        rebuild: store.rebuild_status(name, entry),
        sampled: answering.map(|named| named.sampled(now)).unwrap_or_default(),
        reported: answering.map(|named| named.reported(now)).unwrap_or_default(),
        false_absents: entry.named().map_or(0, |named| named.traffic.false_absents.load(Relaxed)),
        deployment: store.deployment(),
    }
}
