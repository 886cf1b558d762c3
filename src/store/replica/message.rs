//! The records in a Kafka partition, and their encoding. `docs/formats.md` gives the bytes.

use std::sync::Arc;

use bytes::{Buf, BufMut};
use xxhash_rust::xxh3::xxh3_64;

use crate::filter::format::{
    Malformed, REDIS_VERSION, SLOTS_VERSION, get_spec, put_spec, version_for,
};
use crate::filter::{Attributes, MILLIS_MAX, Millis, Spec};
use crate::limits::ADDRESS_BYTES_MAX;
use crate::store::record::{
    FilterId, Position, Record, Version, get_name, get_position, get_version, put_name, put_version,
};

const MAGIC: [u8; 6] = *b"BGKAFK";
/// The newest that this release reads, of records and of the filter files in uploads.
pub(super) const VERSION: u32 = SLOTS_VERSION;
/// A sequence number's top byte is the newest version that the sender reads, less one. Release 0.1
/// leaves it zero, and makes nothing of it in another's records.
const SEQUENCE_BITS: u32 = 56;

/// What every record says of where it comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Stamp {
    /// The id that the topic's first record gave it, and its number of partitions.
    pub(super) cluster: u64,
    pub(super) partitions: u32,
    /// Random for each process.
    pub(super) sender: u64,
    pub(super) sequence: u64,
    /// The newest format version that the sender reads.
    pub(super) reads: u32,
    /// By the sender's clock.
    pub(super) time: Millis,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Message {
    /// An insert, a removal, an amendment, a rename, an update, a clear or a drop.
    Change(Record),
    /// The first in partition 0 names the cluster. Any other has lost a race, and means nothing.
    Genesis,
    Heartbeat,
    /// A server of `partition` takes calls. This alone is also sent to other partitions.
    Announce {
        partition: u32,
        address: Arc<str>,
    },
    /// Creates an empty filter, unless the name is taken.
    Create {
        name: Arc<str>,
        id: FilterId,
        spec: Spec,
        is_built: bool,
        attributes: Attributes,
    },
    /// A filter's file follows in chunks. The file has all inserts for `id` before this record.
    Begin {
        id: FilterId,
    },
    /// An upload is known by the position after its `Begin`.
    Chunk {
        upload: Position,
        bytes: Vec<u8>,
    },
    Abandon {
        upload: Position,
    },
    Install(Install),
    CancelRebuild {
        id: FilterId,
    },
}

/// The name now stands for an upload and the inserts since its `Begin`, if it stood for `replaces`.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Install {
    pub(super) upload: Position,
    pub(super) name: Arc<str>,
    pub(super) replaces: Option<Version>,
    pub(super) version: Version,
    pub(super) spec: Spec,
}

// Kinds below 16 are those of `Record`.
const GENESIS: u32 = 16;
const HEARTBEAT: u32 = 17;
const ANNOUNCE: u32 = 18;
const CREATE: u32 = 19;
const BEGIN: u32 = 20;
const CHUNK: u32 = 21;
const ABANDON: u32 = 22;
const INSTALL: u32 = 23;
const CANCEL_REBUILD: u32 = 24;
/// Kinds from here up are for records of later releases that this one may ignore.
const ADVISORY: u32 = 256;

