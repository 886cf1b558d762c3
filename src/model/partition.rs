//! Which partition of a cluster holds a key.
//!
//! Stored data rests on this: a change would turn keys into false "absent"s.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::rows::Rows;
use crate::filter::Spec;
use crate::limits::PARTITIONS_MAX;

/// "bloomgat" in ASCII. Filters hash with seeds of their own, so the keys of one partition still
/// spread over all of a filter's blocks.
const SEED: u64 = 0x626c_6f6f_6d67_6174;

/// By the scope, so that a user's keys are together, or by the item where there is none.
#[inline]
pub(crate) fn partition_of(scope: &[u8], item: &[u8], partitions: u32) -> u32 {
    let chosen = if scope.is_empty() { item } else { scope };
    (xxh3_64_with_seed(chosen, SEED) % u64::from(partitions.max(1))) as u32
}

/// One of a cluster's partitions. A single server is partition 0 of 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Partition {
    pub(crate) index: u32,
    pub(crate) count: u32,
}

impl Partition {
    pub(crate) const WHOLE: Self = Self { index: 0, count: 1 };

    #[inline]
    pub(crate) fn owns(self, scope: &[u8], item: &[u8]) -> bool {
        self.count == 1 || partition_of(scope, item, self.count) == self.index
    }

    /// Its part of a filter's capacity.
    pub(crate) fn of_capacity(self, capacity: u64) -> u64 {
        capacity.div_ceil(self.count.into())
    }

    pub(crate) fn of_spec(self, spec: &Spec) -> Spec {
        Spec { capacity: self.of_capacity(spec.capacity), ..spec.clone() }
    }

    /// The rows that it holds.
    pub(crate) fn own_rows(self, rows: &Rows) -> Rows {
        let mut own = Rows::default();
        for (scope, item, time) in rows.iter().filter(|(scope, item, _)| self.owns(scope, item)) {
            own.push_millis(scope, item, time);
        }
        own
    }
}

/// The rows of each partition.
pub(crate) fn split_rows(rows: &Rows, partitions: u32) -> Vec<Rows> {
    let mut parts = vec![Rows::default(); partitions.max(1) as usize];
    for (scope, item, time) in rows.iter() {
        parts[partition_of(scope, item, partitions) as usize].push_millis(scope, item, time);
    }
    parts
}

/// The header by which a call says what it is meant for.
pub(crate) const ADDRESSEE_HEADER: &str = "bloomgate-for";
/// That header's value for a call that any replica may take, and no single server.
pub(crate) const ANY_CLUSTER: &str = "*";

/// That header's value: a cluster, and for a forwarded call the partition too.
pub(crate) fn addressee(cluster: u64, partition: Option<u32>) -> String {
    partition.map_or(format!("{cluster:x}"), |partition| format!("{cluster:x}/{partition}"))
}

/// A sort key for a partition's servers, as the server at `anchor` and its clients prefer them.
/// That server comes first. The others follow in an order that is fixed for that anchor, whichever
/// of them come and go.
pub(crate) fn preference(anchor: &str, address: &str) -> (bool, u64) {
    (
        anchor != address,
        xxh3_64_with_seed(address.as_bytes(), xxh3_64_with_seed(anchor.as_bytes(), SEED)),
    )
}

/// Makes the token `all` stand for the inserts of `more` too. It stays short however many it takes
/// in, since it keeps only the furthest position of each partition.
pub fn merge_tokens(all: &mut String, more: &str) {
    if all.is_empty() {
        return more.clone_into(all);
    }
    let mut furthest = BTreeMap::new();
    for token in all.split(',').chain(more.split(',')).filter(|token| !token.is_empty()) {
        // Positions are in hexadecimal, so the longer is the greater.
        let (log, position) = token.rsplit_once('-').unwrap_or((token, ""));
        let found = furthest.entry(log).or_insert((0, token));
        *found = (position.len(), token).max(*found);
    }
    *all = furthest.into_values().map(|(_, token)| token).collect::<Vec<_>>().join(",");
}

impl fmt::Display for Partition {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}/{}", self.index, self.count)
    }
}

impl FromStr for Partition {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = |text: &str| text.trim().parse::<u32>().ok();
        match text.split_once('/').and_then(|(index, count)| number(index).zip(number(count))) {
            Some((index, count)) if index < count && count <= PARTITIONS_MAX => {
                Ok(Self { index, count })
            }
            _ => Err(format!(
                "it must be I/N, with I from 0 to N - 1 and N up to {PARTITIONS_MAX}, such as 0/4"
            )),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// From the reference implementation of XXH3.
    #[test]
    fn keys_keep_their_partitions() {
        let of = |scope: &str, item: &str| {
            [2, 7, 256].map(|count| partition_of(scope.as_bytes(), item.as_bytes(), count))
        };
        assert_eq!(of("user-1", "a"), [1, 3, 233]);
        assert_eq!(of("user-1", "b"), of("", "user-1"));
        assert_eq!(of("", "1074638"), [0, 1, 130]);
        assert_eq!(of("", ""), [1, 3, 237]);
    }

    #[test]
    fn merged_tokens_have_the_furthest_position_of_each_partition() {
        let mut all = String::new();
        for more in ["1:aa-f", "0:aa-9,1:aa-10", "", "0:aa-2", "1:aa-e"] {
            merge_tokens(&mut all, more);
        }
        assert_eq!(all, "0:aa-9,1:aa-10");
    }
}
