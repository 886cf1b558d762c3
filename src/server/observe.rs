//! Middleware that sees every call, including those that fail before they reach a handler.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use tonic::body::Body;
use tonic::{Code, Status};
use tower::Service;

use super::App;
use super::status::reword_oversized;

#[derive(Clone)]
pub(super) struct Observe<S> {
    pub(super) inner: S,
    pub(super) app: Arc<App>,
}

impl<S> Service<http::Request<Body>> for Observe<S>
where
    S: Service<http::Request<Body>, Response = http::Response<Body>, Future: Send + 'static>,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = Pin<Box<dyn Future<Output = Result<S::Response, S::Error>> + Send>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let method = self.app.metrics.calls(request.uri().path());
        let started = Instant::now();
        let response = self.inner.call(request);
        Box::pin(async move {
            let mut response = response.await?;
            // A call that fails before its first reply has its status in the headers.
            let mut code = Code::Ok;
            if let Some(status) = Status::from_header_map(response.headers()).map(reword_oversized)
            {
                code = status.code();
                response = status.into_http();
            }
            if let Some(method) = method {
                method.record(code, started);
            }
            Ok(response)
        })
    }
}
