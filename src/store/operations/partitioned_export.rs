//! The export of a partitioned filter: a header, and each partition's file after its length.

use std::io::{self, Read};

use bytes::Buf;

use crate::filter::format::{Format, Malformed};
use crate::filter::{Filter, Header, ReadError};
use crate::store::{Error, Store};

const FORMAT: Format =
    Format { name: "export", magic: *b"BGSHARES", version: 1, body_bytes_max: 4 };

pub(crate) fn shares_header(partitions: u32) -> Vec<u8> {
    FORMAT.seal(&partitions.to_le_bytes())
}

impl Store {
    /// Reads this partition's part of a partitioned export, or all of a plain one.
    pub(super) fn read_export(&self, mut file: impl Read) -> Result<Filter, Error> {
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
