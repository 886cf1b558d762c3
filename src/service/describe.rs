//! A filter as administrative calls describe it.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use crate::proto::{FilterInfo, FilterState};
use crate::store::{Entry, Store};

pub(crate) fn describe(store: &Store, name: &str, entry: &Entry) -> FilterInfo {
    // First, so that a filter which is seen to answer is also seen to have been built.
    let reason = entry.why_unavailable();
    let (answering, now) = (entry.named().filter(|_| reason.is_none()), Instant::now());
    FilterInfo {
        name: name.into(),
        spec: entry.spec().as_ref().map(Into::into),
        state: reason.map_or(FilterState::Ready, |_| FilterState::Unavailable).into(),
        unavailable_reason: reason.unwrap_or_default().into(),
        stats: answering.map(|named| named.filter.stats(store.now()).into()),
        rebuild: Some(store.rebuild_status(name, entry).into()),
        sampled: answering.map(|named| named.sampled(now).into()),
        reported: answering.map(|named| named.reported(now).into()),
        false_absents: entry.named().map_or(0, |named| named.traffic.false_absents.load(Relaxed)),
        deployment: store.deployment(),
    }
}
