//! The acknowledgements of inserts, and what callers report of lookups.

use super::partition::merge_tokens;

/// The acknowledgement of an insert.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct InsertReply {
    /// What a lookup said of each item just before. Two racing inserts of one key may both be
    /// told `false`, and one that was sent again may be told `true` by its own first try.
    pub maybe_present_before: Vec<bool>,
    /// Items left out because their time was already outside the window.
    pub skipped_expired: u64,
    /// Items left out because their time was not after the cut-off of a removal.
    pub skipped_removed: u64,
    /// For [`Client::contains_after`](crate::client::Client::contains_after).
    pub token: String,
}

/// The acknowledgement of [`Client::insert_new`](crate::client::Client::insert_new).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct NewItems {
    /// For each item, whether this call is the one that added it. A new item gets `false` at the
    /// filter's false-positive rate, and so does one that was left out.
    pub is_new: Vec<bool>,
    /// Items left out because their time was already outside the window.
    pub skipped_expired: u64,
    /// Items left out because their time was not after the cut-off of a removal.
    pub skipped_removed: u64,
    /// For [`Client::contains_after`](crate::client::Client::contains_after).
    pub token: String,
}

impl NewItems {
    /// Within the crate such an insert has the usual reply, in which every key that is not new
    /// counts as present before.
    pub(crate) fn of(reply: InsertReply) -> Self {
        let InsertReply { maybe_present_before, skipped_expired, skipped_removed, token } = reply;
        let is_new = maybe_present_before.into_iter().map(|before| !before).collect();
        Self { is_new, skipped_expired, skipped_removed, token }
    }
}

impl RowsInserted {
    pub(crate) fn absorb(&mut self, other: Self) {
        self.inserted += other.inserted;
        self.skipped_expired += other.skipped_expired;
        self.skipped_removed += other.skipped_removed;
        self.revived += other.revived;
        merge_tokens(&mut self.token, &other.token);
    }
}

/// The acknowledgement of [`Client::insert_rows`](crate::client::Client::insert_rows).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct RowsInserted {
    /// Rows that were inserted.
    pub inserted: u64,
    /// Rows left out because their time was already outside the window.
    pub skipped_expired: u64,
    /// Rows left out because their time was not after the cut-off of a removal.
    pub skipped_removed: u64,
    /// Inserted rows that had no time, and were of a removed key or a forgotten scope.
    pub revived: u64,
    /// For [`Client::contains_after`](crate::client::Client::contains_after).
    pub token: String,
}

/// Counts of answers, for [`Client::report_outcomes`](crate::client::Client::report_outcomes).
/// Start from `Outcomes::default()`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Outcomes {
    /// Items that answered "absent" and were not in the exact store, or were not looked for.
    pub true_absents: u32,
    /// Items that answered "maybe" and were not in the exact store.
    pub false_maybes: u32,
    /// Items that answered "absent" though they were inserted and had not expired.
    pub false_absents: u32,
}
