//! The first code that sees a call: it checks the caller's role, and routes.

use std::sync::Arc;

use tonic::Status;

use super::generated::Generated;
use super::headers::{bearer_token, deadline};
use super::http2::Head;
use super::methods::{Method, Route};
use super::replies::Replies;
use super::requests::Requests;
use super::{Health, filter_service};
use crate::model::ADDRESSEE_HEADER;
use crate::server::Error;
use crate::server::port::Port;
use crate::service::Caller;

/// Bytes in a message for health or reflection, which holds one name.
const STANDARD_MESSAGE_BYTES_MAX: usize = 16 << 10;

pub(crate) struct Router {
    pub(super) port: Port,
    generated: Generated,
}

impl Router {
    pub(crate) fn new(port: Port, health: &Health) -> Result<Arc<Self>, Error> {
        Ok(Arc::new(Self { generated: Generated::new(&port.service, health)?, port }))
    }

    pub(super) async fn answer(
        self: Arc<Self>,
        head: Head,
        requests: Requests,
        mut replies: Replies,
    ) {
        let result = self.route(&head, requests, &mut replies).await;
        replies.finish(result);
    }

    async fn route(
        &self,
        head: &Head,
        mut requests: Requests,
        replies: &mut Replies,
    ) -> Result<(), Status> {
        let method = Method::at(head.path())
            .ok_or_else(|| Status::unimplemented("the server has no such method"))?;
        let mut caller = Caller::UNRESTRICTED;
        if let Some(role) = method.role {
            caller = self
                .port
                .service
                .access
                .authenticate(|| bearer_token(head.get("authorization")))?;
            caller.require(role)?;
        }
        if let Some(named) = head.get(ADDRESSEE_HEADER) {
            caller.is_forwarded = self.port.service.check_addressee(named)?;
        }
        // Only forwarded calls use a deadline, so a server that forwards none does not read it.
        if self.port.service.is_partitioned {
            caller.deadline = deadline(head);
        }
        let _place = match method.route {
            Route::Filters => {
                let (port, name) = (&self.port, method.name);
                return filter_service::answer(port, &caller, name, &mut requests, replies).await;
            }
            Route::Standard => {
                requests.limit_messages(STANDARD_MESSAGE_BYTES_MAX);
                Some(requests.in_flight().admit_standard_call()?)
            }
            Route::Admin => None,
        };
        // Boxed, so that a lookup does not pay for moving the state that these need.
        Box::pin(self.generated.answer(caller, head.path(), requests, replies)).await
    }
}
