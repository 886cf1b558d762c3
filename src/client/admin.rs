//! Creating, inspecting, changing and removing filters.

use std::time::Duration;

use super::{Client, Error, RebuildStatus};
use crate::filter::{MeasuredRate, MergeOp, Spec, Stats};
use crate::limits::PAGE_SIZE_MAX;
use crate::proto::{
    self, ClearFilterRequest, CreateFilterRequest, DropFilterRequest, FilterSpec, FilterState,
    FilterStats, GetFilterRequest, GetFilterResponse, ListFiltersRequest, ListFiltersResponse,
    MergeFiltersRequest, TakeSnapshotRequest, TakeSnapshotResponse, UpdateFilterRequest,
    duration_to_wire,
};

const GET_FILTER: &str = "/bloomgate.v1.AdminService/GetFilter";
const LIST_FILTERS: &str = "/bloomgate.v1.AdminService/ListFilters";

/// A filter on a server.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct FilterInfo {
    /// Its name.
    pub name: String,
    /// Its settings; `None` only for an unavailable filter whose settings are not known.
    pub spec: Option<Spec>,
    /// Its state; `None` if it is unavailable. With partitions, counts are sums over the shares,
    /// and the fill and the rates here and below are the worst share's.
    pub stats: Option<Stats>,
    /// With partitions, the keys of the fullest share as a fraction of those that it is sized for.
    pub fullest_share_load: Option<f64>,
    /// Why it cannot answer, and what to do; `None` if it can.
    pub unavailable: Option<String>,
    /// Its rebuilds.
    pub rebuild: RebuildStatus,
    /// The server's recent lookups of keys that were never inserted.
    pub sampled: MeasuredRate,
    /// What callers have reported of their exact checks in the last ten minutes.
    pub reported: MeasuredRate,
    /// The false "absent"s that callers have reported since the server started. It should be 0.
    pub false_absents: u64,
    pub(crate) deployment: u64,
}

impl FilterInfo {
    pub(super) fn from_wire(info: Option<proto::FilterInfo>) -> Result<Self, Error> {
        let info = info.ok_or_else(|| Error::bad_reply("it describes no filter"))?;
        Ok(Self {
            unavailable: (info.state() != FilterState::Ready).then_some(info.unavailable_reason),
            spec: info.spec.map(FilterSpec::into_spec).transpose().map_err(Error::bad_reply)?,
            fullest_share_load: info.stats.as_ref().and_then(|stats| stats.fullest_share_load),
            stats: info.stats.map(FilterStats::into_stats).transpose().map_err(Error::bad_reply)?,
            rebuild: info.rebuild.unwrap_or_default().into_status().map_err(Error::bad_reply)?,
            sampled: info.sampled.unwrap_or_default().into_rate(),
            reported: info.reported.unwrap_or_default().into_rate(),
            false_absents: info.false_absents,
            deployment: info.deployment,
            name: info.name,
        })
    }
}

/// The outcome of [`Client::create`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Created {
    /// The filter.
    pub info: FilterInfo,
    /// `false` if it was already there with the same spec.
    pub is_new: bool,
}

/// The settings that can change in place. Start from `Update::default()`, which changes none.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Update {
    /// A shorter retention.
    pub retention: Option<Duration>,
    /// Whether to stop growing.
    pub no_grow: Option<bool>,
    /// Shards for segments opened from now on.
    pub shards: Option<u32>,
}

/// The outcome of [`Client::snapshot`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SnapshotReport {
    /// Filters that had changed.
    pub filters_written: u32,
    /// Filters whose last snapshot still holds.
    pub filters_unchanged: u32,
    /// The size of the new snapshots.
    pub bytes_written: u64,
}

impl Client {
    /// Creates a filter, unless one with this name and spec is already there.
    pub async fn create(&self, name: &str, spec: &Spec) -> Result<Created, Error> {
        let request = CreateFilterRequest { name: name.into(), spec: Some(spec.into()) };
        let response = self.reply(self.admin().await?.create_filter(request).await)?;
        Ok(Created { info: FilterInfo::from_wire(response.filter)?, is_new: response.created })
    }

    /// Describes a filter, segment by segment.
    pub async fn info(&self, name: &str) -> Result<FilterInfo, Error> {
        let request = GetFilterRequest { name: name.into() };
        let reply: GetFilterResponse = self.call_repeatable(GET_FILTER, None, request).await?;
        FilterInfo::from_wire(reply.filter)
    }

    /// Describes all filters, without their segments, in the order of their names.
    pub async fn list(&self) -> Result<Vec<FilterInfo>, Error> {
        let (mut filters, mut page_token) = (Vec::new(), String::new());
        loop {
            let request = ListFiltersRequest { page_size: PAGE_SIZE_MAX as u32, page_token };
            let page: ListFiltersResponse =
                self.call_repeatable(LIST_FILTERS, None, request).await?;
            for info in page.filters {
                filters.push(FilterInfo::from_wire(Some(info))?);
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
        FilterInfo::from_wire(self.reply(self.admin().await?.update_filter(request).await)?.filter)
    }

    /// Forgets all of a filter's keys.
    pub async fn clear(&self, name: &str) -> Result<FilterInfo, Error> {
        let request = ClearFilterRequest { name: name.into() };
        FilterInfo::from_wire(self.reply(self.admin().await?.clear_filter(request).await)?.filter)
    }

    /// Makes `destination` the union or the intersection of itself and `sources`, under the rules
    /// of [`Filter::merge`](crate::filter::Filter::merge).
    pub async fn merge(
        &self,
        destination: &str,
        op: MergeOp,
        sources: &[impl AsRef<str>],
    ) -> Result<FilterInfo, Error> {
        let op = match op {
            MergeOp::Union => proto::MergeOp::Union,
            MergeOp::Intersection => proto::MergeOp::Intersection,
        };
        let sources = sources.iter().map(|source| source.as_ref().into()).collect();
        let request =
            MergeFiltersRequest { destination: destination.into(), sources, op: op.into() };
        FilterInfo::from_wire(self.reply(self.admin().await?.merge_filters(request).await)?.filter)
    }

    /// Has the server snapshot every filter that has changed, which shortens its next start.
    pub async fn snapshot(&self) -> Result<SnapshotReport, Error> {
        let TakeSnapshotResponse { filters_written, filters_unchanged, bytes_written } =
            self.reply(self.admin().await?.take_snapshot(TakeSnapshotRequest {}).await)?;
        Ok(SnapshotReport { filters_written, filters_unchanged, bytes_written })
    }

    /// Removes a filter.
    pub async fn drop_filter(&self, name: &str) -> Result<(), Error> {
        self.reply(self.admin().await?.drop_filter(DropFilterRequest { name: name.into() }).await)
            .map(drop)
    }
}
