//! Avro container files.
//!
//! The crate's own reader of these is not used, because it takes an empty block, or a file that is
//! cut inside a block's count, for the end. A header and a block are Avro records themselves, so the
//! crate still does the decoding.

use std::io::{self, BufRead, BufReader, Read};

use apache_avro::Codec;
use apache_avro::types::Value;

use super::schema::{AvroSchema, undecodable};
use crate::io::decode::Stream;
use crate::source::collector::{Collector, FileRows};
use crate::source::columns::Columns;
use crate::source::error::{Error, Place, Reason};
use crate::source::role::Role;
use crate::source::row::Row;
use crate::source::tree::Walk;

pub(in crate::source) const SIGNATURE: &[u8] = b"Obj\x01";

/// The caller notices a cancel only between calls, and a few bytes can be slow to decode.
const RECORDS_PER_CALL: usize = 256;

const HEADER: &str = r#"{"type": "record", "name": "Header", "fields": [
    {"name": "signature", "type": {"type": "fixed", "name": "Signature", "size": 4}},
    {"name": "metadata", "type": {"type": "map", "values": "bytes"}},
    {"name": "marker", "type": {"type": "fixed", "name": "Marker", "size": 16}}]}"#;
const BLOCK: &str = r#"{"type": "record", "name": "Block", "fields": [
    {"name": "records", "type": "long"},
    {"name": "data", "type": "bytes"},
    {"name": "marker", "type": {"type": "fixed", "name": "Marker", "size": 16}}]}"#;

pub(in crate::source) struct Container {
    blocks: Blocks,
    schema: AvroSchema,
    columns: Columns,
    /// The current block, decompressed, and how much of it has been decoded.
    block: Vec<u8>,
    decoded_bytes: usize,
    records_left: u64,
    records_done: u64,
}

impl Container {
    pub(in crate::source) fn open(
        stream: Stream,
        columns: Columns,
        main_role: Role,
    ) -> Result<Self, Error> {
        let mut input = Input { stream: BufReader::new(stream), failure: None };
        let [Value::Fixed(_, signature), Value::Map(metadata), marker] =
            input.record(&AvroSchema::parse(HEADER, [])?)?
        else {
            return Err(damaged("it has no header"));
        };
        let text = |key| match metadata.get(key) {
            Some(Value::Bytes(bytes)) if signature == SIGNATURE => str::from_utf8(bytes).ok(),
            _ => None,
        };
        let schema = text("avro.schema").ok_or_else(|| damaged("it has no schema"))?;
        let schema = AvroSchema::parse(schema, [])?;
        if columns.whole.is_empty() {
            return Err(Reason::NoColumnChosen("Avro", main_role).detailed(schema.listing()));
        }
        let codec = text("avro.codec").unwrap_or("null");
        let codec = codec.parse().map_err(|_| Reason::AvroCodec.found(codec.as_bytes()))?;
        Ok(Self {
            blocks: Blocks { input, schema: AvroSchema::parse(BLOCK, [])?, marker, codec },
            schema,
            columns,
            block: Vec::new(),
            decoded_bytes: 0,
            records_left: 0,
            records_done: 0,
        })
    }
}

impl FileRows for Container {
    fn fill(&mut self, collector: &mut Collector) -> Result<bool, Error> {
        let decoder = self.schema.decoder()?;
        for _ in 0..RECORDS_PER_CALL {
            if collector.is_full() {
                break;
            }
            let mut rest = &self.block[self.decoded_bytes..];
            if self.records_left == 0 {
                if !rest.is_empty() {
                    return Err(damaged("a block has more records than it says"));
                }
                let Some(next) = self.blocks.next()? else { return Ok(false) };
                ((self.records_left, self.block), self.decoded_bytes) = (next, 0);
                continue;
            }
            (self.records_left, self.records_done) = (self.records_left - 1, self.records_done + 1);
            let place = Place::Row(self.records_done);
            // Nothing marks where a record ends, so a bad one hides the rest of its block.
            let record = decoder.decode(&mut rest).map_err(|error| error.at(place))?;
            self.decoded_bytes = self.block.len() - rest.len();
            Walk { collector, place }.add(
                &decoder.node(&record),
                &self.columns.levels,
                Row::new(),
            )?;
        }
        Ok(true)
    }
}

struct Blocks {
    input: Input,
    schema: AvroSchema,
    /// The header's, with which every block must end.
    marker: Value,
    codec: Codec,
}

impl Blocks {
    /// The next block's number of records, and their bytes.
    fn next(&mut self) -> Result<Option<(u64, Vec<u8>)>, Error> {
        if self.input.stream.fill_buf()?.is_empty() {
            return Ok(None);
        }
        match self.input.record(&self.schema)? {
            [Value::Long(records), Value::Bytes(mut data), marker] if marker == self.marker => {
                self.codec.decompress(&mut data).map_err(undecodable)?;
                // Records of no bytes hold no id, and a block could claim any number of them.
                let records = u64::try_from(records).ok().filter(|&it| it <= data.len() as u64);
                Ok(Some((
                    records.ok_or_else(|| damaged("a block has fewer bytes than records"))?,
                    data,
                )))
            }
            _ => Err(damaged("a block does not end with the file's marker")),
        }
    }
}

/// Keeps the stream's own failure, which the crate would report as damage.
struct Input {
    stream: BufReader<Stream>,
    failure: Option<Error>,
}

impl Input {
    /// Decodes a record of three fields.
    fn record(&mut self, schema: &AvroSchema) -> Result<[Value; 3], Error> {
        let record = schema.decoder()?.decode(self);
        let fields = match self.failure.take().map_or(record, Err)? {
            Value::Record(fields) => <[_; 3]>::try_from(fields).ok(),
            _ => None,
        };
        Ok(fields.ok_or(Reason::Damaged("Avro"))?.map(|(_, value)| value))
    }
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.stream.read(buffer).map_err(|error| {
            self.failure = Some(error.into());
            io::ErrorKind::Other.into()
        })
    }
}

fn damaged(detail: &str) -> Error {
    Reason::Damaged("Avro").detailed(detail)
}
