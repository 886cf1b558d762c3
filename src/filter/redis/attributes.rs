//! What Redis knows of a key and a spec does not say, and its encoding.

use std::sync::Arc;

use bytes::{Buf, BufMut};

use super::Layer;
use crate::filter::format::{Malformed, get_expiry, put_expiry};
use crate::filter::{Filter, MILLIS_MAX, Millis, Now};
use crate::limits::{EXPANSION_MAX, REDIS_KEY_BYTES_MAX};

const FLAG_KEY: u8 = 1;
const FLAG_EXPIRED: u8 = 2;
const FLAG_LOADING: u8 = 4;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Attributes {
    /// The key, if it cannot be the filter's name.
    pub(crate) key: Option<Arc<[u8]>>,
    /// When the filter is to be dropped.
    pub(crate) expires_at: Option<Millis>,
    /// That time has come, at a place in the log, and can no longer be moved.
    pub(crate) has_expired: bool,
    /// The whole key awaits chunks of `BF.LOADCHUNK`.
    pub(crate) is_loading: bool,
    /// Each segment past capacity holds this many times the keys of the one before.
    pub(crate) expansion: Option<u32>,
    /// The Redis port refuses new items once it has this many.
    pub(crate) item_limit: Option<u64>,
}

/// A filter as a Redis key.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct KeyInfo {
    pub(crate) attributes: Attributes,
    /// The filter's expiry, or else that of the last layer without a scope.
    pub(crate) expiry: Option<Millis>,
    /// Inserts that have set a bit. Slots have only an estimate.
    pub(crate) own_items: u64,
    /// The items and the sub-filters of the layers without a scope.
    pub(crate) layer_items: u64,
    pub(crate) sub_filters: u32,
}

impl KeyInfo {
    pub(crate) fn items(&self) -> u64 {
        self.own_items.saturating_add(self.layer_items)
    }
}

/// An expiry goes by whichever clock keeps keys longer.
pub(crate) fn has_come(expiry: Option<Millis>, now: Now) -> bool {
    expiry.is_some_and(|time| time <= now.earliest())
}

/// The nearest expiry that a file or a record can hold.
pub(crate) fn storable(expiry: Option<Millis>) -> Option<Millis> {
    expiry.map(|time| time.clamp(1, MILLIS_MAX))
}

impl Attributes {
    pub(crate) const BYTES_MAX: usize = 23 + REDIS_KEY_BYTES_MAX;

    pub(crate) fn is_default(&self) -> bool {
        *self == Self::default()
    }

    /// What a clear leaves of them.
    pub(crate) fn cleared(&self) -> Self {
        Self { is_loading: false, ..self.clone() }
    }

    /// Whether the filter only waits to be dropped.
    pub(crate) fn is_due(&self, now: Now) -> bool {
        self.has_expired || has_come(self.expires_at, now)
    }

    pub(crate) fn is_within_limits(&self) -> bool {
        self.key.as_ref().is_none_or(|key| key.len() <= REDIS_KEY_BYTES_MAX)
            && self.expansion.is_none_or(|factor| (1..=EXPANSION_MAX).contains(&factor))
            && self.item_limit != Some(0)
    }

    pub(crate) fn put(&self, bytes: &mut Vec<u8>) {
        let flag = |flag, is_set| if is_set { flag } else { 0 };
        bytes.put_u8(
            flag(FLAG_KEY, self.key.is_some())
                | flag(FLAG_EXPIRED, self.has_expired)
                | flag(FLAG_LOADING, self.is_loading),
        );
        put_expiry(bytes, self.expires_at);
        bytes.put_u32_le(self.expansion.unwrap_or(0));
        bytes.put_u64_le(self.item_limit.unwrap_or(0));
        if let Some(key) = &self.key {
            bytes.put_u16_le(key.len() as u16);
            bytes.put_slice(key);
        }
    }

    /// For the end of a record, which earlier releases can read if these are left out.
    pub(crate) fn put_unless_default(&self, bytes: &mut Vec<u8>) {
        if !self.is_default() {
            self.put(bytes);
        }
    }

    pub(crate) fn get_or_default(bytes: &mut &[u8]) -> Result<Self, Malformed> {
        if bytes.is_empty() { Ok(Self::default()) } else { Self::get(bytes) }
    }

    pub(crate) fn get(bytes: &mut &[u8]) -> Result<Self, Malformed> {
        let flags = bytes.try_get_u8()?;
        let mut attributes = Self {
            key: None,
            expires_at: get_expiry(bytes)?,
            has_expired: flags & FLAG_EXPIRED != 0,
            is_loading: flags & FLAG_LOADING != 0,
            expansion: Some(bytes.try_get_u32_le()?).filter(|&factor| factor > 0),
            item_limit: Some(bytes.try_get_u64_le()?).filter(|&items| items > 0),
        };
        if flags & FLAG_KEY != 0 {
            let length = bytes.try_get_u16_le()?.into();
            let key = bytes.split_off(..length).ok_or(Malformed("a Redis key is cut short"))?;
            attributes.key = Some(key.into());
        }
        let is_sound =
            flags & !(FLAG_KEY | FLAG_EXPIRED | FLAG_LOADING) == 0 && attributes.is_within_limits();
        Malformed::unless(is_sound, "its attributes are out of range").map(|()| attributes)
    }
}

impl Filter {
    #[inline]
    pub(crate) fn with_attributes<R>(&self, read: impl FnOnce(&Attributes) -> R) -> Option<R> {
        self.live.read(|live| live.redis.as_ref().map(|it| read(&it.attributes)))
    }

    pub(crate) fn attributes(&self) -> Attributes {
        self.with_attributes(Attributes::clone).unwrap_or_default()
    }

    pub(crate) fn is_loading(&self) -> bool {
        self.with_attributes(|it| it.is_loading) == Some(true)
    }

    pub(crate) fn key_info(&self, now: Now) -> KeyInfo {
        let (attributes, live) = (self.attributes(), self.live.get());
        let own_items = if live.chains.is_empty() {
            live.entries.iter().map(|entry| entry.segment.room.keys()).sum()
        } else {
            self.stats(now).estimated_keys
        };
        self.with_layers_of(self.scope_id(b""), |layers| {
            let chains = layers.iter().filter(|it| it.is_whole()).map(|it| &it.bitmaps.chain);
            KeyInfo {
                expiry: attributes.expires_at.or(Layer::last_expiry(layers)),
                attributes,
                own_items,
                layer_items: chains.clone().map(|chain| chain.items()).sum(),
                sub_filters: chains.map(|chain| chain.sub_filters.len() as u32).sum(),
            }
        })
    }
}
