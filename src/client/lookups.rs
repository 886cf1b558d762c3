//! Lookups: in one filter or in several, of rows, and with their reasons.

use super::item::{Lists, Part, check_lengths, slices, split};
use super::rows::checked;
use super::unary::Unary;
use super::{Client, Error, Item, Rows};
use crate::filter::Explanation;
use crate::model::partition_of;
use crate::proto::explain_request::Key;
use crate::proto::{
    ContainsAnyRequest, ContainsRequest, ContainsResponse, ContainsRowsRequest, EncodedBatch,
    ExplainRequest, spread,
};

impl Client {
    /// Tells, for each item within `scope` (`""` for none), whether it may have been inserted.
    pub async fn contains<I: Item>(
        &self,
        filter: &str,
        scope: &str,
        items: &[I],
    ) -> Result<Vec<bool>, Error> {
        self.contains_after(filter, scope, items, "").await
    }

    /// As [`Client::contains`], but fails unless the server has the insert that returned `token`.
    pub async fn contains_after<I: Item>(
        &self,
        filter: &str,
        scope: &str,
        items: &[I],
        token: &str,
    ) -> Result<Vec<bool>, Error> {
        check_lengths(scope, items)?;
        let partitions = self.routes.partitions();
        if !items.first().is_some_and(I::is_id) && (!scope.is_empty() || partitions == 1) {
            let partition = partition_of(scope.as_bytes(), b"", partitions);
            return self.contains_at(partition, filter, scope, items, token).await;
        }
        let mut maybe_present = Vec::with_capacity(items.len());
        for Part { lists: Lists { items, raw_items, ids }, .. } in split(items) {
            let after_token = (!token.is_empty()).then(|| token.into());
            let request = ContainsRequest {
                filter: filter.into(),
                scope: scope.into(),
                items,
                raw_items,
                ids,
                after_token,
            };
            let send = |partition, part| self.call_repeatable(Some(partition), part);
            maybe_present.extend(spread::contains(request, partitions, send).await?);
        }
        Ok(maybe_present)
    }

    /// The usual lookup, of one partition's text or bytes, with no allocation for each item.
    async fn contains_at<I: Item>(
        &self,
        partition: u32,
        filter: &str,
        scope: &str,
        items: &[I],
        token: &str,
    ) -> Result<Vec<bool>, Error> {
        let mut maybe_present = Vec::with_capacity(items.len());
        for (items, bytes) in slices(items) {
            let mut request = EncodedBatch::lookup(filter, scope, token, bytes);
            items.iter().for_each(|item| request.push_raw(&item.spelling()));
            let (reply, _) =
                self.repeat(Some(partition), ContainsRequest::PATH, request.0.into()).await?;
            let reply: ContainsResponse = self.decode(reply)?;
            maybe_present.extend(spread::one_each::<_, Error>(reply.maybe_present, items.len())?);
        }
        Ok(maybe_present)
    }

    /// As [`Client::contains`], but an item answers "maybe" if any of the filters may have it. If one
    /// of them cannot answer, the call fails.
    pub async fn contains_any<I: Item>(
        &self,
        filters: &[impl AsRef<str>],
        scope: &str,
        items: &[I],
    ) -> Result<Vec<bool>, Error> {
        self.contains_any_after(filters, scope, items, "").await
    }

    /// As [`Client::contains_any`], but fails unless the server has the insert that returned `token`.
    pub async fn contains_any_after<I: Item>(
        &self,
        filters: &[impl AsRef<str>],
        scope: &str,
        items: &[I],
        token: &str,
    ) -> Result<Vec<bool>, Error> {
        Ok(self.look_up_in(filters, scope, items, token, false).await?.concat())
    }

    /// The same call, with a list of answers for each filter. `token` may be empty.
    pub async fn contains_each<I: Item>(
        &self,
        filters: &[impl AsRef<str>],
        scope: &str,
        items: &[I],
        token: &str,
    ) -> Result<Vec<Vec<bool>>, Error> {
        self.look_up_in(filters, scope, items, token, true).await
    }

    async fn look_up_in<I: Item>(
        &self,
        filters: &[impl AsRef<str>],
        scope: &str,
        items: &[I],
        token: &str,
        per_filter: bool,
    ) -> Result<Vec<Vec<bool>>, Error> {
        check_lengths(scope, items)?;
        let mut whole = Vec::new();
        for Part { lists: Lists { items, raw_items, ids }, .. } in split(items) {
            let filters = filters.iter().map(|name| name.as_ref().into()).collect();
            let (scope, after_token) = (scope.into(), (!token.is_empty()).then(|| token.into()));
            let request = ContainsAnyRequest {
                filters,
                scope,
                items,
                raw_items,
                ids,
                after_token,
                per_filter,
            };
            let send = |partition, part| self.call_repeatable(Some(partition), part);
            let lists = spread::contains_any(request, self.routes.partitions(), send).await?;
            whole.resize(lists.len(), Vec::new());
            whole.iter_mut().zip(lists).for_each(|(whole, part)| whole.extend(part));
        }
        Ok(whole)
    }

    /// Tells, for each row, whether its item may have been inserted within its scope. Times are ignored.
    pub async fn contains_rows(&self, filter: &str, rows: Rows) -> Result<Vec<bool>, Error> {
        self.contains_rows_after(filter, rows, "").await
    }

    /// As [`Client::contains_rows`], but fails unless the server has the insert that returned `token`.
    pub async fn contains_rows_after(
        &self,
        filter: &str,
        mut rows: Rows,
        token: &str,
    ) -> Result<Vec<bool>, Error> {
        rows.event_millis = Vec::new();
        let mut maybe_present = Vec::with_capacity(rows.len());
        let send = |partition, rows: Rows| {
            let (rows, after_token) =
                (Some(rows.into()), (!token.is_empty()).then(|| token.into()));
            self.call_repeatable(
                Some(partition),
                ContainsRowsRequest { filter: filter.into(), rows, after_token },
            )
        };
        for part in checked(rows)? {
            maybe_present
                .extend(spread::contains_rows(part, self.routes.partitions(), send).await?);
        }
        Ok(maybe_present)
    }

    /// Tells why an item within `scope` (`""` for none) answers as it does.
    pub async fn explain(
        &self,
        filter: &str,
        scope: &str,
        item: impl Item,
    ) -> Result<Explanation, Error> {
        check_lengths(scope, &[&item])?;
        let item = item.spelling();
        let partition = partition_of(scope.as_bytes(), &item, self.routes.partitions());
        let key = Some(Key::RawItem(item.into()));
        let request =
            ExplainRequest { filter: filter.into(), scope: scope.into(), key, after_token: None };
        let reply = self.call_repeatable(Some(partition), request).await?;
        reply.into_explanation().map_err(Error::bad_reply)
    }
}
