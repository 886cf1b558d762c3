//! The suite for slots, over every kernel.
