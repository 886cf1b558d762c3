//! Requests to a bucket. They run on a thread of their own, so that the reader can wait for them
//! from any thread, in a runtime or not.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use tokio::runtime::{Builder, Runtime};
use tokio::task::AbortHandle;
use tokio_util::sync::CancellationToken;

use super::connect::Store;
use super::settings::Settings;
use crate::limits::STORE_REQUEST_TIME_MAX;
use crate::source::error::{Error, Reason};

pub(crate) struct Bucket {
    /// Such as `s3://logs`.
    pub(crate) url: String,
    store: Arc<dyn Store>,
    settings: Arc<Settings>,
    cancel: CancellationToken,
    /// `None` only while it is dropped.
    runtime: Option<Runtime>,
}

impl Bucket {
    pub(crate) fn new(
        url: String,
        store: Arc<dyn Store>,
        settings: Settings,
        cancel: CancellationToken,
    ) -> Result<Self, Error> {
        let mut builder = Builder::new_multi_thread();
        let runtime = builder.worker_threads(1).thread_name("object-store").enable_all().build()?;
        Ok(Self { url, store, settings: Arc::new(settings), cancel, runtime: Some(runtime) })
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
                Some(Err(_)) => Err(Reason::StoreFailed
                    .detailed(format!("it had not finished after {STORE_REQUEST_TIME_MAX:?}"))),
                None => Err(Reason::Cancelled.into()),
            });
        };
        let task = self.runtime.as_ref().map(|runtime| runtime.spawn(task).abort_handle());
        Pending { answer, task }
    }
}

impl Drop for Bucket {
    fn drop(&mut self) {
        // A plain drop would block, which panics inside another runtime.
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

pub(crate) struct Pending<T> {
    answer: mpsc::Receiver<Result<T, Error>>,
    task: Option<AbortHandle>,
}

impl<T> Pending<T> {
    pub(crate) fn wait(self) -> Result<T, Error> {
        self.answer.recv().unwrap_or_else(|_| Err(Reason::StoreFailed.into()))
    }

    /// `None` if no answer has come within `time`.
    pub(crate) fn wait_at_most(&self, time: Duration) -> Option<Result<T, Error>> {
        match self.answer.recv_timeout(time) {
            Err(mpsc::RecvTimeoutError::Timeout) => None,
            answer => Some(answer.unwrap_or_else(|_| Err(Reason::StoreFailed.into()))),
        }
    }
}

impl<T> Drop for Pending<T> {
    fn drop(&mut self) {
        self.task.iter().for_each(AbortHandle::abort);
    }
}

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
        NotFound { .. } => Reason::StoreLacks,
        PermissionDenied { .. } | Unauthenticated { .. } => Reason::StoreRefused,
        _ => Reason::StoreFailed,
    };
    reason.detailed(settings.redact(&message))
}
