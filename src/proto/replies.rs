//! Acknowledgements and explanations, to and from the wire. A message has too few keys for its
//! counts to pass 32 bits.

use super::generated as wire;
use super::time_from_wire;
use crate::filter::{Error, Explanation, Match};
use crate::model::{InsertReply, NewItems, RowsInserted};

impl From<InsertReply> for wire::InsertResponse {
    fn from(reply: InsertReply) -> Self {
        Self {
            maybe_present_before: reply.maybe_present_before,
            skipped_expired: reply.skipped_expired as u32,
            skipped_removed: reply.skipped_removed as u32,
            token: reply.token,
        }
    }
}

impl From<InsertReply> for wire::InsertNewResponse {
    fn from(reply: InsertReply) -> Self {
        let NewItems { is_new, skipped_expired, skipped_removed, token } = NewItems::of(reply);
        Self {
            is_new,
            skipped_expired: skipped_expired as u32,
            skipped_removed: skipped_removed as u32,
            token,
        }
    }
}

impl From<wire::InsertNewResponse> for wire::InsertResponse {
    fn from(reply: wire::InsertNewResponse) -> Self {
        let wire::InsertNewResponse { is_new, skipped_expired, skipped_removed, token } = reply;
        let maybe_present_before = is_new.into_iter().map(|is_new| !is_new).collect();
        Self { maybe_present_before, skipped_expired, skipped_removed, token }
    }
}

impl From<wire::InsertRequest> for wire::InsertNewRequest {
    fn from(request: wire::InsertRequest) -> Self {
        let wire::InsertRequest { filter, scope, items, raw_items, ids, event_time } = request;
        Self { filter, scope, items, raw_items, ids, event_time, raw_scope: Vec::new() }
    }
}

impl From<RowsInserted> for wire::InsertRowsResponse {
    fn from(done: RowsInserted) -> Self {
        Self {
            inserted: done.inserted as u32,
            skipped_expired: done.skipped_expired as u32,
            skipped_removed: done.skipped_removed as u32,
            revived: done.revived as u32,
            token: done.token,
        }
    }
}

impl wire::InsertRowsResponse {
    pub(crate) fn into_reply(self) -> RowsInserted {
        RowsInserted {
            inserted: self.inserted.into(),
            skipped_expired: self.skipped_expired.into(),
            skipped_removed: self.skipped_removed.into(),
            revived: self.revived.into(),
            token: self.token,
        }
    }
}

impl From<Explanation> for wire::ExplainResponse {
    fn from(explanation: Explanation) -> Self {
        let to_wire = |Match { generation_end, expires_at }| wire::Match {
            generation_end: generation_end.map(Into::into),
            expires_at: expires_at.map(Into::into),
        };
        Self {
            maybe_present: explanation.maybe_present,
            matches: explanation.matches.into_iter().map(to_wire).collect(),
            false_positive_rate: explanation.false_positive_rate,
            layers: explanation.layers.into_iter().map(to_wire).collect(),
            removed: explanation.is_removed,
            forgotten: explanation.is_forgotten,
            cut_off: explanation.cut_off.map(Into::into),
        }
    }
}

impl wire::ExplainResponse {
    pub(crate) fn into_explanation(self) -> Result<Explanation, Error> {
        let from_wire = |wire::Match { generation_end, expires_at }| {
            Ok(Match {
                generation_end: time_from_wire("generation_end", generation_end)?,
                expires_at: time_from_wire("expires_at", expires_at)?,
            })
        };
        Ok(Explanation {
            maybe_present: self.maybe_present,
            matches: self.matches.into_iter().map(from_wire).collect::<Result<_, Error>>()?,
            false_positive_rate: self.false_positive_rate,
            layers: self.layers.into_iter().map(from_wire).collect::<Result<_, Error>>()?,
            is_removed: self.removed,
            is_forgotten: self.forgotten,
            cut_off: time_from_wire("cut_off", self.cut_off)?,
        })
    }
}
