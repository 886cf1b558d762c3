//! The gRPC port: its services and its transport settings.

use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;
use tonic::transport::server::TcpIncoming;
use tonic_health::pb::health_server::HealthServer;
use tonic_health::server::HealthService;

use super::admin_service::Admin;
use super::filter_service::Filters;
use super::observe::Observe;
use super::{App, Error};
use crate::limits::{CONNECTION_CALLS_MAX, MESSAGE_BYTES_MAX};
use crate::proto::DESCRIPTORS;
use crate::proto::admin_service_server::AdminServiceServer;
use crate::proto::filter_service_server::FilterServiceServer;

/// Pings find clients that vanished, whose streams would otherwise stay open for ever.
const PING_INTERVAL: Duration = Duration::from_secs(60);

/// Serves until the server is stopping and every connection has closed.
pub(super) fn serve(
    listener: TcpListener,
    app: &Arc<App>,
) -> Result<impl Future<Output = Result<(), tonic::transport::Error>> + use<>, Error> {
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let filters = FilterServiceServer::new(Filters(Arc::clone(app)))
        .max_decoding_message_size(MESSAGE_BYTES_MAX);
    let admin = AdminServiceServer::new(Admin(Arc::clone(app)))
        .max_decoding_message_size(MESSAGE_BYTES_MAX);
    let observed = Arc::clone(app);
    let router = tonic::transport::Server::builder()
        .max_concurrent_streams(CONNECTION_CALLS_MAX)
        // tonic's default lifts hyper's guard against reset floods (RUSTSEC-2024-0003).
        .http2_max_local_error_reset_streams(Some(1024))
        .http2_keepalive_interval(Some(PING_INTERVAL))
        .layer(tower::layer::layer_fn(move |inner| Observe { inner, app: Arc::clone(&observed) }))
        .add_service(filters)
        .add_service(admin)
        .add_service(HealthServer::new(HealthService::from_health_reporter(app.health.clone())))
        .add_service(reflection().build_v1().map_err(Error::failed)?)
        .add_service(reflection().build_v1alpha().map_err(Error::failed)?);
    // The builder's own `tcp_nodelay` does not apply to a listener that is handed in.
    let incoming = TcpIncoming::from(listener).with_nodelay(Some(true));
    let serving =
        router.serve_with_incoming_shutdown(incoming, app.stopping.clone().cancelled_owned());
    // A server whose port has failed must not go on reporting that it is healthy.
    let stop = app.stopping.clone().drop_guard();
    Ok(async move {
        let _stop = stop;
        serving.await
    })
}
