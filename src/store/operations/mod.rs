//! The calls that change a store, as far as they are the same for every backend.

pub(super) mod control;
pub(super) mod declare;
pub(super) mod insert;
mod room_makers;
pub(super) mod shares;
mod transfer;
