//! Expiries, attributes and layers: the checks that come before their amendments. All but
//! [`Store::is_due`] block.

use std::cell::Cell;

use tracing::info;

use crate::bloom::classic::Chain;
use crate::filter::{
    self, Amendment, Attributes, Filter, NewLayer, has_come, random_u64, storable, unix_millis,
};
use crate::limits::LAYER_PART_BYTES_MAX;
use crate::model::{LayerPart, SetExpiry};
use crate::store::record::Record;
use crate::store::{Error, Store};

impl Store {
    fn amend(
        &self,
        name: &str,
        plan: impl Fn(&Filter) -> Result<Vec<Amendment>, Error>,
    ) -> Result<(), Error> {
        self.change(|| self.submit_amendments(name, &plan))
    }

    /// Returns whether the call's conditions held.
    pub(crate) fn set_expiry(&self, call: &SetExpiry) -> Result<bool, Error> {
        Ok(self.set_expiries(&call.filter, std::slice::from_ref(call))? == [true])
    }

    /// The same with one sync for several calls, each about another scope of the filter `name`.
    pub(crate) fn set_expiries(&self, name: &str, calls: &[SetExpiry]) -> Result<Vec<bool>, Error> {
        let have_held = Cell::new(Vec::new());
        self.amend(name, |filter| {
            let now = self.now();
            if filter.attributes().is_due(now) {
                return Err(Error::NotFound(name.into()));
            }
            let plans =
                Vec::from_iter(calls.iter().map(|SetExpiry { scope, to, only_if, .. }| {
                    let to = storable(*to);
                    filter.plan_expiry(scope, to, |from| only_if.hold(from, to), now)
                }));
            have_held.set(plans.iter().map(Option::is_some).collect());
            Ok(plans.into_iter().flatten().flatten().collect())
        })?;
        Ok(have_held.take())
    }

    /// Whether the filter's own expiry has come, so that it only waits to be dropped.
    #[inline]
    pub(crate) fn is_due(&self, name: &str) -> bool {
        let is_due = |it: &Attributes| it.expires_at.is_some() && it.is_due(self.now());
        self.catalog.peek(name, |filter| filter.with_attributes(is_due)).flatten() == Some(true)
    }

    /// Drops the layers whose time has come, and the filter if its own has.
    ///
    /// The filter is first marked in the log. A later change of its expiry then fails, and an
    /// earlier one is not overtaken by the drop.
    pub(crate) fn expire(&self, name: &str) -> Result<(), Error> {
        let marked = self.amend(name, |filter| {
            let now = self.now();
            let is_due = has_come(filter.next_expiry(), now) && !filter.attributes().has_expired;
            Ok(Vec::from_iter(is_due.then(|| Amendment::Expire(now.earliest()))))
        });
        let drop_if_marked = || {
            let control = self.lock_unless_shared();
            let replaces = self.catalog.version(name)?;
            if self.catalog.writable(name)?.filter.attributes().has_expired {
                info!(filter = name, "expired");
                self.submit(control, name, Record::Drop { replaces }, None)?;
            }
            Ok(())
        };
        match marked.and_then(|()| self.change(drop_if_marked)) {
            Err(Error::NotFound(_)) => Ok(()),
            result => result,
        }
    }

    /// Returns how many of the layers that it opens are of scopes which had been forgotten.
    pub(crate) fn load_layers(&self, name: &str, parts: &[LayerPart]) -> Result<u64, Error> {
        self.amend(name, |filter| {
            let mut amendments = Vec::new();
            parts.iter().try_for_each(|part| plan_part(filter, part, &mut amendments))?;
            Ok(amendments)
        })?;
        let filter = &self.catalog.writable(name)?.filter;
        let opened = parts.iter().filter(|part| !part.header.is_empty());
        Ok(opened.filter(|part| filter.has_forgotten(filter.scope_id(&part.scope))).count() as u64)
    }
}

fn plan_part(
    filter: &Filter,
    part: &LayerPart,
    amendments: &mut Vec<Amendment>,
) -> Result<(), filter::Error> {
    let scope = filter.scope_id(&part.scope);
    let (id, length) = if part.header.is_empty() {
        filter.layer_to_fill(scope, part.id)?
    } else {
        let chain = Chain::parse(&part.header);
        let chain = chain
            .map_err(|why| filter::Error::invalid("the header", format!("is refused: {why}")))?;
        let (id, length) = (part.id.unwrap_or_else(random_u64), chain.bytes());
        let expires_at = storable(part.expires_at.map(unix_millis));
        let new = NewLayer { id, chain, expires_at, blocks_lookups: part.id.is_none() };
        filter.check_new_layer(scope, &new, amendments)?;
        amendments.push(Amendment::OpenLayer(scope, new));
        (id, length)
    };

    let end = part.offset.saturating_add(part.chunk.len() as u64);
    if end > length {
        let problem = format!("ends at byte {end}, and its layer's bitmaps at byte {length}");
        return Err(filter::Error::invalid("the chunk", problem));
    }
    for start in (0..part.chunk.len()).step_by(LAYER_PART_BYTES_MAX) {
        let bytes = part.chunk.slice(start..part.chunk.len().min(start + LAYER_PART_BYTES_MAX));
        amendments.push(Amendment::FillLayer {
            scope,
            id,
            offset: part.offset + start as u64,
            bytes,
        });
    }
    Ok(())
}
