//! A limit on the values in a column of lists. The parquet crate decodes whole rows, and a few bytes
//! can declare a row of billions of values.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parquet::column::page::{Page, PageMetadata, PageReader};
use parquet::errors::{ParquetError, Result};

use super::ranges::external;
use crate::limits::PARQUET_LIST_VALUES_MAX;
use crate::source::error::Reason;

pub(super) struct CountedPages<P> {
    pub(super) pages: P,
    /// The values in the pages given out since the owner last reset it. One thread uses it at a
    /// time: `Relaxed`.
    pub(super) values: Arc<AtomicUsize>,
    /// A page that was read to learn that there is one.
    pub(super) next: Option<Page>,
}

impl<P: PageReader> CountedPages<P> {
    /// Reads a page into `next`, unless that has one. The crate takes a data page of no values, which
    /// pyarrow can write, for the end of the column.
    fn read_ahead(&mut self) -> Result<()> {
        while self.next.is_none()
            && let Some(page) = self.pages.get_next_page()?
        {
            self.next = (page.num_values() > 0 || page.is_dictionary_page()).then_some(page);
        }
        Ok(())
    }
}

impl<P: PageReader> PageReader for CountedPages<P> {
    fn get_next_page(&mut self) -> Result<Option<Page>> {
        self.read_ahead()?;
        let page = self.next.take();
        let values = page.as_ref().map_or(0, |page| page.num_values() as usize);
        if self.values.fetch_add(values, Relaxed) + values > PARQUET_LIST_VALUES_MAX {
            let reason = Reason::ParquetLimit("values in a page of lists", PARQUET_LIST_VALUES_MAX);
            return Err(external(reason.into()));
        }
        Ok(page)
    }

    /// The crate's own way peeks at a header alone, after which `ColumnBytes` could not tell a
    /// header from data.
    fn at_record_boundary(&mut self) -> Result<bool> {
        self.read_ahead()?;
        Ok(self.next.is_none())
    }

    fn peek_next_page(&mut self) -> Result<Option<PageMetadata>> {
        Err(never_skipped())
    }

    fn skip_next_page(&mut self) -> Result<()> {
        Err(never_skipped())
    }
}

fn never_skipped() -> ParquetError {
    ParquetError::General("rows are never skipped".into())
}

impl<P: PageReader> Iterator for CountedPages<P> {
    type Item = Result<Page>;

    fn next(&mut self) -> Option<Result<Page>> {
        self.get_next_page().transpose()
    }
}
