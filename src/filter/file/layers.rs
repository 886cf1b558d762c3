//! A filter's attributes and layers in its file. The layers lie end to end in one array, each as the
//! length of its description, the description, and its bitmaps.

use std::io::{self, Read, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use bytes::{Buf, BufMut};

use super::CHUNK_BYTES;
use crate::bloom::classic::HEADER_BYTES_MAX;
use crate::filter::format::{Malformed, ReadError, get_id, put_id};
use crate::filter::redis::{Bitmaps, Layer, Layers, NewLayer};
use crate::filter::serials::Serials;
use crate::filter::{Attributes, Error, Id, RedisData};
use crate::limits::SCOPE_LAYERS_MAX;

/// A gap can be added to a layer after the limit on them was checked, so there is room to spare.
const DESCRIPTION_BYTES_MAX: usize = HEADER_BYTES_MAX + (1 << 20);
/// Replicas that race can pass the limit on a scope's layers, though not by this much. Reading takes
/// time by the square of their number.
const STORED_SCOPE_LAYERS_MAX: usize = 16 * SCOPE_LAYERS_MAX;
/// Far above any memory, and low enough that sums of lengths cannot overflow.
const LAYERS_BYTES_MAX: u64 = 1 << 60;

/// The part that is in the file's header.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct StoredRedis {
    pub(super) attributes: Attributes,
    pub(super) serials: Serials,
    /// The length of all the layers.
    pub(super) layer_bytes: u64,
}

impl StoredRedis {
    pub(super) const BYTES_MAX: usize = Attributes::BYTES_MAX + Serials::BYTES_MAX + 8;

    pub(super) fn of(RedisData { attributes, layers, serials }: &RedisData) -> Self {
        let layer_bytes = layers.totals.stored_bytes;
        Self { attributes: attributes.clone(), serials: serials.clone(), layer_bytes }
    }

    pub(super) fn put(&self, body: &mut Vec<u8>) {
        self.attributes.put(body);
        self.serials.put(body);
        body.put_u64_le(self.layer_bytes);
    }

    pub(super) fn get(body: &mut &[u8]) -> Result<Self, Malformed> {
        let (attributes, serials) = (Attributes::get(body)?, Serials::get(body)?);
        let layer_bytes = body.try_get_u64_le()?;
        Malformed::unless(layer_bytes <= LAYERS_BYTES_MAX, "its layers are too long")?;
        Ok(Self { attributes, serials, layer_bytes })
    }
}

pub(super) fn write_layers(layers: &Layers, writer: &mut impl Write) -> io::Result<()> {
    let mut buffer = Vec::new();
    for (scope, layer @ &Layer { id, expires_at, blocks_lookups, .. }) in layers.iter() {
        buffer.clear();
        buffer.put_u32_le(layer.description_bytes() as u32);
        put_id(&mut buffer, scope);
        let chain = layer.bitmaps.chain.clone();
        NewLayer { id, chain, expires_at, blocks_lookups }.put(&mut buffer);
        for gap in &layer.missing {
            buffer.put_u64_le(gap.start);
            buffer.put_u64_le(gap.end);
        }
        debug_assert_eq!(buffer.len(), 4 + layer.description_bytes());
        writer.write_all(&buffer)?;
        for bytes in layer.bitmaps.bytes.chunks(CHUNK_BYTES) {
            buffer.clear();
            buffer.extend(bytes.iter().map(|byte| byte.load(Relaxed)));
            writer.write_all(&buffer)?;
        }
    }
    Ok(())
}

/// Reads `length` bytes of layers. `charge` is told what all of them take before each is allocated.
pub(super) fn read_layers(
    reader: impl Read,
    length: u64,
    charge: impl Fn(u64) -> Result<(), Error>,
) -> Result<Layers, ReadError> {
    let (mut reader, mut layers, mut buffer) = (reader.take(length), Layers::default(), Vec::new());
    while reader.limit() > 0 {
        let mut length = [0; 4];
        reader.read_exact(&mut length)?;
        let length = u32::from_le_bytes(length) as usize;
        Malformed::unless(length <= DESCRIPTION_BYTES_MAX, "a layer's description is too long")?;
        buffer.resize(length, 0);
        reader.read_exact(&mut buffer)?;
        let Description { scope, new, missing } = Description::get(&mut &buffer[..])?;
        Malformed::unless(new.chain.bytes() <= reader.limit(), "a layer is too long")?;
        let has_place = layers.of(scope).len() < STORED_SCOPE_LAYERS_MAX;
        Malformed::unless(has_place, "a scope has too many layers")?;

        charge(layers.totals.bytes + Bitmaps::charge_for(&new.chain))?;
        let mut bitmaps = Bitmaps::reserve(new.chain.clone())?;
        for done in (0..new.chain.bytes()).step_by(CHUNK_BYTES) {
            buffer.resize((new.chain.bytes() - done).min(CHUNK_BYTES as u64) as usize, 0);
            reader.read_exact(&mut buffer)?;
            bitmaps.bytes.extend(buffer.iter().copied().map(AtomicU8::new));
        }
        layers.edit(scope, |layers| layers.push(Layer::new(&new, Arc::new(bitmaps), missing)));
    }
    Ok(layers)
}

struct Description {
    scope: Id,
    new: NewLayer,
    missing: Vec<std::ops::Range<u64>>,
}

impl Description {
    fn get(bytes: &mut &[u8]) -> Result<Self, Malformed> {
        let (scope, new) = (get_id(bytes)?, NewLayer::get(bytes)?);
        let (mut missing, mut end) = (Vec::new(), 0);
        while !bytes.is_empty() {
            let gap = bytes.try_get_u64_le()?..bytes.try_get_u64_le()?;
            let is_sound = end <= gap.start && gap.start < gap.end && gap.end <= new.chain.bytes();
            Malformed::unless(is_sound, "a layer's gaps are out of order")?;
            end = gap.end;
            missing.push(gap);
        }
        Ok(Self { scope, new, missing })
    }
}
