//! RedisBloom's layout, for reading only: a chain of classic Bloom filters, as `BF.SCANDUMP` gives
//! it. `docs/formats.md` has the header's bytes and the probes.

#[cfg(test)]
pub(crate) mod tests;

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use bytes::{Buf, TryGetError};
use murmur2::{murmur2, murmur64a};

use crate::limits::{LAYER_BYTES_MAX, SUB_FILTERS_MAX};

const FIXED_BYTES: usize = 20;
const SUB_FILTER_BYTES: usize = 53;
pub(crate) const HEADER_BYTES_MAX: usize =
    FIXED_BYTES + SUB_FILTER_BYTES * SUB_FILTERS_MAX as usize;

const OPTION_64_BIT_HASH: u32 = 4;
const OPTION_NON_SCALING: u32 = 8;
const OPTIONS_KNOWN: u32 = 15;
const SEED_64: u64 = 0xc6a4_a793_5bd1_e995;
const SEED_32: u32 = 0x9747_b28c;

/// Why some bytes are not a header that can be loaded.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum BadHeader {
    #[error("it is not the header of a RedisBloom dump: {0}")]
    Malformed(&'static str),
    #[error("it has {0} sub-filters or bits per item; the limit is {SUB_FILTERS_MAX}")]
    TooMany(u32),
    #[error("its bitmaps have over {LAYER_BYTES_MAX} bytes, which is the limit")]
    TooLarge,
}

impl From<TryGetError> for BadHeader {
    fn from(_: TryGetError) -> Self {
        Self::Malformed("it is too short")
    }
}

fn require(holds: bool, problem: &'static str) -> Result<(), BadHeader> {
    if holds { Ok(()) } else { Err(BadHeader::Malformed(problem)) }
}

/// A checked header. The bitmaps that it describes lie end to end, the oldest first.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Chain {
    header: Box<[u8]>,
    options: u32,
    pub(crate) expansion: u32,
    /// Never empty.
    pub(crate) sub_filters: Box<[SubFilter]>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct SubFilter {
    /// Where its bitmap lies.
    start: u64,
    bytes: u64,
    /// The bits that probes fall on. Old filters use only a power of two of theirs.
    modulus: u64,
    probes: u32,
    pub(crate) items: u64,
    pub(crate) capacity: u64,
    pub(crate) target_rate: f64,
}

impl SubFilter {
    fn parse(fields: &mut &[u8], start: u64) -> Result<Self, BadHeader> {
        let (bytes, bits) = (fields.try_get_u64_le()?, fields.try_get_u64_le()?);
        let (items, target_rate) = (fields.try_get_u64_le()?, fields.try_get_f64_le()?);
        let (_bits_per_item, probes) = (fields.try_get_f64_le()?, fields.try_get_u32_le()?);
        let (capacity, power) = (fields.try_get_u64_le()?, fields.try_get_u8()?);

        require(bytes > 0 && bytes.checked_mul(8) == Some(bits), "a bitmap's sizes disagree")?;
        let modulus = if power == 0 { Some(bits) } else { 1_u64.checked_shl(power.into()) };
        let modulus = modulus.filter(|&modulus| modulus <= bits);
        let modulus = modulus.ok_or(BadHeader::Malformed("its probes would leave a bitmap"))?;
        require(target_rate > 0.0 && target_rate < 1.0 && probes > 0, "a rate is out of range")?;
        if probes > SUB_FILTERS_MAX {
            return Err(BadHeader::TooMany(probes));
        }
        if bytes > LAYER_BYTES_MAX - start {
            return Err(BadHeader::TooLarge);
        }
        Ok(Self { start, bytes, modulus, probes, items, capacity, target_rate })
    }

    fn shape(&self) -> (u64, u64, u32) {
        (self.bytes, self.modulus, self.probes)
    }

    fn bitmap<'a>(&self, bitmaps: &'a [AtomicU8]) -> &'a [AtomicU8] {
        &bitmaps[self.start as usize..][..self.bytes as usize]
    }
}

