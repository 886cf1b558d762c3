//! The last part of a header: the filter's history. Only a server's filters have one.

use bytes::{Buf, BufMut};

use crate::bloom::KeyHash;
use crate::filter::format::Malformed;
use crate::filter::history::{LastRebuild, Sampled, SavedHistory};
use crate::filter::{MILLIS_MAX, Millis};
use crate::limits::{CAPACITY_MAX, SAMPLE_KEYS_MAX};

pub(super) const HISTORY_BYTES_MAX: usize = 60 + SAMPLE_KEYS_MAX * 24;

/// Whether there is anything to write. The flags say whether the filter is built.
pub(super) fn is_needed(sized_for: u64, history: &SavedHistory) -> bool {
    sized_for != 0
        || *history
            != SavedHistory { awaits_build: history.awaits_build, ..SavedHistory::default() }
}

pub(super) fn put(body: &mut Vec<u8>, sized_for: u64, history: &SavedHistory) {
    body.put_u64_le(sized_for);
    let arrivals = history.arrivals.clone().map_or([1, 0], |range| [*range.start(), *range.end()]);
    let LastRebuild { began, duration, rows, source } = history.last_rebuild.unwrap_or_default();
    arrivals.into_iter().chain([began, duration]).for_each(|time| body.put_i64_le(time));
    body.put_u64_le(rows);
    body.put_u32_le(history.sample.len() as u32);
    for Sampled { hash, event_time, arrival } in &history.sample {
        body.put_u64_le(hash.0);
        body.put_i64_le(*event_time);
        body.put_i64_le(*arrival);
    }
    if source != 0 {
        body.put_u64_le(source);
    }
}

/// Returns the keys that the filter is sized for, and the rest.
pub(super) fn get(body: &mut &[u8]) -> Result<(u64, SavedHistory), Malformed> {
    let sized_for = body.try_get_u64_le()?;
    let arrivals = Some(get_time(body)?..=get_time(body)?).filter(|range| !range.is_empty());
    let (began, duration, rows) = (get_time(body)?, get_time(body)?, body.try_get_u64_le()?);
    let count = body.try_get_u32_le()? as usize;
    let sound = sized_for <= CAPACITY_MAX && duration >= 0 && count <= SAMPLE_KEYS_MAX;
    Malformed::unless(sound, "its history is out of range")?;

    let mut sample = Vec::with_capacity(count);
    for _ in 0..count {
        let hash = KeyHash(body.try_get_u64_le()?);
        sample.push(Sampled { hash, event_time: get_time(body)?, arrival: get_time(body)? });
    }
    let is_sorted = sample.is_sorted_by(|a, b| a.hash.0 < b.hash.0);
    Malformed::unless(is_sorted, "its sample is out of order")?;
    let source = if body.is_empty() { 0 } else { body.try_get_u64_le()? };
    let last_rebuild = (began != 0).then_some(LastRebuild { began, duration, rows, source });
    Ok((sized_for, SavedHistory { awaits_build: false, arrivals, last_rebuild, sample }))
}

fn get_time(body: &mut &[u8]) -> Result<Millis, Malformed> {
    Some(body.try_get_i64_le()?)
        .filter(|time| (-MILLIS_MAX..=MILLIS_MAX).contains(time))
        .ok_or(Malformed("a time in its history is out of range"))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Snapshots hold these bytes, so they must never change.
    #[test]
    fn a_source_is_the_last_eight_bytes() {
        let last_rebuild = Some(LastRebuild { began: 2, duration: 3, rows: 4, source: 5 });
        let (history, mut body) =
            (SavedHistory { last_rebuild, ..SavedHistory::default() }, Vec::new());
        put(&mut body, 0, &history);
        let fields = [0, 1, 0, 2, 3, 4].map(u64::to_le_bytes);
        assert_eq!(body, [fields.as_flattened(), &[0; 4], &5_u64.to_le_bytes()].concat());
        assert_eq!(get(&mut &body[..]).ok(), Some((0, history)));
    }
}