/// A record as it was read.
#[derive(Debug, PartialEq)]
pub(super) struct Sealed {
    pub(super) stamp: Stamp,
    pub(super) message: Message,
    pub(super) checksum: u64,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub(super) enum Unreadable {
    #[error("is not bloomgate's")]
    Foreign,
    #[error("has format version {0}, which this release cannot read: upgrade bloomgate")]
    Newer(u32),
    #[error("is damaged: {0}")]
    Damaged(&'static str),
}

impl Message {
    pub(super) fn seal(&self, stamp: Stamp) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(128);
        bytes.put_slice(&MAGIC);
        bytes.put_u16_le(self.format_version() as u16);
        bytes.put_u64_le(stamp.cluster);
        bytes.put_u32_le(stamp.partitions);
        bytes.put_u64_le(stamp.sender);
        bytes.put_u64_le(stamp.sequence | u64::from(stamp.reads - 1) << SEQUENCE_BITS);
        bytes.put_i64_le(stamp.time);
        let (kind, FilterId(id)) = self.encode(&mut bytes);
        bytes.put_u32_le(kind);
        bytes.put_u64_le(id);
        bytes.put_u64_le(xxh3_64(&bytes));
        bytes
    }

    /// The filter whose keys it changes, or whose upload it begins.
    pub(super) fn filter(&self) -> Option<FilterId> {
        match self {
            Self::Change(record) => record.changes_keys_of(),
            Self::Begin { id } => Some(*id),
            _ => None,
        }
    }

    /// The lowest that can express it.
    fn format_version(&self) -> u32 {
        match self {
            Self::Change(record) => record.format_version(),
            Self::Create { attributes, .. } if !attributes.is_default() => REDIS_VERSION,
            Self::Create { spec, .. } | Self::Install(Install { spec, .. }) => version_for([spec]),
            _ => 1,
        }
    }

    fn encode(&self, payload: &mut Vec<u8>) -> (u32, FilterId) {
        let none = FilterId(0);
        match self {
            Self::Change(record) => record.encode(payload),
            Self::Genesis => (GENESIS, none),
            Self::Heartbeat => (HEARTBEAT, none),
            Self::Announce { partition, address } => {
                payload.put_u32_le(*partition);
                payload.put_slice(address.as_bytes());
                (ANNOUNCE, none)
            }
            Self::Create { name, id, spec, is_built, attributes } => {
                put_name(payload, name);
                put_spec(payload, spec);
                payload.put_u8((*is_built).into());
                attributes.put_unless_default(payload);
                (CREATE, *id)
            }
            Self::Begin { id } => (BEGIN, *id),
            Self::Chunk { upload, bytes } => {
                payload.put_u64_le(*upload);
                payload.put_slice(bytes);
                (CHUNK, none)
            }
            Self::Abandon { upload } => {
                payload.put_u64_le(*upload);
                (ABANDON, none)
            }
            Self::Install(Install { upload, name, replaces, version, spec }) => {
                payload.put_u64_le(*upload);
                put_name(payload, name);
                payload.put_u64_le(version.epoch);
                put_spec(payload, spec);
                if let Some(old) = replaces {
                    put_version(payload, *old);
                }
                (INSTALL, version.id)
            }
            Self::CancelRebuild { id } => (CANCEL_REBUILD, *id),
        }
    }

    fn decode(kind: u32, id: FilterId, mut payload: &[u8]) -> Result<Self, Malformed> {
        let payload = &mut payload;
        let message = match kind {
            GENESIS => Self::Genesis,
            HEARTBEAT => Self::Heartbeat,
            ANNOUNCE => {
                let partition = payload.try_get_u32_le()?;
                let address = str::from_utf8(std::mem::take(payload)).ok();
                let address = address.filter(|address| address.len() <= ADDRESS_BYTES_MAX);
                let address = address.ok_or(Malformed("an address is invalid"))?.into();
                Self::Announce { partition, address }
            }
            CREATE => {
                let (name, spec) = (get_name(payload)?, get_spec(payload)?);
                Malformed::unless(spec.seed.is_some(), "a new filter has no seed")?;
                let is_built = payload.try_get_u8()? != 0;
                let attributes = Attributes::get_or_default(payload)?;
                Self::Create { name, id, spec, is_built, attributes }
            }
            BEGIN => Self::Begin { id },
            CHUNK => Self::Chunk {
                upload: get_position(payload)?,
                bytes: std::mem::take(payload).into(),
            },
            ABANDON => Self::Abandon { upload: get_position(payload)? },
            INSTALL => {
                let (upload, name) = (get_position(payload)?, get_name(payload)?);
                let (version, spec) =
                    (Version { id, epoch: payload.try_get_u64_le()? }, get_spec(payload)?);
                let replaces = if payload.is_empty() { None } else { Some(get_version(payload)?) };
                Self::Install(Install { upload, name, replaces, version, spec })
            }
            CANCEL_REBUILD => Self::CancelRebuild { id },
            ADVISORY.. => return Ok(Self::Heartbeat),
            _ => match Record::decode(kind, id, std::mem::take(payload))? {
                Record::Install { .. } | Record::Jump { .. } => {
                    return Err(Malformed("its kind is only for a local log"));
                }
                record => Self::Change(record),
            },
        };
        Malformed::unless(payload.is_empty(), "it has bytes to spare").map(|()| message)
    }
}

impl Sealed {
    pub(super) fn open(bytes: &[u8]) -> Result<Self, Unreadable> {
        let rest = bytes.strip_prefix(&MAGIC).ok_or(Unreadable::Foreign)?;
        match rest.first_chunk().map(|&version| u32::from(u16::from_le_bytes(version))) {
            Some(version) if version > VERSION => Err(Unreadable::Newer(version)),
            _ => Self::decode(bytes).map_err(|Malformed(problem)| Unreadable::Damaged(problem)),
        }
    }

    fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        let short = || Malformed("it is too short");
        let (body, checksum) = bytes.split_last_chunk().ok_or_else(short)?;
        let checksum = u64::from_le_bytes(*checksum);
        Malformed::unless(xxh3_64(body) == checksum, "its checksum is wrong")?;
        let (mut body, trailer) = body.split_last_chunk::<12>().ok_or_else(short)?;
        let mut trailer = &trailer[..];
        body.try_get_u64_le()?;
        let (cluster, partitions) = (body.try_get_u64_le()?, body.try_get_u32_le()?);
        let (sender, sequence) = (body.try_get_u64_le()?, body.try_get_u64_le()?);
        let stamp = Stamp {
            cluster,
            partitions,
            sender,
            sequence: sequence % (1 << SEQUENCE_BITS),
            reads: (sequence >> SEQUENCE_BITS) as u32 + 1,
            time: body.try_get_i64_le()?.clamp(0, MILLIS_MAX),
        };
        let (kind, id) = (trailer.try_get_u32_le()?, FilterId(trailer.try_get_u64_le()?));
        Ok(Self { stamp, message: Message::decode(kind, id, body)?, checksum })
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::bloom::KeyHash;
    use crate::bloom::classic::Chain;
    use crate::bloom::classic::tests::header;
    use crate::filter::{
        Amendment, Filter, Group, Id, Layout, MemoryBudget, NewLayer, Now, Removal, Run, Serial,
        Target,
    };
    use crate::store::record::{Insert, Rename};

    const STAMP: Stamp =
        Stamp { cluster: 1, partitions: 2, sender: 3, sequence: 4, reads: 1, time: 5 };

    fn every_kind() -> Vec<Message> {
        every_kind_with(Spec::new(8))
    }

    fn every_kind_with(spec: Spec) -> Vec<Message> {
        let (id, name) = (FilterId(6), Arc::<str>::from("f"));
        let (version, spec) = (Version { id, epoch: 7 }, spec.with_seed(9).with_shards(1));
        let keys = Group::of_hashes(12, vec![KeyHash(13)]);
        let insert = Insert { id, scope_hash: 10, arrival: 11, keys };
        let install = |replaces| Install {
            upload: 14,
            name: name.clone(),
            replaces,
            version,
            spec: spec.clone(),
        };
        vec![
            Message::Change(Record::Insert(insert)),
            Message::Change(Record::Update { replaces: version, spec: spec.clone() }),
            Message::Change(Record::Clear { replaces: version, attributes: Attributes::default() }),
            Message::Change(Record::Drop { replaces: version }),
            Message::Genesis,
            Message::Heartbeat,
            Message::Announce { partition: 1, address: "host:1".into() },
            Message::Create {
                name: name.clone(),
                id,
                spec: spec.clone(),
                is_built: true,
                attributes: Default::default(),
            },
            Message::Begin { id },
            Message::Chunk { upload: 14, bytes: vec![15] },
            Message::Abandon { upload: 14 },
            Message::Install(install(None)),
            Message::Install(install(Some(Version { id: FilterId(16), epoch: 17 }))),
            Message::CancelRebuild { id },
        ]
    }

