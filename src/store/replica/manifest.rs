//! The manifest of a snapshot that replicas share, and the names of its objects.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use bytes::{Buf, BufMut};

use super::log::Cursor;

use crate::filter::format::{
    Format, Malformed, SLOTS_VERSION, SPEC_BYTES, get_spec, put_spec, version_for,
};
use crate::filter::{Millis, ReadError, Spec};
use crate::limits::{FILTERS_MAX, NAME_BYTES_MAX};
use crate::model::Partition;

use crate::store::record::{Version, get_name, get_position, get_version, put_name, put_version};

const FORMAT: Format = Format {
    name: "cluster manifest",
    magic: *b"BGCLUSTR",
    version: SLOTS_VERSION,
    body_bytes_max: 64 + FILTERS_MAX * (32 + SPEC_BYTES + NAME_BYTES_MAX),
};
pub(super) const MANIFEST: &str = ".manifest";
pub(super) const FILTERS: &str = ".filters";

#[derive(Debug, PartialEq)]
pub(super) struct Manifest {
    /// Its objects' names, less their endings. They sort by position.
    pub(super) stem: String,
    pub(super) cluster: u64,
    pub(super) partition: Partition,
    pub(super) cursor: Cursor,
    pub(super) taken: Millis,
    /// In the order of their files.
    pub(super) filters: Vec<Listed>,
}

#[derive(Debug, PartialEq)]
pub(super) struct Listed {
    pub(super) name: Arc<str>,
    pub(super) version: Version,
    pub(super) spec: Spec,
    pub(super) file_bytes: u64,
}

impl Manifest {
    pub(super) fn encode(&self) -> Vec<u8> {
        let mut body = Vec::new();
        body.put_u64_le(self.cluster);
        body.put_u32_le(self.partition.index);
        body.put_u32_le(self.partition.count);
        body.put_u64_le(self.cursor.position);
        body.put_u64_le(self.cursor.checksum);
        body.put_i64_le(self.taken);
        for Listed { name, version, spec, file_bytes } in &self.filters {
            put_name(&mut body, name);
            put_version(&mut body, *version);
            put_spec(&mut body, spec);
            body.put_u64_le(*file_bytes);
        }
        FORMAT.seal(version_for(self.filters.iter().map(|listed| &listed.spec)), &body)
    }

    pub(super) fn read_from(stem: &str, mut file: impl Read) -> Result<Self, ReadError> {
        Ok(Self::decode(stem, &mut &FORMAT.open(&mut file)?[..])?)
    }

    fn decode(stem: &str, body: &mut &[u8]) -> Result<Self, Malformed> {
        let cluster = body.try_get_u64_le()?;
        let partition = Partition { index: body.try_get_u32_le()?, count: body.try_get_u32_le()? };
        let cursor = Cursor { position: get_position(body)?, checksum: body.try_get_u64_le()? };
        let (taken, mut filters) = (body.try_get_i64_le()?, Vec::new());
        while !body.is_empty() {
            let (name, version, spec) = (get_name(body)?, get_version(body)?, get_spec(body)?);
            filters.push(Listed { name, version, spec, file_bytes: body.try_get_u64_le()? });
        }
        Ok(Self { stem: stem.into(), cluster, partition, cursor, taken, filters })
    }
}

pub(super) fn prefix(partition: Partition) -> String {
    format!("partition-{}-", partition.index)
}

/// Refuses a snapshot that a partitioned cluster has written, by its name and the manifest beside
/// it. Release 0.1 did not mark the contents, which look like a whole filter's.
pub(crate) fn check_not_one_partition(path: &Path) -> Result<(), String> {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let Some(stem) = name.strip_suffix(FILTERS).filter(|stem| stem.starts_with("partition-"))
    else {
        return Ok(());
    };
    let file = File::open(path.with_file_name(format!("{stem}{MANIFEST}")));
    match file.map_err(ReadError::from).and_then(|file| Manifest::read_from(stem, file)) {
        Ok(manifest) if manifest.partition == Partition::WHOLE => Ok(()),
        Err(_) if stem.starts_with(&prefix(Partition::WHOLE)) => Err(format!(
            "it is a cluster's snapshot, which has the whole filter only if the cluster has one \
             partition: put {stem}{MANIFEST} beside it, which tells"
        )),
        _ => Err(format!("it {}", ReadError::OnePartition)),
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::filter::Layout;
    use crate::store::record::FilterId;

    /// Stores hold these bytes, so they must never change.
    #[track_caller]
    fn assert_golden(spec: Spec, golden: &[u8]) {
        let (partition, cursor) =
            (Partition { index: 2, count: 3 }, Cursor { position: 4, checksum: 5 });
        let (version, spec) = (Version { id: FilterId(7), epoch: 8 }, spec.with_seed(10));
        let filters = vec![Listed { name: "f".into(), version, spec, file_bytes: 11 }];
        let manifest =
            Manifest { stem: "s".into(), cluster: 1, partition, cursor, taken: 6, filters };
        assert_eq!(manifest.encode(), golden);
        let body = FORMAT.open(&mut &golden[..]).unwrap();
        assert_eq!(Manifest::decode("s", &mut &body[..]).ok(), Some(manifest));
    }

    #[test]
    fn a_manifest_of_format_1_is_read_as_it_was_written() {
        assert_golden(Spec::new(9), include_bytes!("../../../tests/golden/v1/cluster.manifest"));
    }

    #[test]
    fn a_manifest_of_format_2_is_read_as_it_was_written() {
        let spec = Spec::new(9).with_retention(Duration::from_secs(60)).with_layout(Layout::Slots);
        let golden = include_bytes!("../../../tests/golden/v2/cluster.manifest");
        assert_golden(spec.checked().unwrap(), golden);
    }

    #[test]
    fn a_manifest_of_a_later_format_is_refused_by_its_version() {
        let file = Format { version: 3, ..FORMAT }.seal(3, &[]);
        let refusal = Manifest::read_from("s", &file[..]).unwrap_err();
        assert!(matches!(refusal, ReadError::NewerVersion { found: 3, .. }), "{refusal}");
    }
}
