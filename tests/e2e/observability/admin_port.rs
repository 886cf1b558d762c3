//! What the admin port shows, and to whom. `.ci/full` tries it with Prometheus and a browser.

use std::collections::BTreeSet;
use std::io::Write;
use std::net::TcpStream;

use crate::grpc::{serve, spec};
use crate::proto::FilterSpec;
use crate::support::{PATIENCE, Server, assert_has};

/// The whole response, with its headers.
fn request(server: &Server, method: &str, path: &str) -> String {
    let mut stream = TcpStream::connect(&server.admin_address).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(format!("{method} {path} HTTP/1.0\r\n\r\n").as_bytes()).unwrap();
    std::io::read_to_string(stream).unwrap()
}

#[tokio::test]
async fn the_status_page_is_read_only_and_shows_no_seed() {
    let (server, _grpc) = serve(FilterSpec { seed: Some(987_654_321_987), ..spec(100) }).await;
    for path in ["/", "/page/main.js", "/status.json", "/status.json?search=%ff%&x"] {
        let response = request(&server, "GET", path);
        assert_has(&response, &[" 200 ", "content-security-policy: default-src 'none'", "nosniff"]);
        assert!(!response.contains("987654321987"), "{response}");
        assert_has(&request(&server, "POST", path), &[" 405 "]);
    }
    assert_has(&server.get("/status.json?search=%46").1, &[r#""name":"f""#]);
    assert_has(&server.get("/status.json?search=g").1, &[r#""filters":[]"#]);
}

#[test]
fn the_log_since_a_snapshot_grows_with_inserts_and_is_gone_after_one() {
    let folder = tempfile::tempdir().unwrap();
    let flags = ["--data-dir", folder.path().to_str().unwrap()];
    let waiting = |server: &Server| server.metric("bloomgate_log_since_snapshot_bytes").unwrap();
    let server = Server::start(&flags);
    server.cli("create f --capacity 100").ok();
    let before = waiting(&server);
    server.cli("add f a").ok();
    assert!(waiting(&server) > before);
    server.cli("snapshot").ok();
    assert_eq!(waiting(&server), 0.0);
    drop(server);
    assert_eq!(waiting(&Server::start(&flags)), 0.0);
}

#[test]
fn every_series_is_in_the_manual() {
    let folder = tempfile::tempdir().unwrap();
    let server = Server::start(&["--data-dir", folder.path().to_str().unwrap()]);
    server.cli("create f --capacity 100 --retention 1h").ok();
    server.cli("snapshot").ok();
    let (manual, (_, scrape)) =
        (include_str!("../../../docs/monitoring.md"), server.get("/metrics"));
    let types = scrape.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next());
    let names: BTreeSet<_> = types.map(|name| name.trim_start_matches("bloomgate_")).collect();
    assert!(names.len() > 40, "{scrape}");
    let missing: Vec<_> =
        names.iter().filter(|name| !manual.contains(&format!("`{name}`"))).collect();
    assert!(missing.is_empty(), "{missing:?}");
}