    /// Topics hold these bytes, so they must never change.
    #[track_caller]
    fn assert_golden(messages: Vec<Message>, stamp: Stamp, golden: &str) {
        let hex = |message: &Message| {
            message.seal(stamp).iter().map(|byte| format!("{byte:02x}")).collect::<String>() + "\n"
        };
        assert_eq!(messages.iter().map(hex).collect::<String>(), golden);
        for message in messages {
            let sealed = Sealed::open(&message.seal(stamp)).unwrap();
            assert_eq!((sealed.stamp, sealed.message), (stamp, message));
        }
    }

    #[test]
    fn the_records_of_format_1_are_read_as_they_were_written() {
        let golden = include_str!("../../../tests/golden/v1/kafka-records.hex");
        assert_golden(every_kind(), STAMP, golden);
    }

    #[test]
    fn the_records_of_format_2_are_read_as_they_were_written() {
        let golden = include_str!("../../../tests/golden/v2/kafka-records.hex");
        let spec = Spec::new(8).with_retention(Duration::from_secs(60)).with_layout(Layout::Slots);
        assert_golden(
            every_kind_with(spec.checked().unwrap()),
            Stamp { reads: 2, ..STAMP },
            golden,
        );
    }

    #[test]
    fn the_records_of_removals_are_read_as_they_were_written() {
        let (id, scope) = (FilterId(6), Id { hash: 18, check: 19 });
        let runs = [None, Some(20)].map(|event_time| Run { scope, event_time, keys: 1 });
        let keys =
            Group { runs: runs[..].into(), ..Group::of_hashes(12, vec![KeyHash(13), KeyHash(21)]) };
        let removal = |target| {
            let serial = Serial { sender: 22, number: 23 };
            Record::Remove(
                Version { id, epoch: 7 },
                Removal { target, ids: vec![scope], time: 24, cut_off: 25, mark: 26, serial },
            )
        };
        let insert = Record::Insert(Insert { id, scope_hash: 10, arrival: 11, keys });
        let records = [insert, removal(Target::Keys), removal(Target::Scopes)];
        let golden = include_str!("../../../tests/golden/v2/kafka-removal-records.hex");
        assert_golden(records.map(Message::Change).into(), Stamp { reads: 2, ..STAMP }, golden);
    }

    fn every_kind_for_redis() -> Vec<Message> {
        let (version, scope) = (Version { id: FilterId(6), epoch: 7 }, Id { hash: 18, check: 19 });
        let (name, spec) = (Arc::<str>::from("f"), Spec::new(8).with_seed(9).with_shards(1));
        let attributes = Attributes {
            key: Some(b"a key"[..].into()),
            expires_at: Some(20),
            has_expired: true,
            is_loading: true,
            expansion: Some(21),
            item_limit: Some(22),
        };
        let chain = Chain::parse(&header(&[(16, 8)])).unwrap();
        let layer = NewLayer { id: 23, chain, expires_at: Some(24), blocks_lookups: true };
        let amendments = vec![
            Amendment::Numbered(Serial { sender: 25, number: 26 }),
            Amendment::MoveExpiry { layer: None, from: None, to: Some(27) },
            Amendment::MoveExpiry { layer: Some((scope, 23)), from: Some(24), to: None },
            Amendment::Expire(28),
            Amendment::OpenLayer(scope, layer),
            Amendment::FillLayer { scope, id: 23, offset: 1, bytes: vec![29, 30].into() },
        ];
        let rename = |key: Option<&[u8]>| {
            let (replaces, version) = (version, Version { id: FilterId(31), epoch: 8 });
            let (name, key, spec) = (name.clone(), key.map(Arc::from), spec.clone());
            Message::Change(Record::Rename(Rename {
                replaces,
                name,
                key,
                version,
                spec,
                snapshot: 32,
            }))
        };
        vec![
            Message::Change(Record::Amend(version, amendments)),
            rename(None),
            rename(Some(b"")),
            rename(Some(b"a key")),
            Message::Change(Record::Clear { replaces: version, attributes: attributes.clone() }),
            Message::Create { name, id: version.id, spec, is_built: true, attributes },
        ]
    }

