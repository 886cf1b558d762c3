//! Tables of slots, which hold the keys of many generations in one cache line each.
//!
//! A slot is a key's fingerprint and the tag of a generation, and zero is an empty slot. Nothing
//! ever moves: a key that is inserted again only gets a later tag, and a sweep empties the slots of
//! an expired tag. Lookups do not read tags at all.
//!
//! Tables form a chain. A key that finds its part of a line full spills into the next table, and
//! sets a bit in the line's spill mark. Only a key whose bit is set has to be looked up there.

mod insert;
mod line;
mod lookup;
mod merge;
mod sizing;
mod table;
#[cfg(test)]
mod tests;

/// The atomic of `line`, which `tests/interleavings.rs` swaps for loom's.
mod sync {
    pub(super) use std::sync::atomic::AtomicU64;
}

pub(crate) use insert::insert_into_chain;
pub(crate) use line::{Stamp, Tag};
pub(crate) use lookup::mark_present_in_chain;
pub(crate) use sizing::TableShape;
pub(crate) use table::Table;

/// A table in a chain, as one lookup or insert is to treat it.
#[derive(Clone, Copy)]
pub(crate) struct Link<'a> {
    pub(crate) table: &'a Table,
    /// Whether the insert's keys may use its slots. They pass through its marks either way.
    pub(crate) is_open: bool,
    /// Whether it has keys that are in its marks alone, so that a mark means "maybe".
    pub(crate) is_overfilled: bool,
}
