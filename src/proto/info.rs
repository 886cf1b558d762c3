//! A filter's description, to and from the wire.

use super::generated as wire;
use crate::filter::Error;
use crate::model::FilterInfo;

impl From<FilterInfo> for wire::FilterInfo {
    fn from(info: FilterInfo) -> Self {
        let (is_ready, fullest_share_load) = (info.unavailable.is_none(), info.fullest_share_load);
        let state =
            if is_ready { wire::FilterState::Ready } else { wire::FilterState::Unavailable };
        Self {
            name: info.name,
            spec: info.spec.as_ref().map(Into::into),
            state: state.into(),
            unavailable_reason: info.unavailable.unwrap_or_default(),
            stats: info.stats.map(|stats| wire::FilterStats { fullest_share_load, ..stats.into() }),
            rebuild: Some(info.rebuild.into()),
            sampled: is_ready.then(|| info.sampled.into()),
            reported: is_ready.then(|| info.reported.into()),
            false_absents: info.false_absents,
            deployment: info.deployment,
        }
    }
}

impl wire::FilterInfo {
    pub(crate) fn into_info(self) -> Result<FilterInfo, Error> {
        let is_ready = self.state() == wire::FilterState::Ready;
        Ok(FilterInfo {
            unavailable: (!is_ready).then_some(self.unavailable_reason),
            spec: self.spec.map(wire::FilterSpec::into_spec).transpose()?,
            fullest_share_load: self.stats.as_ref().and_then(|stats| stats.fullest_share_load),
            stats: self.stats.map(wire::FilterStats::into_stats).transpose()?,
            rebuild: self.rebuild.unwrap_or_default().into_status()?,
            sampled: self.sampled.unwrap_or_default().into_rate(),
            reported: self.reported.unwrap_or_default().into_rate(),
            false_absents: self.false_absents,
            deployment: self.deployment,
            name: self.name,
        })
    }
}