    #[test]
    fn the_records_for_redis_are_of_version_2_and_are_read_as_they_were_written() {
        assert!(every_kind_for_redis().iter().all(|message| message.format_version() == 2));
        let golden = include_str!("../../../tests/golden/v2/kafka-redis-records.hex");
        assert_golden(every_kind_for_redis(), Stamp { reads: 2, ..STAMP }, golden);
    }

    #[test]
    fn a_wrong_payload_under_a_sound_checksum_is_refused_or_applied_without_a_panic() {
        let (budget, now) = (MemoryBudget::new(1 << 20), Now::at(std::time::UNIX_EPOCH));
        for message in every_kind_for_redis() {
            let mut payload = Vec::new();
            let (kind, id) = message.encode(&mut payload);
            for (place, byte) in (0..payload.len()).flat_map(|at| [0, 2, 255].map(|it| (at, it))) {
                let _ = Message::decode(kind, id, &payload[..place]);
                let mut changed = payload.clone();
                changed[place] = byte;
                if let Ok(Message::Change(record)) = Message::decode(kind, id, &changed) {
                    let filter = Filter::new(&Spec::new(8), &budget, now).unwrap();
                    let _ = record.apply_to(&filter, now);
                    filter.write_to(std::io::sink(), now).unwrap();
                }
            }
        }
    }

    #[test]
    fn a_record_with_a_spec_is_of_version_2_only_if_that_has_slots() {
        let spec = Spec::new(8).with_retention(Duration::from_secs(60)).with_seed(9);
        let version = Version { id: FilterId(6), epoch: 7 };
        for (layout, expected) in [(Layout::Bloom, 1), (Layout::Slots, 2)] {
            let (spec, name) =
                (spec.clone().with_layout(layout).checked().unwrap(), Arc::from("f"));
            for message in [
                Message::Change(Record::Update { replaces: version, spec: spec.clone() }),
                Message::Create {
                    name: Arc::clone(&name),
                    id: version.id,
                    spec: spec.clone(),
                    attributes: Default::default(),
                    is_built: true,
                },
                Message::Install(Install { upload: 1, name, replaces: None, version, spec }),
            ] {
                let stamp = Stamp { reads: VERSION, ..STAMP };
                let bytes = message.seal(stamp);
                assert_eq!((bytes[6], &bytes[28..36]), (expected, &[4, 0, 0, 0, 0, 0, 0, 1][..]));
                let sealed = Sealed::open(&bytes).unwrap();
                assert_eq!(
                    format!("{:?}", (sealed.stamp, sealed.message)),
                    format!("{:?}", (stamp, message))
                );
            }
        }
    }

    #[test]
    fn an_unknown_kind_is_passed_over_only_if_it_is_advisory() {
        let decode = |kind| Message::decode(kind, FilterId(1), b"payload").ok();
        assert_eq!([255, 256].map(decode), [None, Some(Message::Heartbeat)]);
    }

    #[test]
    fn no_changed_or_cut_record_is_read() {
        for bytes in every_kind().iter().map(|message| message.seal(STAMP)) {
            for place in 0..bytes.len() {
                let mut changed = bytes.clone();
                changed[place] ^= 2;
                assert!(Sealed::open(&changed).is_err() && Sealed::open(&bytes[..place]).is_err());
                assert!(place != 6 || Sealed::open(&changed) == Err(Unreadable::Newer(3)));
            }
        }
    }
}
