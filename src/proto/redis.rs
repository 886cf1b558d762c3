//! Attributes, expiries and layers, to and from the wire.

use prost_types::Timestamp;

use super::generated as wire;
use super::time_from_wire;
use crate::filter::{Attributes, Error, KeyInfo, Millis, system_time, unix_millis};
use crate::model::{Conditions, LayerPart, SetExpiry};

fn expiry_to_wire(expiry: Option<Millis>) -> Option<Timestamp> {
    expiry.and_then(system_time).map(Into::into)
}

/// Zero would be stored as "never", so the earliest expiry is a millisecond later.
fn expiry_from_wire(time: Option<Timestamp>) -> Result<Option<Millis>, Error> {
    Ok(time_from_wire("expires_at", time)?.map(|time| unix_millis(time).max(1)))
}

impl From<Attributes> for wire::KeyAttributes {
    fn from(attributes: Attributes) -> Self {
        Self {
            key: attributes.key.map(|key| key.to_vec()),
            expires_at: expiry_to_wire(attributes.expires_at),
            loading: attributes.is_loading,
            expansion: attributes.expansion.unwrap_or(0),
            item_limit: attributes.item_limit.unwrap_or(0),
        }
    }
}

impl wire::KeyAttributes {
    pub(crate) fn into_attributes(self) -> Result<Attributes, Error> {
        Ok(Attributes {
            key: self.key.map(Into::into),
            expires_at: expiry_from_wire(self.expires_at)?,
            has_expired: false,
            is_loading: self.loading,
            expansion: Some(self.expansion).filter(|&factor| factor > 0),
            item_limit: Some(self.item_limit).filter(|&items| items > 0),
        })
    }
}

impl From<KeyInfo> for wire::KeyInfo {
    fn from(KeyInfo { attributes, expiry, own_items, layer_items, sub_filters }: KeyInfo) -> Self {
        let (attributes, expiry) = (Some(attributes.into()), expiry_to_wire(expiry));
        Self { attributes, expiry, own_items, layer_items, sub_filters }
    }
}

impl wire::KeyInfo {
    pub(super) fn into_info(self) -> Result<KeyInfo, Error> {
        let Self { attributes, expiry, own_items, layer_items, sub_filters } = self;
        let attributes = attributes.unwrap_or_default().into_attributes()?;
        Ok(KeyInfo {
            attributes,
            expiry: expiry_from_wire(expiry)?,
            own_items,
            layer_items,
            sub_filters,
        })
    }
}

impl From<SetExpiry> for wire::SetExpiryRequest {
    fn from(SetExpiry { filter, scope, to, only_if }: SetExpiry) -> Self {
        Self {
            filter,
            scope,
            expires_at: expiry_to_wire(to),
            only_if_none: only_if.has_none,
            only_if_set: only_if.has_one,
            only_if_later: only_if.is_later,
            only_if_earlier: only_if.is_earlier,
        }
    }
}

impl wire::SetExpiryRequest {
    pub(crate) fn into_call(self) -> Result<SetExpiry, Error> {
        let only_if = Conditions {
            has_none: self.only_if_none,
            has_one: self.only_if_set,
            is_later: self.only_if_later,
            is_earlier: self.only_if_earlier,
        };
        let to = expiry_from_wire(self.expires_at)?;
        Ok(SetExpiry { filter: self.filter, scope: self.scope, to, only_if })
    }
}

impl wire::LoadLayersRequest {
    pub(crate) fn new(filter: &str, parts: Vec<LayerPart>) -> Self {
        let to_wire = |LayerPart { scope, id, header, expires_at, offset, chunk }| {
            let (id, expires_at) = (id.unwrap_or(0), expires_at.map(Into::into));
            wire::LayerPart { scope, id, header, expires_at, offset, chunk }
        };
        Self { filter: filter.into(), parts: parts.into_iter().map(to_wire).collect() }
    }
}

impl wire::LayerPart {
    pub(crate) fn into_part(self) -> Result<LayerPart, Error> {
        let Self { scope, id, header, expires_at, offset, chunk } = self;
        let (id, expires_at) = ((id != 0).then_some(id), time_from_wire("expires_at", expires_at)?);
        Ok(LayerPart { scope, id, header, expires_at, offset, chunk })
    }
}
