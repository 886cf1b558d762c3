//! The keys of one lookup or insert, borrowed from wherever the protocol has decoded them.

use std::time::SystemTime;

use super::partition::Partition;
use crate::limits::{BATCH_KEYS_MAX, KEY_BYTES_MAX};

pub(crate) struct Lookup<'a> {
    pub(crate) filter: &'a str,
    pub(crate) keys: Keys<'a>,
    /// The tokens of inserts that the answer must include, with commas between them.
    pub(crate) after_token: Option<&'a str>,
}

pub(crate) struct Insert<'a> {
    pub(crate) filter: &'a str,
    pub(crate) keys: Keys<'a>,
    /// `None` is the server's present.
    pub(crate) event_time: Option<SystemTime>,
    /// Of all such inserts and all copies in them, at most one is told that a key was not present.
    pub(crate) is_exclusive: bool,
}

/// Some items within one scope.
#[derive(Clone, Copy)]
pub(crate) struct Keys<'a> {
    pub(crate) scope: &'a [u8],
    /// What the protocol calls the list of items, for messages.
    pub(crate) list: &'static str,
    /// How many items the caller sent. A decoder need not keep those past [`BATCH_KEYS_MAX`].
    pub(crate) count: usize,
    items: Items<'a>,
}

/// An id is the same key as its decimal spelling, and text the same as its bytes.
#[derive(Clone, Copy)]
pub(crate) enum Items<'a> {
    Bytes(&'a [&'a [u8]]),
    Ids(&'a [u64]),
}

impl<'a> Items<'a> {
    pub(crate) fn chunks(self, most: usize) -> impl Iterator<Item = Self> + 'a {
        let (bytes, ids) = match self {
            Self::Bytes(bytes) => (bytes, &[][..]),
            Self::Ids(ids) => (&[][..], ids),
        };
        bytes.chunks(most).map(Self::Bytes).chain(ids.chunks(most).map(Self::Ids))
    }
}

impl<'a> Keys<'a> {
    pub(crate) fn new(scope: &'a [u8], list: &'static str, count: usize, items: Items<'a>) -> Self {
        Self { scope, list, count, items }
    }

    /// The items, if they are within the limits. The error gives lengths and places but never a
    /// key, since it may end up in a log.
    #[inline]
    pub(crate) fn checked(&self) -> Result<Items<'a>, String> {
        let Self { scope, list, count, items } = *self;
        if count > BATCH_KEYS_MAX {
            Err(format!("{list} has {count} entries; the limit is {BATCH_KEYS_MAX}"))
        } else if scope.len() > KEY_BYTES_MAX {
            Err(format!("scope is {} bytes long; the limit is {KEY_BYTES_MAX}", scope.len()))
        } else if let Items::Bytes(items) = items
            // Without a branch for each item, this part takes a fraction of the time.
            && items.iter().fold(0, |bits, item| bits | item.len()) > KEY_BYTES_MAX
            && let Some(index) = items.iter().position(|item| item.len() > KEY_BYTES_MAX)
        {
            let length = items[index].len();
            Err(format!("{list}[{index}] is {length} bytes long; the limit is {KEY_BYTES_MAX}"))
        } else {
            Ok(items)
        }
    }

    /// Whether `partition` holds every one of these keys.
    #[inline]
    pub(crate) fn are_all_in(&self, partition: Partition) -> bool {
        match self.items {
            _ if partition.count == 1 => true,
            _ if !self.scope.is_empty() => partition.owns(self.scope, b""),
            Items::Bytes(items) => items.iter().all(|item| partition.owns(b"", item)),
            Items::Ids(ids) => {
                ids.iter().all(|&id| partition.owns(b"", itoa::Buffer::new().format(id).as_bytes()))
            }
        }
    }
}
