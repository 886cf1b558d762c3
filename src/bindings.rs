//! What `clients/python` needs of the crate's insides. This is no part of the API.

use std::io::{self, Read, Seek, SeekFrom, Write};

use crate::client::Rebuild;
use crate::filter::{Filter, MemoryBudget, Now, ReadError};
use crate::model::{self, RowsInserted, partitioned_export_header, read_parts};

pub use crate::io::staged::StagedFile;

/// Reads a whole export, which has a filter for each partition of its cluster, or else just one.
/// Such a filter must be asked only about the keys that [`partition_of`] gives it.
pub fn read_export(file: impl Read, now: Now) -> Result<Vec<Filter>, ReadError> {
    let mut parts = Vec::new();
    read_parts(file, |_, part| {
        Filter::read_from(part, &MemoryBudget::unlimited(), now).map(|part| parts.push(part))
    })?;
    Ok(parts)
}

/// Writes what [`read_export`] has read.
pub fn write_export(parts: &[Filter], mut file: impl Write + Seek, now: Now) -> io::Result<()> {
    if let [whole] = parts {
        return whole.write_to(file, now);
    }
    file.write_all(&partitioned_export_header(parts.len() as u32))?;
    for part in parts {
        // A part's length comes before it, but is known only afterwards.
        let length_at = file.stream_position()?;
        file.write_all(&0_u64.to_le_bytes())?;
        let start = file.stream_position()?;
        part.write_to(&mut file, now)?;
        let end = file.stream_position()?;
        file.seek(SeekFrom::Start(length_at))?;
        file.write_all(&(end - start).to_le_bytes())?;
        file.seek(SeekFrom::Start(end))?;
    }
    Ok(())
}

/// Which of an export's parts holds a key.
#[inline]
pub fn partition_of(scope: &[u8], item: &[u8], parts: usize) -> usize {
    model::partition_of(scope, item, parts as u32) as usize
}

/// Makes `total` stand for another part of the same insert too.
pub fn add_up(total: &mut RowsInserted, part: RowsInserted) {
    total.absorb(part);
}

/// Ends a rebuild without a commit, and waits until the server has let go of it.
pub async fn abandon(rebuild: Rebuild) {
    rebuild.abandon().await;
}
