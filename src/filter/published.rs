//! A value that is replaced whole, and read without a lock.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::sync::{ArcSwap, fence};

pub(super) struct Published<T>(ArcSwap<T>);

impl<T> Published<T> {
    pub(super) fn new(value: T) -> Self {
        Self(ArcSwap::new(Arc::new(value)))
    }

    #[inline]
    pub(super) fn read<R>(&self, read: impl FnOnce(&T) -> R) -> R {
        read(&self.0.load())
    }

    /// The value, to keep for longer than one batch.
    pub(super) fn get(&self) -> Arc<T> {
        self.0.load_full()
    }

    /// Replaces the value. Afterwards, every `write_through` has either made its writes visible
    /// to this thread or will run again on the new value.
    pub(super) fn publish(&self, value: T) {
        self.0.store(Arc::new(value));
        // Pairs with the fence in `write_through`: of two threads that each write, fence and then
        // read what the other wrote, at least one sees the other's write.
        fence(SeqCst);
    }

    /// Runs `write`, which changes atomics inside the value, until the value that it ran on is
    /// still the published one afterwards. A swap does not wait for those who hold the old value,
    /// so without the repeat, their writes could land where no one will look again.
    #[inline]
    pub(super) fn write_through<R>(&self, mut write: impl FnMut(&T) -> R) -> R {
        let mut value = self.0.load();
        loop {
            let result = write(&value);
            fence(SeqCst);
            // `value` is still held, so its address cannot have been reused.
            let current = self.0.load();
            if Arc::ptr_eq(&value, &current) {
                return result;
            }
            value = current;
        }
    }
}
