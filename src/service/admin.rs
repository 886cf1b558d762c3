//! Creating, describing, changing and dropping filters.

use std::iter::successors;
use std::sync::Arc;

use super::describe::describe;
use super::{Caller, Error, ErrorKind, Role, Service};
use crate::filter::{Attributes, MergeOp, Spec};
use crate::limits::{EXPANSION_MAX, PAGE_SIZE_MAX, REDIS_KEY_BYTES_MAX};
use crate::model::{Created, FilterInfo, Page, SnapshotReport, Update};
use crate::store::{self, Entry, Store, check_name};

const PAGE_SIZE_DEFAULT: usize = 100;

impl Service {
    /// Creates a filter, unless one with this name and spec is there.
    pub(crate) async fn create(
        &self,
        caller: &Caller,
        name: String,
        spec: Spec,
        attributes: Attributes,
    ) -> Result<Created, Error> {
        caller.may(Role::Admin, &name)?;
        if !attributes.is_within_limits() {
            return Err(ErrorKind::Invalid.with(format!("a key has up to {REDIS_KEY_BYTES_MAX} bytes, and an expansion is up to {EXPANSION_MAX}")));
        }
        if let Some(partitions) = self.forwarder(caller) {
            return partitions.create(name, &spec, attributes).await;
        }
        let create = move |store: &Store| {
            let (entry, is_new) = store.create_with(&name, &spec, &attributes)?;
            Ok(Created { info: describe(store, &name, &entry), is_new })
        };
        self.blocking(create).await
    }

    pub(crate) async fn info(&self, caller: &Caller, name: String) -> Result<FilterInfo, Error> {
        caller.may(Role::Read, &name)?;
        if let Some(partitions) = self.forwarder(caller) {
            return partitions.info(name).await;
        }
        self.store()?.catch_up().await?;
        self.describing(name, |store, name| store.catalog().entry(name)).await
    }

    /// The filters that the caller may use, from after the page that gave `token`. A `size` of zero
    /// is the default.
    pub(crate) async fn list(
        &self,
        caller: &Caller,
        token: String,
        size: usize,
    ) -> Result<Page, Error> {
        caller.require(Role::Read)?;
        if !token.is_empty() && check_name(&token).is_err() {
            let problem = "page_token is not a token that a listing returned";
            return Err(ErrorKind::Invalid.with(problem));
        }
        let size = if size == 0 { PAGE_SIZE_DEFAULT } else { size.min(PAGE_SIZE_MAX) };
        if let Some(partitions) = self.forwarder(caller) {
            return partitions.list(token, size).await;
        }
        self.store()?.catch_up().await?;
        let caller = caller.clone();
        self.blocking(move |store| Ok(page(store, &caller, &token, size))).await
    }

    pub(crate) async fn update(
        &self,
        caller: &Caller,
        name: String,
        update: Update,
    ) -> Result<FilterInfo, Error> {
        caller.may(Role::Admin, &name)?;
        if let Some(partitions) = self.forwarder(caller) {
            return partitions.update(name, update).await;
        }
        self.describing(name, move |store, name| store.update(name, update)).await
    }

    pub(crate) async fn clear(&self, caller: &Caller, name: String) -> Result<FilterInfo, Error> {
        caller.may(Role::Admin, &name)?;
        if let Some(partitions) = self.forwarder(caller) {
            return partitions.clear(name).await;
        }
        self.describing(name, Store::clear).await
    }

    pub(crate) async fn drop_filter(&self, caller: &Caller, name: String) -> Result<(), Error> {
        caller.may(Role::Admin, &name)?;
        if let Some(partitions) = self.forwarder(caller) {
            return partitions.drop_filter(name).await;
        }
        self.blocking(move |store| store.drop_filter(&name)).await
    }

    /// `key` is the filter's new Redis key, if that is not its new name.
    pub(crate) async fn rename(
        &self,
        caller: &Caller,
        from: String,
        to: String,
        key: Option<Arc<[u8]>>,
    ) -> Result<(), Error> {
        [&from, &to].into_iter().try_for_each(|name| caller.may(Role::Admin, name))?;
        if key.as_ref().is_some_and(|key| key.len() > REDIS_KEY_BYTES_MAX) {
            return Err(
                ErrorKind::Invalid.with(format!("a key has up to {REDIS_KEY_BYTES_MAX} bytes"))
            );
        }
        if let Some(partitions) = self.forwarder(caller) {
            return partitions.rename(from, to, key).await;
        }
        self.blocking(move |store| store.rename(&from, &to, key)).await
    }

    pub(crate) async fn merge(
        &self,
        caller: &Caller,
        destination: String,
        op: MergeOp,
        sources: Vec<String>,
    ) -> Result<FilterInfo, Error> {
        sources.iter().chain([&destination]).try_for_each(|name| caller.may(Role::Admin, name))?;
        if let Some(partitions) = self.forwarder(caller) {
            return partitions.merge(destination, op, sources).await;
        }
        self.describing(destination, move |store, name| store.merge(name, op, &sources)).await
    }

    /// Returns whether there was a rebuild to cancel.
    pub(crate) async fn cancel_rebuild(
        &self,
        caller: &Caller,
        name: String,
    ) -> Result<bool, Error> {
        caller.may(Role::Admin, &name)?;
        if let Some(partitions) = self.forwarder(caller) {
            return partitions.cancel_rebuild(name).await;
        }
        self.blocking(move |store| store.cancel_rebuild(&name)).await
    }

    pub(crate) async fn snapshot(&self, caller: &Caller) -> Result<SnapshotReport, Error> {
        caller.may_for_all(Role::Admin)?;
        if let Some(partitions) = self.forwarder(caller) {
            return partitions.snapshot().await;
        }
        self.blocking(Store::checkpoint).await
    }

    /// Runs a blocking call on one filter, and describes the filter afterwards.
    async fn describing(
        &self,
        name: String,
        call: impl FnOnce(&Store, &str) -> Result<Entry, store::Error> + Send + 'static,
    ) -> Result<FilterInfo, Error> {
        self.blocking(move |store| Ok(describe(store, &name, &call(store, &name)?))).await
    }
}

fn page(store: &Store, caller: &Caller, after: &str, size: usize) -> Page {
    let pages = successors(Some(store.catalog().page(after, size + 1)), |page| {
        page.last().map(|(last, _)| store.catalog().page(last, size + 1))
    });
    let seen: Vec<_> =
        pages.flatten().filter(|(name, _)| caller.sees(name)).take(size + 1).collect();
    let next_token = if seen.len() > size { seen[size - 1].0.to_string() } else { String::new() };
    let summary = |(name, entry): &(Arc<str>, Entry)| {
        let mut info = describe(store, name, entry);
        info.stats.iter_mut().for_each(|stats| stats.segments = Vec::new());
        info
    };
    Page { filters: seen.iter().take(size).map(summary).collect(), next_token }
}