impl Chain {
    pub(crate) fn parse(header: &[u8]) -> Result<Self, BadHeader> {
        let fields = &mut &header[..];
        let (items, count) = (fields.try_get_u64_le()?, fields.try_get_u32_le()?);
        let (options, expansion) = (fields.try_get_u32_le()?, fields.try_get_u32_le()?);
        let has_its_length = fields.len() as u64 == u64::from(count) * SUB_FILTER_BYTES as u64;
        require(count > 0 && has_its_length, "its length does not fit its sub-filters")?;
        require(options & !OPTIONS_KNOWN == 0, "it has unknown options")?;
        if count > SUB_FILTERS_MAX {
            return Err(BadHeader::TooMany(count));
        }

        let (mut sub_filters, mut end) = (Vec::with_capacity(count as usize), 0);
        for _ in 0..count {
            let sub_filter = SubFilter::parse(fields, end)?;
            end += sub_filter.bytes;
            sub_filters.push(sub_filter);
        }
        let sum = sub_filters.iter().try_fold(0_u64, |sum, it| sum.checked_add(it.items));
        // No bitmap holds more items than it has bits, so sums of counts cannot overflow.
        require(sum == Some(items) && items <= 8 * end, "its counts of items do not add up")?;
        Ok(Self { header: header.into(), options, expansion, sub_filters: sub_filters.into() })
    }

    pub(crate) fn header(&self) -> &[u8] {
        &self.header
    }

    /// The size of all its bitmaps.
    pub(crate) fn bytes(&self) -> u64 {
        self.sub_filters.last().map_or(0, |last| last.start + last.bytes)
    }

    pub(crate) fn items(&self) -> u64 {
        self.sub_filters.iter().map(|it| it.items).sum()
    }

    pub(crate) fn is_scaling(&self) -> bool {
        self.options & OPTION_NON_SCALING == 0
    }

    /// Whether both put every item in the same places.
    pub(crate) fn is_like(&self, other: &Self) -> bool {
        self.sub_filters.len() == other.sub_filters.len() && self.starts_with(other)
    }

    /// Whether this is `other`, or what it may have grown into.
    pub(crate) fn starts_with(&self, other: &Self) -> bool {
        let (own, theirs) = (&self.sub_filters, &other.sub_filters);
        (self.options ^ other.options) & OPTION_64_BIT_HASH == 0
            && own.len() >= theirs.len()
            && own.iter().zip(theirs).all(|(own, theirs)| own.shape() == theirs.shape())
    }

    /// What RedisBloom answers. `bitmaps` must have [`Chain::bytes`] bytes.
    pub(crate) fn contains(&self, bitmaps: &[AtomicU8], item: &[u8]) -> bool {
        let (first, step) = if self.options & OPTION_64_BIT_HASH == 0 {
            let first = murmur2(item, SEED_32);
            (first.into(), murmur2(item, first).into())
        } else {
            let first = murmur64a(item, SEED_64);
            (first, murmur64a(item, first))
        };
        self.sub_filters.iter().any(|sub_filter| {
            let bitmap = sub_filter.bitmap(bitmaps);
            (0..u64::from(sub_filter.probes)).all(|nth| {
                let bit = first.wrapping_add(nth.wrapping_mul(step)) % sub_filter.modulus;
                bitmap[(bit / 8) as usize].load(Relaxed) >> (bit % 8) & 1 == 1
            })
        })
    }

    /// The chance that an absent item matches. It reads all the bitmaps.
    pub(crate) fn false_positive_rate(&self, bitmaps: &[AtomicU8]) -> f64 {
        let misses = self.sub_filters.iter().map(|sub_filter| {
            let bytes = sub_filter.bitmap(bitmaps).iter();
            let ones: u64 = bytes.map(|byte| u64::from(byte.load(Relaxed).count_ones())).sum();
            let fill = (ones as f64 / sub_filter.modulus as f64).min(1.0);
            (-fill.powi(sub_filter.probes.cast_signed())).ln_1p()
        });
        -misses.sum::<f64>().exp_m1()
    }
}
