//! The admin port's routes.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use percent_encoding::percent_decode_str;
use tokio::net::TcpListener;

use super::throttle::Throttle;
use super::{Observed, PROMETHEUS_TEXT, listener, scrape, status};

/// The page's own files and nothing else. Trusted types make any write of markup an error.
const CONTENT_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; \
    connect-src 'self'; img-src 'self'; base-uri 'none'; form-action 'none'; \
    frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'";

const PAGE: [(&str, &str, &str); 7] = [
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/page/style.css", "text/css; charset=utf-8", include_str!("page/style.css")),
    ("/page/icon.svg", "image/svg+xml", include_str!("page/icon.svg")),
    ("/page/main.js", "text/javascript; charset=utf-8", include_str!("page/main.js")),
    ("/page/card.js", "text/javascript; charset=utf-8", include_str!("page/card.js")),
    ("/page/problems.js", "text/javascript; charset=utf-8", include_str!("page/problems.js")),
    ("/page/show.js", "text/javascript; charset=utf-8", include_str!("page/show.js")),
];

/// Scrapes and pages queue apart, so that no number of open pages delays Prometheus.
struct Port {
    server: Arc<Observed>,
    scrapes: Throttle<()>,
    pages: Throttle<status::Shared>,
}

/// Serves until it is dropped.
pub(crate) async fn serve(socket: TcpListener, server: Arc<Observed>) {
    // Scrapes may take a fifth of one core, and pages a twentieth.
    let port = Port { server, scrapes: Throttle::new(4), pages: Throttle::new(19) };
    let mut router = Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics))
        .route("/status.json", get(status));
    for (path, content_type, body) in PAGE {
        router = router.route(path, get(async move || reply(content_type, body)));
    }
    listener::serve(socket, router.with_state(Arc::new(port))).await;
}

async fn ready(State(port): State<Arc<Port>>) -> (StatusCode, String) {
    match port.server.service.why_not_ready() {
        None => (StatusCode::OK, "ready\n".into()),
        Some(reason) => (StatusCode::SERVICE_UNAVAILABLE, format!("not ready: {reason}\n")),
    }
}

async fn metrics(State(port): State<Arc<Port>>) -> Response {
    let server = Arc::clone(&port.server);
    let text = port.scrapes.run(move |()| scrape::render(&server)).await;
    text.map_or_else(busy, |text| reply(PROMETHEUS_TEXT, text))
}

async fn status(State(port): State<Arc<Port>>, uri: Uri) -> Response {
    let server = Arc::clone(&port.server);
    let parameter = |prefix| {
        let mut pairs = uri.query().unwrap_or_default().split('&');
        pairs.find_map(|pair| pair.strip_prefix(prefix)).unwrap_or_default()
    };
    let search = percent_decode_str(parameter("search=")).decode_utf8_lossy().into_owned();
    let offset = parameter("offset=").parse().unwrap_or(0);
    let json = port.pages.run(move |shared| shared.render(&server, &search, offset)).await;
    json.map_or_else(busy, |json| reply("application/json", json))
}

fn reply(content_type: &'static str, body: impl IntoResponse) -> Response {
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CONTENT_SECURITY_POLICY, CONTENT_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    (headers, body).into_response()
}

fn busy() -> Response {
    let text = "too many requests are waiting for this page\n";
    (StatusCode::SERVICE_UNAVAILABLE, [(header::RETRY_AFTER, "1")], text).into_response()
}
