//! Calls that exist for the sake of Redis: expiries, and loading dumps as layers.

use std::time::SystemTime;

use bytes::Bytes;

use crate::filter::{Millis, random_u64};
use crate::limits::{BATCHES_MAX, MESSAGE_BYTES_MAX};

/// The bytes of dumps in one message. The rest of it is room for a header and a scope.
const MESSAGE_DUMP_BYTES: usize = MESSAGE_BYTES_MAX / 2;

/// Moves the expiry of a scope's layers. Without a scope, it moves the filter's own too.
#[derive(Clone, Debug)]
pub(crate) struct SetExpiry {
    pub(crate) filter: String,
    pub(crate) scope: Vec<u8>,
    /// `None` is never.
    pub(crate) to: Option<Millis>,
    pub(crate) only_if: Conditions,
}

/// `NX`, `XX`, `GT` and `LT` of Redis's `EXPIRE`. All that are set must hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Conditions {
    pub(crate) has_none: bool,
    pub(crate) has_one: bool,
    pub(crate) is_later: bool,
    pub(crate) is_earlier: bool,
}

impl Conditions {
    pub(crate) fn hold(self, from: Option<Millis>, to: Option<Millis>) -> bool {
        let order = to.unwrap_or(Millis::MAX).cmp(&from.unwrap_or(Millis::MAX));
        (!self.has_none || from.is_none())
            && (!self.has_one || from.is_some())
            && (!self.is_later || order.is_gt())
            && (!self.is_earlier || order.is_lt())
    }
}

/// A whole key of RedisBloom, as `BF.SCANDUMP` gives it.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Dump {
    /// Empty for the keys that have no scope.
    pub(crate) scope: Vec<u8>,
    pub(crate) header: Vec<u8>,
    pub(crate) bits: Vec<u8>,
    pub(crate) expires_at: Option<SystemTime>,
}

/// Some of one layer. A call has at most one part of each.
#[derive(Clone, Debug, Default)]
pub(crate) struct LayerPart {
    pub(crate) scope: Vec<u8>,
    /// `None` is the layer of `BF.LOADCHUNK`, which blocks its scope's lookups until it is whole.
    pub(crate) id: Option<u64>,
    /// Only the first part has these two.
    pub(crate) header: Vec<u8>,
    pub(crate) expires_at: Option<SystemTime>,
    pub(crate) offset: u64,
    pub(crate) chunk: Bytes,
}

impl From<Dump> for LayerPart {
    fn from(Dump { scope, header, bits, expires_at }: Dump) -> Self {
        let id = Some(random_u64().max(1));
        Self { scope, id, header, expires_at, offset: 0, chunk: bits.into() }
    }
}

impl LayerPart {
    /// Sorts parts into calls that each fit in a message, cutting those that are too large. The
    /// calls must be made in order.
    pub(crate) fn into_calls(parts: impl IntoIterator<Item = Self>) -> Vec<Vec<Self>> {
        let (mut calls, mut call, mut bytes) = (Vec::new(), Vec::new(), 0);
        for mut part in parts {
            loop {
                bytes += part.scope.len() + part.header.len() + 64;
                let room = MESSAGE_DUMP_BYTES.saturating_sub(bytes);
                let rest = part.chunk.split_off(part.chunk.len().min(room));
                bytes += part.chunk.len();
                let offset = part.offset.saturating_add(part.chunk.len() as u64);
                let (scope, id) = (part.scope.clone(), part.id);
                call.push(part);
                if bytes >= MESSAGE_DUMP_BYTES || call.len() == BATCHES_MAX {
                    calls.push(std::mem::take(&mut call));
                    bytes = 0;
                }
                if rest.is_empty() {
                    break;
                }
                part = Self { scope, id, offset, chunk: rest, ..Self::default() };
            }
        }
        calls.extend(Some(call).filter(|call| !call.is_empty()));
        calls
    }
}
