//! Requests to a bucket. They run on a thread of their own, so that a caller can wait for them
//! from any thread, in a runtime or not.

use std::env;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use object_store::ObjectMeta;
use object_store::list::PaginatedListOptions;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::task::AbortHandle;
use tokio_util::sync::CancellationToken;

use super::connect::{Store, connect};
use super::error::{Error, Reason};
use super::location::Location;
use super::settings::{Settings, StoreOptions, environment};
use crate::limits::{STORE_PAGES_MAX, STORE_REQUEST_TIME_MAX};

pub(crate) struct Bucket {
    /// Such as `s3://logs`.
    pub(crate) url: String,
    store: Arc<dyn Store>,
    settings: Arc<Settings>,
    cancel: CancellationToken,
    spawner: Handle,
    /// `None` only while it is dropped.
    runtime: Option<Runtime>,
}

impl Bucket {
    /// Makes a client for the location's bucket. It sends no request yet.
    pub(crate) fn connect(
        location: &Location<'_>,
        options: &StoreOptions,
        cancel: CancellationToken,
    ) -> Result<Arc<Self>, Error> {
        let (provider, url) = (location.provider, location.bucket_url());
        let settings = options.settings(provider, environment()).map_err(Reason::Options)?;
        let store = connect(provider, location.bucket, &settings, env::home_dir().as_deref())?;
        let mut builder = Builder::new_multi_thread();
        let runtime = builder.worker_threads(1).thread_name("object-store").enable_all().build();
        let runtime = runtime.map_err(|error| Reason::Io(error.to_string()))?;
        let (settings, spawner) = (Arc::new(settings), runtime.handle().clone());
        Ok(Arc::new(Self { url, store, settings, cancel, spawner, runtime: Some(runtime) }))
    }

    /// Visits the objects whose keys start with `prefix`: all of them if `is_recursive`, or else
    /// those with no further slash. Returns `false` if it gave up after [`STORE_PAGES_MAX`] pages.
    pub(crate) fn list<E: From<Error>>(
        &self,
        prefix: &str,
        is_recursive: bool,
        mut visit: impl FnMut(ObjectMeta) -> Result<(), E>,
    ) -> Result<bool, E> {
        let mut page_token = None;
        for _ in 0..STORE_PAGES_MAX {
            let prefix = (!prefix.is_empty()).then(|| prefix.to_owned());
            let delimiter = (!is_recursive).then(|| "/".into());
            let options = PaginatedListOptions { page_token, delimiter, ..Default::default() };
            let request = self.start(|store| async move {
                store.list_paginated(prefix.as_deref(), options).await
            });
            let page = request.wait()?;
            page.result.objects.into_iter().try_for_each(&mut visit)?;
            page_token = page.page_token.filter(|token| !token.is_empty());
            if page_token.is_none() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Sends a request, which goes on in the background until it is answered or dropped.
    pub(crate) fn start<T, F>(&self, request: impl FnOnce(Arc<dyn Store>) -> F) -> Pending<T>
    where
        T: Send + 'static,
        F: Future<Output = object_store::Result<T>> + Send + 'static,
    {
        let (sender, answer) = mpsc::sync_channel(1);
        let (settings, cancel) = (Arc::clone(&self.settings), self.cancel.clone());
        let request = request(Arc::clone(&self.store));
        let task = async move {
            let request = tokio::time::timeout(STORE_REQUEST_TIME_MAX, request);
            let _ = sender.send(match cancel.run_until_cancelled(request).await {
                Some(Ok(answer)) => answer.map_err(|error| explain(&error, &settings)),
                Some(Err(_)) => Err(Reason::Failed
                    .detailed(format!("it had not finished after {STORE_REQUEST_TIME_MAX:?}"))),
                None => Err(Reason::Cancelled.into()),
            });
        };
        Pending { answer, task: self.spawner.spawn(task).abort_handle() }
    }
}

impl Drop for Bucket {
    fn drop(&mut self) {
        // A plain drop would block, which panics inside another runtime.
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

/// A request that has been sent. Dropping it abandons the request.
pub(crate) struct Pending<T> {
    answer: mpsc::Receiver<Result<T, Error>>,
    task: AbortHandle,
}

impl<T> Pending<T> {
    pub(crate) fn wait(self) -> Result<T, Error> {
        self.answer.recv().unwrap_or_else(|_| Err(Reason::Failed.into()))
    }

    /// `None` if no answer has come within `time`.
    pub(super) fn wait_at_most(&self, time: Duration) -> Option<Result<T, Error>> {
        match self.answer.recv_timeout(time) {
            Err(mpsc::RecvTimeoutError::Timeout) => None,
            answer => Some(answer.unwrap_or_else(|_| Err(Reason::Failed.into()))),
        }
    }
}

impl<T> Drop for Pending<T> {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// Turns object_store's error into ours, with its root cause and without secrets.
fn explain(error: &object_store::Error, settings: &Settings) -> Error {
    use object_store::Error::{NotFound, PermissionDenied, Precondition, Unauthenticated};
    let mut message = error.to_string();
    // The root cause, such as a refused connection, is not part of the message.
    let causes = std::iter::successors(std::error::Error::source(error), |cause| cause.source());
    if let Some(root) = causes.last().map(ToString::to_string).filter(|r| !message.contains(r)) {
        message = format!("{root}: {message}");
    }
    let reason = match error {
        Precondition { .. } => Reason::Changed,
        NotFound { .. } => Reason::NotFound,
        PermissionDenied { .. } | Unauthenticated { .. } => Reason::Refused,
        _ => Reason::Failed,
    };
    reason.detailed(settings.redact(&message))
}
