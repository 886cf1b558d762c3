//! Values that a child of `fork` must leave alone.

use std::process;

/// Only the process that made the value can reach it. A child does not even drop it: that could
/// wait for a lock whose holder was not copied, or take a socket out of the parent's `epoll` set.
pub(crate) struct ProcessLocal<T> {
    owner: u32,
    value: Option<T>,
}

impl<T> ProcessLocal<T> {
    pub(crate) fn new(value: T) -> Self {
        Self { owner: process::id(), value: Some(value) }
    }

    /// `None` after a fork.
    pub(crate) fn get(&self) -> Option<&T> {
        self.value.as_ref().filter(|_| self.owner == process::id())
    }

    /// After a fork, it starts again from the default.
    pub(crate) fn get_or_renew(&mut self) -> &mut T
    where
        T: Default,
    {
        if self.get().is_none() {
            *self = Self::new(T::default());
        }
        self.value.get_or_insert_default()
    }
}

impl<T> Drop for ProcessLocal<T> {
    fn drop(&mut self) {
        if self.get().is_none() {
            std::mem::forget(self.value.take());
        }
    }
}
