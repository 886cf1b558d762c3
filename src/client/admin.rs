//! Creating, inspecting, changing and removing filters.

use super::{Client, Created, Error, FilterInfo, SnapshotReport, Update};
use crate::filter::{MergeOp, Spec};
use crate::limits::PAGE_SIZE_MAX;
use crate::model::{Dump, LayerPart};
use crate::proto::{
    self, ClearFilterRequest, CreateFilterRequest, DropFilterRequest, GetFilterRequest,
    ListFiltersRequest, LoadLayersRequest, MergeFiltersRequest, TakeSnapshotRequest,
    TakeSnapshotResponse, UpdateFilterRequest, duration_to_wire,
};

/// The filter that a reply describes.
pub(super) fn described(info: Option<proto::FilterInfo>) -> Result<FilterInfo, Error> {
    let info = info.ok_or_else(|| Error::bad_reply("it describes no filter"))?;
    info.into_info().map_err(Error::bad_reply)
}

impl Client {
    /// Creates a filter, unless one with this name and spec is already there.
    pub async fn create(&self, name: &str, spec: &Spec) -> Result<Created, Error> {
        let request = CreateFilterRequest { name: name.into(), spec: Some(spec.into()) };
        let response = self.call_once(request).await?;
        Ok(Created { info: described(response.filter)?, is_new: response.created })
    }

    /// Describes a filter, segment by segment.
    pub async fn info(&self, name: &str) -> Result<FilterInfo, Error> {
        let request = GetFilterRequest { name: name.into() };
        let reply = self.call_repeatable(None, request).await?;
        described(reply.filter)
    }

    /// Describes all filters, without their segments, in the order of their names.
    pub async fn list(&self) -> Result<Vec<FilterInfo>, Error> {
        let (mut filters, mut page_token) = (Vec::new(), String::new());
        loop {
            let request = ListFiltersRequest { page_size: PAGE_SIZE_MAX as u32, page_token };
            let page = self.call_repeatable(None, request).await?;
            for info in page.filters {
                filters.push(described(Some(info))?);
            }
            page_token = page.next_page_token;
            if page_token.is_empty() {
                return Ok(filters);
            }
        }
    }

    /// Changes a filter's settings in place.
    pub async fn update(&self, name: &str, update: &Update) -> Result<FilterInfo, Error> {
        let retention = update.retention.map(duration_to_wire);
        let request = UpdateFilterRequest {
            name: name.into(),
            retention,
            no_grow: update.no_grow,
            shards: update.shards,
        };
        described(self.call_once(request).await?.filter)
    }

    /// Forgets all of a filter's keys.
    pub async fn clear(&self, name: &str) -> Result<FilterInfo, Error> {
        let request = ClearFilterRequest { name: name.into() };
        described(self.call_once(request).await?.filter)
    }

    /// Makes `destination` the union or the intersection of itself and `sources`, under the rules
    /// of [`Filter::merge`](crate::filter::Filter::merge).
    pub async fn merge(
        &self,
        destination: &str,
        op: MergeOp,
        sources: &[impl AsRef<str>],
    ) -> Result<FilterInfo, Error> {
        let op = proto::MergeOp::from(op);
        let sources = sources.iter().map(|source| source.as_ref().into()).collect();
        let request =
            MergeFiltersRequest { destination: destination.into(), sources, op: op.into() };
        described(self.call_once(request).await?.filter)
    }

    /// Has the server snapshot every filter that has changed, which shortens its next start.
    pub async fn snapshot(&self) -> Result<SnapshotReport, Error> {
        let TakeSnapshotResponse { filters_written, filters_unchanged, bytes_written } =
            self.call_once(TakeSnapshotRequest {}).await?;
        Ok(SnapshotReport { filters_written, filters_unchanged, bytes_written })
    }

    /// Loads keys of RedisBloom as layers. Returns how many are of scopes that had been forgotten.
    pub(crate) async fn load_layers(&self, filter: &str, dumps: Vec<Dump>) -> Result<u64, Error> {
        let mut revived = 0;
        for parts in LayerPart::into_calls(dumps.into_iter().map(Into::into)) {
            revived += self.call_once(LoadLayersRequest::new(filter, parts)).await?.revived;
        }
        Ok(revived)
    }

    /// Removes a filter.
    pub async fn drop_filter(&self, name: &str) -> Result<(), Error> {
        self.call_once(DropFilterRequest { name: name.into() }).await.map(drop)
    }
}
