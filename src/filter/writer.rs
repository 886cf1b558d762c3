//! What only the holder of a filter's writer lock may touch.

use std::sync::Arc;
use std::time::Duration;

use super::Entry;
use super::segment::Segment;
use super::slots::{Chain, ChainTable};

#[derive(Default)]
pub(super) struct Writer {
    /// Segments and tables that have left the list. Holding them here until readers have let go
    /// keeps a reader from being the one to free them.
    pub(super) retired: Vec<Arc<dyn Send + Sync>>,
    /// The next generation's first segment, so that its inserts wait for no allocation.
    pub(super) spare: Option<Box<Segment>>,
}

impl Writer {
    pub(super) fn free_retired(&mut self) {
        self.retired.retain(|memory| Arc::strong_count(memory) > 1);
    }

    pub(super) fn retire(&mut self, entries: Vec<Entry>) {
        self.retired.extend(entries.into_iter().map(|entry| entry.segment as _));
    }

    pub(super) fn retire_tables(&mut self, tables: Vec<ChainTable>) {
        self.retired.extend(tables.into_iter().map(|table| table.memory as _));
    }

    /// Takes a version of the removals or of the layers.
    pub(super) fn retire_version(&mut self, version: Option<Arc<impl Send + Sync + 'static>>) {
        self.retired.extend(version.map(|version| version as _));
        self.free_retired();
    }

    pub(super) fn retire_chains(&mut self, chains: impl IntoIterator<Item = Chain>) {
        chains.into_iter().for_each(|chain| self.retire_tables(chain.tables));
    }
}

/// Polls `released` until readers have let go of old segments, which takes one batch. Gives up
/// after about a second, since an export may hold them for much longer.
pub(crate) fn wait_for_readers(mut released: impl FnMut() -> bool) {
    for _ in 0..1000 {
        if released() {
            return;
        }
        std::thread::sleep(Duration::from_millis(1));
    }
}
