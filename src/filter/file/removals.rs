//! A filter's removals in its file: a summary in the header, and the entries in sections.

use bytes::{Buf, BufMut};

use super::CHUNK_BYTES;
use crate::filter::format::{Malformed, get_time};
use crate::filter::removals::table::{Entry, Table};
use crate::filter::removals::{LastForget, Removals};
use crate::filter::serials::Serials;
use crate::filter::{MILLIS_MAX, Millis, Now};
use crate::limits::REMOVALS_MAX;

const STORED_ENTRY_BYTES: usize = 32;
pub(super) const REMOVALS_BYTES_MAX: usize = 44 + Serials::BYTES_MAX;

/// All but the entries.
pub(super) struct StoredRemovals {
    /// Of keys, and of scopes.
    pub(super) counts: [u64; 2],
    /// How much longer all entries must stay, after a jump of the wall clock.
    delay: Millis,
    last_forget: Option<LastForget>,
    serials: Serials,
}

impl StoredRemovals {
    pub(super) fn of(removals: &Removals, now: Now) -> Self {
        let Removals { keys, scopes, last_forget, serials } = removals;
        let (counts, delay) = ([keys.len(), scopes.len()], now.jump().clamp(0, MILLIS_MAX));
        Self { counts, delay, last_forget: *last_forget, serials: serials.clone() }
    }

    pub(super) fn with(&self, [keys, scopes]: [Table; 2], now: Now) -> Removals {
        let (last_forget, serials) = (self.last_forget, self.serials.clone());
        let mut removals = Removals { keys, scopes, last_forget, serials };
        // A store that knows of a jump since the file was written sets the wall clock back by it.
        if let delay @ 1.. = self.delay + (-now.jump()).max(0) {
            removals.delay(delay);
        }
        removals
    }

    /// The size of the keys' entries, and of the scopes'.
    pub(super) fn array_bytes(&self) -> [u64; 2] {
        self.counts.map(|count| count * STORED_ENTRY_BYTES as u64)
    }

    pub(super) fn put(&self, body: &mut Vec<u8>) {
        self.counts.into_iter().for_each(|count| body.put_u64_le(count));
        body.put_i64_le(self.delay);
        let none = LastForget { time: 0, until: 0, rebuilt: None };
        let LastForget { time, until, rebuilt } = self.last_forget.unwrap_or(none);
        body.put_i64_le(time);
        body.put_i64_le(rebuilt.unwrap_or(0));
        body.put_u32_le(until);
        self.serials.put(body);
    }

    pub(super) fn get(body: &mut &[u8]) -> Result<Self, Malformed> {
        let counts = [body.try_get_u64_le()?, body.try_get_u64_le()?];
        let (delay, time, rebuilt) = (get_time(body)?, get_time(body)?, get_time(body)?);
        let (until, serials) = (body.try_get_u32_le()?, Serials::get(body)?);
        // Calls that race may pass the limit a little.
        let is_sound = counts.iter().all(|&it| it <= 2 * REMOVALS_MAX) && delay >= 0;
        Malformed::unless(is_sound, "its removals are out of range")?;
        let last = LastForget { time, until, rebuilt: Some(rebuilt).filter(|&time| time != 0) };
        Ok(Self { counts, delay, last_forget: (time != 0).then_some(last), serials })
    }
}

/// Replaces the contents of `section` with the next entries.
pub(super) fn put_entries<'a>(
    section: &mut Vec<u8>,
    entries: &mut impl Iterator<Item = &'a Entry>,
) {
    section.clear();
    for &Entry { hash, check, until, cut_off, mark } in
        entries.take(CHUNK_BYTES / STORED_ENTRY_BYTES)
    {
        section.put_u64_le(hash);
        section.put_u32_le(check);
        section.put_u32_le(until);
        section.put_i64_le(cut_off);
        section.put_u64_le(mark);
    }
}

pub(super) fn get_entries(mut section: &[u8]) -> Result<Vec<Entry>, Malformed> {
    let (bytes, mut entries) = (&mut section, Vec::new());
    while !bytes.is_empty() {
        let (hash, check, until) =
            (bytes.try_get_u64_le()?, bytes.try_get_u32_le()?, bytes.try_get_u32_le()?);
        entries.push(Entry {
            hash,
            check,
            until,
            cut_off: get_time(bytes)?,
            mark: bytes.try_get_u64_le()?,
        });
        Malformed::unless(check != 0, "a removal has no second hash")?;
    }
    Ok(entries)
}
