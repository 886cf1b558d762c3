//! Removing keys and forgetting scopes.
//!
//! A late copy of such a call would hide keys that were inserted since, so none is sent twice.

use std::time::SystemTime;

use super::item::{Lists, Part, check_lengths, split};
use super::rows::checked;
use super::{Client, Error, Item, Removed, Rows};
use crate::filter::Removal;
use crate::model::merge_tokens;
use crate::proto::{ForgetRequest, RemoveRequest};

impl Client {
    /// Makes each item within `scope` (`""` for none) answer "absent" until it is inserted again, under
    /// the rules of [`Filter::remove`](crate::filter::Filter::remove). `cut_off` is the server's
    /// present, unless an earlier one is given.
    ///
    /// After an error some may have been removed. Removing them again touches no other key, but does
    /// hide any insert of these that has come in between.
    pub async fn remove<I: Item>(
        &self,
        filter: &str,
        scope: &str,
        items: &[I],
        cut_off: Option<SystemTime>,
    ) -> Result<Removed, Error> {
        check_lengths(scope, items)?;
        let request = |Part { lists: Lists { items, raw_items, ids }, .. }| RemoveRequest {
            scope: scope.into(),
            items,
            raw_items,
            ids,
            ..RemoveRequest::default()
        };
        self.send_removals(filter, split(items).map(request), cut_off).await
    }

    /// The same for rows that each have a scope. Their times are ignored.
    pub async fn remove_rows(
        &self,
        filter: &str,
        rows: Rows,
        cut_off: Option<SystemTime>,
    ) -> Result<Removed, Error> {
        let request =
            |rows: Rows| RemoveRequest { rows: Some(rows.into()), ..RemoveRequest::default() };
        self.send_removals(filter, checked(rows)?.into_iter().map(request), cut_off).await
    }

    async fn send_removals(
        &self,
        filter: &str,
        requests: impl Iterator<Item = RemoveRequest>,
        cut_off: Option<SystemTime>,
    ) -> Result<Removed, Error> {
        let (mut whole, cut_off) = (Removed::default(), cut_off.map(Into::into));
        for request in requests {
            let reply =
                self.call_once(RemoveRequest { filter: filter.into(), cut_off, ..request }).await?;
            merge_tokens(&mut whole.token, &reply.token);
        }
        Ok(whole)
    }

    /// Makes all the keys of each scope answer as keys that were never inserted do. Later inserts
    /// start afresh. The cut-off and errors are as for [`Client::remove`].
    pub async fn forget<S: Item>(
        &self,
        filter: &str,
        scopes: &[S],
        cut_off: Option<SystemTime>,
    ) -> Result<Removed, Error> {
        if scopes.is_empty() {
            return self.remove(filter, "", scopes, cut_off).await;
        }
        let mut rows = Rows::default();
        scopes.iter().for_each(|scope| rows.push(scope.spelling(), "", None));
        if let Some(index) = rows.iter().position(|(scope, ..)| scope.is_empty()) {
            return Err(Error::invalid(format!("scopes[{index}] {}", Removal::NO_SCOPE)));
        }
        let (mut whole, cut_off) = (Removed::default(), cut_off.map(Into::into));
        for part in checked(rows)? {
            let raw_scopes = part.iter().map(|(scope, ..)| scope.to_vec()).collect();
            let request =
                ForgetRequest { filter: filter.into(), raw_scopes, cut_off, ..Default::default() };
            whole.absorb(self.call_once(request).await?.into_reply().map_err(Error::bad_reply)?);
        }
        Ok(whole)
    }
}
