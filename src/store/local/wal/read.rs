//! Reading one log file.

use std::io;

use super::format::{FileHeader, HEADER_BYTES};
use crate::filter::ReadError;
use crate::limits::LOG_FILE_BYTES_MAX;
use crate::store::Error;
use crate::store::local::folder::Folder;
use crate::store::record::Position;

/// The bytes of a log file's records up to position `until`, and whether the disk failed before
/// their end. The inner error is damage, and the outer one a reason not to go on at all.
pub(in crate::store) fn read_records(
    folder: &Folder,
    path: &str,
    log: u64,
    start: Position,
    until: Option<Position>,
) -> Result<Result<(Vec<u8>, bool), ReadError>, Error> {
    let most =
        until.map_or(u64::MAX, |until| until - start).min(LOG_FILE_BYTES_MAX as u64) as usize;
    let Some((mut bytes, unreadable)) = folder.read(path, HEADER_BYTES + most)? else {
        return Ok(Err(ReadError::Io(io::ErrorKind::NotFound.into())));
    };
    Ok(match FileHeader::decode(&bytes) {
        Ok(header) if (header.log, header.start) == (log, start) => {
            bytes.drain(..HEADER_BYTES);
            Ok((bytes, unreadable))
        }
        Ok(_) => {
            Err(ReadError::damaged("it belongs to another log, or to another place in this one"))
        }
        Err(error) => Err(error),
    })
}
