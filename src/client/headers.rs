//! The headers that the client, or a server that forwards, puts on each call.

use std::sync::Arc;
use std::time::Instant;

use arc_swap::ArcSwapOption;
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::{Request, Status};

use crate::model::ADDRESSEE_HEADER;

/// Once it is known, the cluster that calls are for, or why none may be sent.
pub(super) type Learned = Arc<ArcSwapOption<Result<AsciiMetadataValue, Status>>>;

/// What every call on a connection carries.
#[derive(Clone)]
pub(crate) struct Headers {
    fixed: [(&'static str, Option<AsciiMetadataValue>); 2],
    /// Once it is set, it takes the place of the fixed addressee.
    learned: Option<Learned>,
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
        Self { fixed, learned: None, deadline: None }
    }

    /// Lets the addressee be set later, through `learned`.
    pub(super) fn with_learned(self, learned: &Learned) -> Self {
        Self { learned: Some(Arc::clone(learned)), ..self }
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
        if let Some(learned) = self.learned.as_ref().and_then(|it| it.load_full()) {
            request.metadata_mut().insert(ADDRESSEE_HEADER, Arc::unwrap_or_clone(learned)?);
        }
        if let Some(deadline) = self.deadline {
            request.set_timeout(deadline.saturating_duration_since(Instant::now()));
        }
        Ok(request)
    }
}
