//! Removals and their acknowledgements, to and from the wire.

use super::generated as wire;
use super::rows::check_count;
use super::time_from_wire;
use crate::filter::{Error, Target};
use crate::model::{Erasure, Remove, Removed, Rows};

impl From<Remove> for wire::RemoveRequest {
    fn from(Remove { filter, scope, rows, cut_off, .. }: Remove) -> Self {
        Self {
            filter,
            scope,
            rows: Some(rows.into()),
            cut_off: cut_off.map(Into::into),
            ..Self::default()
        }
    }
}

impl wire::RemoveRequest {
    pub(crate) fn into_call(self) -> Result<Remove, Error> {
        let Self { filter, scope, items, raw_items, ids, cut_off, rows } = self;
        let mut rows = rows.unwrap_or_default().into_rows()?;
        let lists = [
            ("items", items.len()),
            ("raw_items", raw_items.len()),
            ("ids", ids.len()),
            ("rows", rows.len()),
        ];
        let mut used = lists.into_iter().filter(|&(_, count)| count > 0);
        if let (Some((list, _)), Some((other, _))) = (used.next(), used.next()) {
            let problem = format!("and {other} are both non-empty; a batch may use only one list");
            return Err(Error::invalid(list, problem));
        }
        lists.into_iter().try_for_each(|(list, count)| check_count(list, count))?;
        if !scope.is_empty() && rows.iter().any(|(own, ..)| !own.is_empty()) {
            return Err(Error::invalid(
                "scope",
                "must be empty if the rows have scopes of their own",
            ));
        }
        items.iter().for_each(|item| rows.push("", item, None));
        raw_items.iter().for_each(|item| rows.push("", item, None));
        ids.into_iter().for_each(|id| rows.push("", itoa::Buffer::new().format(id), None));
        let cut_off = time_from_wire("cut_off", cut_off)?;
        Ok(Remove { filter, target: Target::Keys, scope, rows, cut_off })
    }
}

impl From<Remove> for wire::ForgetRequest {
    fn from(call: Remove) -> Self {
        let raw_scopes = call.keys().map(|(scope, _)| scope.to_vec()).collect();
        Self {
            filter: call.filter,
            raw_scopes,
            cut_off: call.cut_off.map(Into::into),
            ..Self::default()
        }
    }
}

impl wire::ForgetRequest {
    pub(crate) fn into_call(self) -> Result<Remove, Error> {
        let Self { filter, scope, cut_off, scopes, raw_scopes } = self;
        // A request with no scope at all has an empty one, which is then refused.
        let single =
            (!scope.is_empty() || (scopes.is_empty() && raw_scopes.is_empty())).then_some(scope);
        let mut rows = Rows::default();
        single.iter().chain(&scopes).for_each(|scope| rows.push(scope, "", None));
        raw_scopes.iter().for_each(|scope| rows.push(scope, "", None));
        check_count("scopes", rows.len())?;
        let cut_off = time_from_wire("cut_off", cut_off)?;
        Ok(Remove { filter, target: Target::Scopes, scope: String::new(), rows, cut_off })
    }
}

impl From<Removed> for wire::ForgetResponse {
    fn from(Removed { token, erasure }: Removed) -> Self {
        Self { token, erasure: erasure.map(Into::into) }
    }
}

impl wire::ForgetResponse {
    /// A `RemoveResponse` can be read as one of these too.
    pub(crate) fn into_reply(self) -> Result<Removed, Error> {
        let erasure = self.erasure.map(wire::Erasure::into_erasure).transpose()?;
        Ok(Removed { token: self.token, erasure })
    }
}

impl From<Erasure> for wire::Erasure {
    fn from(erasure: Erasure) -> Self {
        let (state, gone_by) = match erasure {
            Erasure::By(time) => (wire::ErasureState::Scheduled, Some(time.into())),
            Erasure::NeedsSnapshots => (wire::ErasureState::NeedsSnapshots, None),
            Erasure::NeedsRebuild => (wire::ErasureState::NeedsRebuild, None),
        };
        Self { state: state.into(), gone_by }
    }
}

impl wire::Erasure {
    /// A state of a later release counts as the furthest off.
    pub(super) fn into_erasure(self) -> Result<Erasure, Error> {
        Ok(match (self.state(), time_from_wire("gone_by", self.gone_by)?) {
            (wire::ErasureState::Scheduled, Some(time)) => Erasure::By(time),
            (wire::ErasureState::NeedsSnapshots, _) => Erasure::NeedsSnapshots,
            _ => Erasure::NeedsRebuild,
        })
    }
}
