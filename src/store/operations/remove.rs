//! Removing keys and forgetting scopes.

use tracing::info;

use crate::filter::{Filter, Millis, Target, millis, system_time};
use crate::model::{Erasure, Remove, Removed};
use crate::store::{Error, Store};

/// The least allowance for the rounds of upkeep and for writing files. Larger ones are multiples of it.
const MARGIN: Millis = 10_000;
/// The writes of a filter that the wait may include: a rebuild's own, a snapshot that is under way,
/// and the three that a cluster keeps.
const WRITES: Millis = 5;

impl Store {
    /// Returns once the call is durable and applied. Blocks.
    pub(crate) fn remove(&self, call: &Remove) -> Result<Removed, Error> {
        let Remove { filter: ref name, target, cut_off, .. } = *call;
        let plan = |filter: &Filter| {
            Ok(match target {
                Target::Keys => filter.plan_remove(call.keys(), cut_off, self.now())?,
                Target::Scopes => {
                    filter.plan_forget(call.keys().map(|it| it.0), cut_off, self.now())?
                }
            })
        };
        let position = self.change(|| self.submit_removal(name, plan))?;
        let mut erasure = None;
        if target == Target::Scopes && !call.rows.is_empty() {
            info!(filter = name, scopes = call.rows.len(), "forgotten");
            erasure =
                self.catalog.writable(name).ok().and_then(|named| self.erasure(&named.filter));
        }
        Ok(Removed { token: self.token_at(position).to_string(), erasure })
    }

    /// When the bits of all the scopes that a filter has forgotten are gone; `None` if there are none.
    pub(crate) fn erasure(&self, filter: &Filter) -> Option<Erasure> {
        let (forgotten, Some(in_memory)) = filter.last_forget(self.now())? else {
            return Some(Erasure::NeedsRebuild);
        };
        let write_time =
            self.disk_counts().and_then(|it| it.last_snapshot).map_or(0, |it| millis(it.1));
        let margin = MARGIN * (1 + WRITES * write_time / MARGIN);
        let on_disk = self.files_are_rid_of(forgotten, in_memory);
        Some(
            on_disk
                .and_then(|time| system_time(time + margin))
                .map_or(Erasure::NeedsSnapshots, Erasure::By),
        )
    }
}
