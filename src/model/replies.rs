//! The acknowledgements of inserts, and what callers report of lookups.

/// The acknowledgement of an insert.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct InsertReply {
    /// What a lookup said of each item just before. Two racing inserts of one key may both be
    /// told `false`, and one that was sent again may be told `true` by its own first try.
    pub maybe_present_before: Vec<bool>,
    /// Items left out because their time was already outside the window.
    pub skipped_expired: u64,
    /// For [`Client::contains_after`](crate::client::Client::contains_after).
    pub token: String,
}

/// The acknowledgement of [`Client::insert_rows`](crate::client::Client::insert_rows).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct RowsInserted {
    /// Rows that were inserted.
    pub inserted: u64,
    /// Rows left out because their time was already outside the window.
    pub skipped_expired: u64,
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
