//! The services that run on tonic's generated code: administration, health and reflection.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::Request;
use http_body::{Body as _, Frame};
use tonic::service::Routes;
use tonic::{Code, Status};
use tonic_health::pb::health_server::HealthServer;
use tonic_health::server::HealthService;
use tower::ServiceExt;

use super::Health;
use super::admin_service::Admin;
use super::replies::Replies;
use super::requests::Requests;
use crate::limits::MESSAGE_BYTES_MAX;
use crate::proto::DESCRIPTORS;
use crate::proto::admin_service_server::AdminServiceServer;
use crate::server::Error;
use crate::service::{Caller, Service};

pub(super) struct Generated(Routes);

impl Generated {
    pub(super) fn new(service: &Arc<Service>, health: &Health) -> Result<Self, Error> {
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let admin = AdminServiceServer::new(Admin(Arc::clone(service)))
            .max_decoding_message_size(MESSAGE_BYTES_MAX);
        let standard =
            Routes::new(HealthServer::new(HealthService::from_health_reporter(health.0.clone())))
                .add_service(reflection().build_v1().map_err(Error::failed)?)
                .add_service(reflection().build_v1alpha().map_err(Error::failed)?);
        Ok(Self(standard.add_service(admin).prepare()))
    }

    /// Handlers find the caller in the request's extensions.
    pub(super) async fn answer(
        &self,
        caller: Caller,
        path: &str,
        requests: Requests,
        replies: &mut Replies,
    ) -> Result<(), Status> {
        // tonic gets no headers: the token has been checked, and the messages come inflated.
        let body = RequestBody { requests, caller: caller.clone() };
        let request = Request::post(path).extension(caller.clone()).body(body);
        let request = request.map_err(|cause| Status::internal(cause.to_string()))?;
        let Ok(response) = unless_cancelled(self.0.clone().oneshot(request), replies).await?;
        // A call that fails before its first reply has its status in the headers.
        if let Some(status) = Status::from_header_map(response.headers()) {
            return as_result(status);
        }
        replies.open()?;
        let mut body = pin!(response.into_body());
        loop {
            let next = poll_fn(|context| body.as_mut().poll_frame(context));
            let frame = unless_cancelled(next, replies).await?.ok_or_else(unfinished)??;
            match frame.into_data().map_err(Frame::into_trailers) {
                Ok(messages) => {
                    replies.flush().await?;
                    caller.check_unrevoked()?;
                    replies.send(&messages)?;
                }
                Err(trailers) => {
                    let status = trailers.ok().as_ref().and_then(Status::from_header_map);
                    return as_result(status.ok_or_else(unfinished)?);
                }
            }
        }
    }
}

fn as_result(status: Status) -> Result<(), Status> {
    match status.code() {
        Code::Ok => Ok(()),
        code => Err(Status::new(code, status.message())),
    }
}

fn unfinished() -> Status {
    Status::internal("the call ended without a status")
}

async fn unless_cancelled<T>(
    work: impl Future<Output = T>,
    replies: &mut Replies,
) -> Result<T, Status> {
    tokio::select! {
        biased;
        status = poll_fn(|context| replies.poll_cancelled(context)) => Err(status),
        output = work => Ok(output),
    }
}

/// Whole messages, each within the limits, as a request's body.
struct RequestBody {
    requests: Requests,
    caller: Caller,
}

impl http_body::Body for RequestBody {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let Some(message) = ready!(self.requests.poll_next(context))? else {
            return Poll::Ready(None);
        };
        self.caller.check_unrevoked()?;
        // tonic copies it into a buffer that never shrinks.
        self.requests.keep(&message);
        self.requests.count()?;
        Poll::Ready(Some(Ok(Frame::data(message))))
    }
}
