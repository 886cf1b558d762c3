//! Export, restore and merge. All of these block.

use std::io::{self, Read};

use bytes::Buf;
use tracing::info;

use crate::filter::format::{Format, Malformed};
use crate::filter::{self, Filter, Header, Image, MergeOp, Origin, ReadError};
use crate::limits::MERGE_SOURCES_MAX;
use crate::store::apply::NewBits;
use crate::store::{Entry, Error, Store, check_name};

/// A partitioned filter's export is this header, and then each partition's file after its length.
const FORMAT: Format =
    Format { name: "export", magic: *b"BGSHARES", version: 1, body_bytes_max: 4 };

pub(crate) fn partitioned_export_header(partitions: u32) -> Vec<u8> {
    FORMAT.seal(1, &partitions.to_le_bytes())
}

impl Store {
    /// A filter as it is now, to be written out while inserts go on.
    pub(crate) fn export(&self, name: &str) -> Result<Image, Error> {
        self.catalog.with(name, |named| named.filter.image(Origin::default(), self.now()))
    }

    /// Reads a filter file beside whatever has the name, and puts it in that one's place only once
    /// all of it has been checked and is durable.
    pub(crate) fn restore(
        &self,
        name: &str,
        replace: bool,
        file: impl Read,
    ) -> Result<Entry, Error> {
        check_name(name)?;
        let check_vacancy = || match self.catalog.entry(name) {
            Ok(_) if !replace => Err(Error::Exists(name.into())),
            Ok(entry) => Ok(Some(entry.version())),
            Err(_) => self.catalog.check_not_full().map(|()| None),
        };
        self.catch_up_blocking()?;
        check_vacancy()?;
        self.free_dropped();
        self.submit_restore(name, self.read_export(file)?, check_vacancy)
    }

    pub(crate) fn merge(
        &self,
        name: &str,
        op: MergeOp,
        source_names: &[String],
    ) -> Result<Entry, Error> {
        if source_names.len() > MERGE_SOURCES_MAX {
            let problem =
                format!("has {} names; the limit is {MERGE_SOURCES_MAX}", source_names.len());
            return Err(filter::Error::invalid("sources", problem).into());
        }
        self.catch_up_blocking()?;
        // A shared log's records must go on being applied. They end the replacement if they have to.
        let _control = if self.shares_log() { None } else { Some(self.control.lock()) };
        let named = self.catalog.get(name)?;
        let version = named.version();
        if self.rebuilds.is_running(name) {
            return Err(Error::Rebuilding(name.into()));
        }
        let sources = source_names.iter().map(|name| self.catalog.get(name));
        let sources = sources.collect::<Result<Vec<_>, _>>()?;
        let sources: Vec<_> = sources.iter().map(|source| &source.filter).collect();

        let replacement =
            named.filter.prepare_merge(op, &sources, self.now()).map_err(|error| match error {
                filter::Error::Unmergeable { source_index, problem } => Error::Unmergeable {
                    name: source_index.map_or(name, |index| &source_names[index]).into(),
                    problem,
                },
                other => other.into(),
            })?;
        let entry = self.submit_bits(name, version, NewBits::Beside(&named, replacement))?;
        info!(filter = name, ?op, sources = ?source_names, "merged");
        Ok(entry)
    }

    /// Reads this partition's part of a partitioned export, or all of a plain one.
    fn read_export(&self, mut file: impl Read) -> Result<Filter, Error> {
        let mut magic = Vec::new();
        Read::take(&mut file, FORMAT.magic.len() as u64)
            .read_to_end(&mut magic)
            .map_err(ReadError::from)?;
        let mut file = Read::chain(magic.as_slice(), file);
        if magic != FORMAT.magic {
            return Ok(Filter::read_from(file, &self.budget, self.now())?);
        }
        let partitions = FORMAT.open(&mut file)?.as_slice().try_get_u32_le();
        let partitions = partitions.map_err(|error| ReadError::from(Malformed::from(error)))?;
        if partitions != self.partition.count {
            return Err(Error::BadFile(format!(
                "is from a cluster of {partitions} partitions, and can be restored only to one of as many"
            )));
        }
        Ok(self.read_own_partition(&mut file)?)
    }

    /// Checks the other parts too, so that all partitions refuse a damaged file alike.
    fn read_own_partition(&self, file: &mut impl Read) -> Result<Filter, ReadError> {
        let mut own = None;
        for index in 0..self.partition.count {
            let mut length = [0; 8];
            file.read_exact(&mut length)?;
            let mut part = file.take(u64::from_le_bytes(length));
            if index == self.partition.index {
                own = Some(Filter::read_from(&mut part, &self.budget, self.now())?);
            } else {
                Header::read(&mut part)?.verify_rest(&mut part)?;
            }
            Malformed::unless(part.limit() == 0, "a share's length is wrong")?;
        }
        let spare = io::copy(&mut file.take(1), &mut io::sink())?;
        Malformed::unless(spare == 0, "it has bytes to spare")?;
        own.ok_or(ReadError::Cut)
    }
}
