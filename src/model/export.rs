//! The parts of an export: one filter file, or one from each partition of a cluster.

use std::io::{self, Read};

use bytes::Buf;

use super::partition::Partition;
use crate::filter::format::{Format, Malformed};
use crate::filter::{Header, ReadError};
use crate::limits::PARTITIONS_MAX;

/// A partitioned filter's export is this header, and then each partition's file after its length.
const FORMAT: Format =
    Format { name: "export", magic: *b"BGSHARES", version: 1, body_bytes_max: 4 };

pub(crate) fn partitioned_export_header(partitions: u32) -> Vec<u8> {
    FORMAT.seal(1, &partitions.to_le_bytes())
}

/// Checks every byte of an export without loading it, and returns its number of parts. Blocks.
pub(crate) fn verify_export(file: impl Read) -> Result<u32, ReadError> {
    read_parts(file, |_, part| verify_part(part))
}

pub(crate) fn verify_part(mut part: &mut dyn Read) -> Result<(), ReadError> {
    let header = Header::read(&mut part)?;
    header.check_has_all_keys()?;
    header.verify_rest(part)
}

/// Has `read` read each part to its end, and returns their number. The one part of a plain export
/// has no partition.
pub(crate) fn read_parts<E: From<ReadError>>(
    mut file: impl Read,
    mut read: impl FnMut(Option<Partition>, &mut dyn Read) -> Result<(), E>,
) -> Result<u32, E> {
    let mut magic = Vec::new();
    Read::take(&mut file, FORMAT.magic.len() as u64)
        .read_to_end(&mut magic)
        .map_err(ReadError::from)?;
    let mut file = Read::chain(magic.as_slice(), file);
    if !FORMAT.magic.starts_with(&magic) {
        return read(None, &mut file).map(|()| 1);
    }
    let count = read_count(&mut file)?;
    for index in 0..count {
        let mut length = [0; 8];
        file.read_exact(&mut length).map_err(ReadError::from)?;
        let mut part = Read::take(&mut file, u64::from_le_bytes(length));
        read(Some(Partition { index, count }), &mut part)?;
        Malformed::unless(part.limit() == 0, "a share's length is wrong")
            .map_err(ReadError::from)?;
    }
    let spare = io::copy(&mut file.take(1), &mut io::sink()).map_err(ReadError::from)?;
    Malformed::unless(spare == 0, "it has bytes to spare").map_err(ReadError::from)?;
    Ok(count)
}

fn read_count(file: &mut impl Read) -> Result<u32, ReadError> {
    let count = FORMAT.open(file)?.as_slice().try_get_u32_le().map_err(Malformed::from)?;
    let is_possible = (1..=PARTITIONS_MAX).contains(&count);
    Malformed::unless(is_possible, "its number of partitions is outside the limits")?;
    Ok(count)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_export_without_parts_is_damaged() {
        let error = verify_export(&partitioned_export_header(0)[..]).unwrap_err();
        assert!(error.to_string().contains("number of partitions"), "{error}");
    }
}
