//! Inserting rows in bulk.

use super::{Client, Error, Rows, RowsInserted};
use crate::limits::KEY_BYTES_MAX;
use crate::proto::spread;

impl Client {
    /// Adds rows that each have a scope and a time of their own. After an error some may have
    /// been added; it is always safe to insert them all again.
    pub async fn insert_rows(&self, filter: &str, rows: Rows) -> Result<RowsInserted, Error> {
        let mut total = RowsInserted::default();
        for part in checked(rows)? {
            let send = |partition, part| self.call_repeatable(Some(partition), part);
            total.absorb(spread::insert_rows(filter, part, self.routes.partitions(), send).await?);
        }
        Ok(total)
    }
}

/// The rows as one or more messages that fit the server's limits.
pub(super) fn checked(rows: Rows) -> Result<Vec<Rows>, Error> {
    match rows.first_too_long() {
        Some((field, row, length)) => Err(Error::invalid(format!(
            "the {field} of row {row} is {length} bytes long; the limit is {KEY_BYTES_MAX}"
        ))),
        None => Ok(rows.split()),
    }
}
