//! The types that can be sent as items, and how a long list of them is split.

use super::Error;
use crate::limits::{KEY_BYTES_MAX, MESSAGE_BYTES_MAX};

/// Smaller than the server's limits, so that one caller's bulk load yields to others' lookups.
pub(super) const REQUEST_KEYS: usize = 10_000;
pub(super) const REQUEST_BYTES: usize = 1 << 20;
const _: () = assert!(2 * REQUEST_BYTES < MESSAGE_BYTES_MAX);

/// An item's tag and length on the wire, at most.
const ITEM_OVERHEAD_BYTES: usize = 3;

/// Text, bytes or a `u64` id. An id is the same key as its decimal spelling.
pub trait Item: sealed::Item {}

impl<T: sealed::Item + ?Sized> Item for T {}

pub(super) use sealed::Lists;

#[allow(unreachable_pub)]
mod sealed {
    use std::borrow::Cow;

    /// A request's three lists, of which one is used.
    #[derive(Clone, Debug, Default)]
    pub struct Lists {
        pub items: Vec<String>,
        pub raw_items: Vec<Vec<u8>>,
        pub ids: Vec<u64>,
    }

    pub trait Item {
        fn is_id(&self) -> bool {
            false
        }

        fn length(&self) -> usize;
        fn push_to(&self, lists: &mut Lists);
        /// The bytes of the key.
        fn spelling(&self) -> Cow<'_, [u8]>;
    }

    macro_rules! items {
        ($($type:ty => $list:ident),*) => {$(
            impl Item for $type {
                fn length(&self) -> usize {
                    self.len()
                }

                fn push_to(&self, lists: &mut Lists) {
                    lists.$list.push(self.to_owned());
                }

                fn spelling(&self) -> Cow<'_, [u8]> {
                    Cow::Borrowed(self.as_ref())
                }
            }
        )*};
    }

    items!(str => items, String => items, [u8] => raw_items, Vec<u8> => raw_items);

    impl<const N: usize> Item for [u8; N] {
        fn length(&self) -> usize {
            N
        }

        fn push_to(&self, lists: &mut Lists) {
            self[..].push_to(lists);
        }

        fn spelling(&self) -> Cow<'_, [u8]> {
            Cow::Borrowed(self)
        }
    }

    impl Item for u64 {
        fn is_id(&self) -> bool {
            true
        }

        fn length(&self) -> usize {
            size_of::<u64>()
        }

        fn push_to(&self, lists: &mut Lists) {
            lists.ids.push(*self);
        }

        fn spelling(&self) -> Cow<'_, [u8]> {
            self.to_string().into_bytes().into()
        }
    }

    impl<T: Item + ?Sized> Item for &T {
        fn is_id(&self) -> bool {
            T::is_id(self)
        }

        fn length(&self) -> usize {
            T::length(self)
        }

        fn push_to(&self, lists: &mut Lists) {
            T::push_to(self, lists);
        }

        fn spelling(&self) -> Cow<'_, [u8]> {
            T::spelling(self)
        }
    }
}

/// One request's worth of items.
pub(super) struct Part {
    pub(super) lists: Lists,
    pub(super) keys: usize,
    pub(super) bytes: usize,
}

/// Refuses what the server would, before the first part of a long list has changed anything.
pub(super) fn check_lengths<I: Item>(scope: &str, items: &[I]) -> Result<(), Error> {
    let too_long = |field: String, length| {
        Error::invalid(format!("{field} is {length} bytes long; the limit is {KEY_BYTES_MAX}"))
    };
    if scope.len() > KEY_BYTES_MAX {
        return Err(too_long("scope".into(), scope.len()));
    }
    match items.iter().position(|item| item.length() > KEY_BYTES_MAX) {
        Some(index) => Err(too_long(format!("items[{index}]"), items[index].length())),
        None => Ok(()),
    }
}

/// Splits items into requests, each with its size in bytes. No items make one empty request, which
/// still checks the filter.
pub(super) fn slices<I: Item>(items: &[I]) -> impl Iterator<Item = (&[I], usize)> {
    let mut rest = Some(items);
    std::iter::from_fn(move || {
        let (items, mut keys, mut bytes) = (rest?, 0, 0);
        while keys < REQUEST_KEYS.min(items.len()) && bytes < REQUEST_BYTES {
            bytes += items[keys].length() + ITEM_OVERHEAD_BYTES;
            keys += 1;
        }
        rest = Some(&items[keys..]).filter(|rest| !rest.is_empty());
        Some((&items[..keys], bytes))
    })
}

/// As [`slices`], with the items copied into a request's lists.
pub(super) fn split<I: Item>(items: &[I]) -> impl Iterator<Item = Part> {
    slices(items).map(|(items, bytes)| {
        let mut lists = Lists::default();
        items.iter().for_each(|item| item.push_to(&mut lists));
        Part { lists, keys: items.len(), bytes }
    })
}
