//! The headers that the client, or a server that forwards, puts on each call.

use std::sync::Arc;
use std::time::Instant;

use arc_swap::ArcSwapOption;
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::{Request, Status};

use crate::model::ADDRESSEE_HEADER;

/// What `ClusterCheck` has found: the cluster that calls are for, or why none may be sent.
pub(super) type Verdict = Arc<ArcSwapOption<Result<AsciiMetadataValue, Status>>>;

/// What every call on a connection carries.
#[derive(Clone)]
pub(crate) struct Headers {
    fixed: [(&'static str, Option<AsciiMetadataValue>); 2],
    /// Once it is set, it takes the place of the fixed addressee.
    verdict: Option<Verdict>,
    deadline: Option<Instant>,
}

impl Headers {
    pub(crate) fn new(token: Option<&[u8]>, addressee: Option<&str>) -> Self {
        let mut authorization =
            token.and_then(|it| AsciiMetadataValue::try_from([b"Bearer ", it].concat()).ok());
        // That keeps it out of `Debug` and out of HTTP/2's compression tables.
        authorization.iter_mut().for_each(|header| header.set_sensitive(true));
        let fixed = [
            ("authorization", authorization),
            (ADDRESSEE_HEADER, addressee.and_then(|it| it.parse().ok())),
        ];
        Self { fixed, verdict: None, deadline: None }
    }

    /// Lets the addressee be set later, through `verdict`.
    pub(super) fn with_verdict(self, verdict: &Verdict) -> Self {
        Self { verdict: Some(Arc::clone(verdict)), ..self }
    }

    /// Each call then says in `grpc-timeout` how much time is left.
    #[cfg(feature = "server")]
    pub(crate) fn with_deadline(self, deadline: Option<Instant>) -> Self {
        Self { deadline, ..self }
    }
}

impl Interceptor for Headers {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        for (name, value) in &self.fixed {
            if let Some(value) = value {
                request.metadata_mut().insert(*name, value.clone());
            }
        }
        if let Some(verdict) = self.verdict.as_ref().and_then(|it| it.load_full()) {
            request.metadata_mut().insert(ADDRESSEE_HEADER, Arc::unwrap_or_clone(verdict)?);
        }
        if let Some(deadline) = self.deadline {
            request.set_timeout(deadline.saturating_duration_since(Instant::now()));
        }
        Ok(request)
    }
}
