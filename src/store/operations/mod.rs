//! The calls that change a store, as far as they are the same for every backend.

mod control;
pub(super) mod declare;
pub(super) mod insert;
pub(super) mod transfer;
