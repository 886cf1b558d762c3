//! One imported key, from its header to its last byte.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use bytes::{Buf, BufMut};

use crate::bloom::classic::{Chain, SubFilter};
use crate::bloom::{self, Key};
use crate::filter::format::{Malformed, get_expiry, put_expiry};
use crate::filter::{Error, Millis};

/// What a layer takes beside its header and its bitmaps: its own fields, and its nodes in the trees.
const OVERHEAD_BYTES: u64 = 448;

/// A layer that has none of its bytes yet.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct NewLayer {
    /// Random. Its bytes name it by this.
    pub(crate) id: u64,
    pub(crate) chain: Chain,
    pub(crate) expires_at: Option<Millis>,
    /// Until it is whole, its scope cannot answer. Otherwise the layer is unseen until then.
    pub(crate) blocks_lookups: bool,
}

/// Each byte is stored once, before the list that calls the layer whole is published. That orders
/// the stores before any lookup, so all accesses are `Relaxed`.
pub(in crate::filter) struct Bitmaps {
    pub(in crate::filter) chain: Chain,
    pub(in crate::filter) bytes: Vec<AtomicU8>,
}

#[derive(Clone)]
pub(in crate::filter) struct Layer {
    pub(in crate::filter) id: u64,
    pub(in crate::filter) bitmaps: Arc<Bitmaps>,
    pub(in crate::filter) expires_at: Option<Millis>,
    /// The bytes that have not arrived, in order.
    pub(in crate::filter) missing: Vec<Range<u64>>,
    /// Never set once it is whole.
    pub(in crate::filter) blocks_lookups: bool,
    /// Zero until it is whole.
    pub(in crate::filter) rate: f64,
}

impl NewLayer {
    pub(crate) fn put(&self, bytes: &mut Vec<u8>) {
        bytes.put_u64_le(self.id);
        put_expiry(bytes, self.expires_at);
        bytes.put_u8(self.blocks_lookups.into());
        bytes.put_u32_le(self.chain.header().len() as u32);
        bytes.put_slice(self.chain.header());
    }

    pub(crate) fn get(bytes: &mut &[u8]) -> Result<Self, Malformed> {
        let (id, expires_at) = (bytes.try_get_u64_le()?, get_expiry(bytes)?);
        let (blocks_lookups, length) = (bytes.try_get_u8()? != 0, bytes.try_get_u32_le()?);
        let chain = bytes.split_off(..length as usize).and_then(|it| Chain::parse(it).ok());
        let chain = chain.ok_or(Malformed("a layer's header is invalid"))?;
        Ok(Self { id, chain, expires_at, blocks_lookups })
    }
}

impl Bitmaps {
    /// What a layer of this shape counts for in the memory budget.
    pub(in crate::filter) fn charge_for(chain: &Chain) -> u64 {
        let described = chain.header().len() + chain.sub_filters.len() * size_of::<SubFilter>();
        chain.bytes() + described as u64 + OVERHEAD_BYTES
    }

    /// Room for all its bytes, and none of them yet. The system gives the memory as they are added.
    pub(in crate::filter) fn reserve(chain: Chain) -> Result<Self, Error> {
        let (mut bytes, length) = (Vec::new(), chain.bytes());
        let reserved = usize::try_from(length).ok().and_then(|it| bytes.try_reserve_exact(it).ok());
        reserved.ok_or(bloom::Error::OutOfMemory(length))?;
        Ok(Self { chain, bytes })
    }

    pub(super) fn zeroed(chain: Chain) -> Result<Self, Error> {
        let mut bitmaps = Self::reserve(chain)?;
        bitmaps.bytes.resize_with(bitmaps.chain.bytes() as usize, AtomicU8::default);
        Ok(bitmaps)
    }
}

impl Layer {
    pub(in crate::filter) fn new(
        &NewLayer { id, expires_at, blocks_lookups, .. }: &NewLayer,
        bitmaps: Arc<Bitmaps>,
        missing: Vec<Range<u64>>,
    ) -> Self {
        let mut layer = Self { id, bitmaps, expires_at, missing, blocks_lookups, rate: 0.0 };
        layer.settle_if_whole();
        layer
    }

    pub(in crate::filter) fn is_whole(&self) -> bool {
        self.missing.is_empty()
    }

    fn settle_if_whole(&mut self) {
        if self.is_whole() {
            let Bitmaps { chain, bytes } = &*self.bitmaps;
            (self.rate, self.blocks_lookups) = (chain.false_positive_rate(bytes), false);
        }
    }

    /// An item whose bytes are not known may be in any whole layer.
    #[inline]
    pub(in crate::filter) fn contains(&self, item: &impl Key) -> bool {
        let (Bitmaps { chain, bytes }, mut maybe) = (&*self.bitmaps, self.is_whole());
        if maybe {
            item.spell_item(&mut |item| maybe = chain.contains(bytes, item));
        }
        maybe
    }

    /// Takes those of the bytes that are still missing, so that a second copy changes nothing.
    pub(super) fn fill(&mut self, offset: u64, bytes: &[u8]) {
        let (end, mut left) = (offset.saturating_add(bytes.len() as u64), Vec::new());
        for gap in &self.missing {
            let (from, to) = (gap.start.max(offset), gap.end.min(end));
            if from >= to {
                left.push(gap.clone());
                continue;
            }
            let places = &self.bitmaps.bytes[from as usize..to as usize];
            let values = &bytes[(from - offset) as usize..];
            places.iter().zip(values).for_each(|(place, &value)| place.store(value, Relaxed));
            left.extend([gap.start..from, to..gap.end].into_iter().filter(|it| !it.is_empty()));
        }
        self.missing = left;
        self.settle_if_whole();
    }

    /// Whether it has every item that `other` has, as a later dump of the same key does.
    pub(super) fn covers(&self, other: &Self) -> bool {
        let (own, theirs) = (&*self.bitmaps, &*other.bitmaps);
        let is_within =
            |(own, theirs): (&AtomicU8, &AtomicU8)| theirs.load(Relaxed) & !own.load(Relaxed) == 0;
        self.is_whole()
            && other.is_whole()
            && own.chain.starts_with(&theirs.chain)
            && own.bytes.iter().zip(&theirs.bytes).all(is_within)
    }

    /// When the last of these goes. `None` if there is none, or if one stays for ever.
    pub(super) fn last_expiry(layers: &[Self]) -> Option<Millis> {
        let mut expiries = layers.iter().map(|layer| layer.expires_at);
        let first = expiries.next()?;
        expiries.fold(first, later_expiry)
    }
}

/// `None` is never.
pub(super) fn later_expiry(one: Option<Millis>, other: Option<Millis>) -> Option<Millis> {
    Some(one?.max(other?))
}
