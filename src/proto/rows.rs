//! Packed rows, to and from the wire.

use super::generated as wire;
use crate::filter::Error;
use crate::limits::BATCH_KEYS_MAX;
use crate::model::Rows;

impl From<Rows> for wire::Rows {
    fn from(Rows { keys, mut scope_lengths, item_lengths, event_millis }: Rows) -> Self {
        if scope_lengths.iter().all(|&length| length == 0) {
            scope_lengths.clear();
        }
        Self { keys, scope_lengths, item_lengths, event_unix_millis: event_millis }
    }
}

impl wire::Rows {
    /// Lengths that do not add up would give other keys than were meant, so they are refused.
    pub(crate) fn into_rows(self) -> Result<Rows, Error> {
        let Self { keys, mut scope_lengths, item_lengths, event_unix_millis } = self;
        let count = item_lengths.len();
        check_count("item_lengths", count)?;
        let lists = [
            ("scope_lengths", scope_lengths.len()),
            ("event_unix_millis", event_unix_millis.len()),
        ];
        if let Some((field, entries)) = lists.into_iter().find(|&(_, n)| n != 0 && n != count) {
            let problem =
                format!("has {entries} entries; it must have none, or one per row: {count}");
            return Err(Error::invalid(field, problem));
        }
        let total: u64 = scope_lengths.iter().chain(&item_lengths).copied().map(u64::from).sum();
        if total != keys.len() as u64 {
            let problem =
                format!("is {} bytes long, but the lengths add up to {total}", keys.len());
            return Err(Error::invalid("keys", problem));
        }
        scope_lengths.resize(count, 0);
        let rows = Rows { keys, scope_lengths, item_lengths, event_millis: event_unix_millis };
        rows.check_lengths().map(|()| rows)
    }
}

pub(super) fn check_count(list: &'static str, count: usize) -> Result<(), Error> {
    if count > BATCH_KEYS_MAX {
        return Err(Error::invalid(
            list,
            format!("has {count} entries; the limit is {BATCH_KEYS_MAX}"),
        ));
    }
    Ok(())
}
