//! Ingests of mixed topics, and of events behind a schema registry.

use rustix::process::Signal;
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use serde_json::Value;

use crate::ingest_declared::{filter, metric, site, wait_for_metric};
use crate::mock_registry::{MockRegistry, framed};
use crate::rebuild::{found, holding};
use crate::support::{Output, Server, assert_has, run, wait_for, words};
use crate::tls;
use crate::topic::Topic;

const AVRO: &str =
    r#"{"type": "record", "name": "View", "fields": [{"name": "id", "type": "int"}]}"#;
const PROTO: &str =
    "syntax = 'proto3'; message View { int32 id = 1; } message Ad { int32 id = 1; }";

/// An Avro event, with an id below 64.
fn view(schema: u8, id: u8) -> (&'static str, Vec<u8>) {
    ("ann", framed(schema, &[2 * id]))
}

fn catch_up(server: &Server, topic: &Topic, flags: &str) -> Output {
    let site = site("");
    let line =
        format!("ingest f --topic views --group g --item-column id --until-end --json {flags}");
    let mut command = server.command(&words(&line));
    command.args(["--kafka-brokers", &topic.brokers()]);
    run(command.env("BLOOMGATE_KAFKA_PROPERTIES", site.path("kafka")), b"")
}

#[test]
fn a_mistyped_condition_fails_and_loses_no_event() {
    let (server, topic) = (holding(&["--in-memory"], 0..0), Topic::new(1));
    let events = [r#"{"id":1,"kind":"view"}"#, r#"{"id":2,"kind":"ad"}"#, r#"{"kind":"ad"}"#];
    topic.send(&events.map(Some));
    let output = catch_up(&server, &topic, "--where kind=veiw");
    assert!(
        !output.status.success() && output.stderr.contains("no event was chosen"),
        "{output:?}"
    );

    let output = catch_up(&server, &topic, "--where kind=view");
    let summary: Value = output.stdout.parse().unwrap();
    assert_eq!(["read", "inserted", "passed_over"].map(|key| &summary[key]), [3, 1, 2]);
    assert_eq!(
        (output.status.code(), found(&server, "f", 1..2), found(&server, "f", 2..3)),
        (Some(0), 1, 0)
    );
    topic.wait_for_commit("g", 3);
}

#[test]
fn a_registry_is_reached_over_tls_with_a_password() {
    let certificates = tls::Site::new();
    let file = |name: &str| certificates.path().join(name).display().to_string();
    let chain = vec![CertificateDer::from_pem_file(file("ours-good.pem")).unwrap()];
    let key = PrivateKeyDer::from_pem_file(file("ours-good.key")).unwrap();
    #[allow(deprecated, reason = "it is the provider that the server has")]
    let builder =
        ServerConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
    let config = builder
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(chain, key);
    let registry = MockRegistry::start(Some(config.unwrap()));
    registry.state.lock().unwrap().login = Some("Basic bWU6aHVudGVyMg==");
    registry.add(1, "AVRO", AVRO, &[]);
    registry.add(2, "PROTOBUF", PROTO, &[]);

    let (server, topic) = (holding(&["--in-memory"], 0..0), Topic::new(1));
    let (second_view, advert) = (framed(2, &[0, 0x08, 2]), framed(2, &[2, 2, 0x08, 3]));
    topic.send_keyed(&[view(1, 1), ("bo", second_view), ("bo", advert)]);
    let flags = |password| {
        let url = format!("https://me:{password}@localhost:{}", registry.port);
        let ca = file("ours.pem");
        format!(
            "--schema-registry {url} --schema-registry-ca {ca} --scope-from-key text --where @type=View"
        )
    };
    let refused = catch_up(&server, &topic, &flags("hunter3"));
    assert_has(refused.stderr.lines().last().unwrap(), &["401", "--schema-registry-auth-file"]);
    assert!(!refused.status.success() && !refused.stderr.contains("hunter3"));

    assert!(catch_up(&server, &topic, &flags("hunter2")).status.success());
    assert_eq!(server.cli("check f --scope ann --only maybe 1 2 3").ok(), "1\n");
    assert_eq!(server.cli("check f --scope bo --only maybe 1 2 3").ok(), "2\n");
}

#[test]
fn an_ingest_waits_for_its_registry_and_says_so() {
    let (registry, topic) = (MockRegistry::start(None), Topic::new(1));
    (1..=2).for_each(|id| registry.add(id, "AVRO", AVRO, &[]));
    let url = format!("http://127.0.0.1:{}", registry.port);
    let more =
        format!("item_column = 'id'\ngroup = 'g'\nmax_unreadable = 0\nschema_registry = '{url}'");
    let site = site(&filter("f", &topic.brokers(), &more));
    let mut server = site.serve();
    topic.send_keyed(&[view(1, 0)]);
    wait_for_metric(&server, "events_total", 1.0);

    registry.state.lock().unwrap().fault = Some((503, ""));
    topic.send_keyed(&[view(1, 1), view(2, 2), view(1, 3)]);
    wait_for_metric(&server, "stopped", 1.0);
    wait_for("the page", || server.get("/status.json").1.contains("answers 503").then_some(()));
    assert_eq!(
        (found(&server, "f", 0..4), metric(&server, "unreadable_events_total")),
        (2, Some(0.0))
    );

    // A stop while it waits commits nothing from there on.
    server.stop(Signal::TERM);
    topic.wait_for_commit("g", 2);
    let server = site.serve();
    wait_for_metric(&server, "stopped", 1.0);
    registry.state.lock().unwrap().fault = None;
    topic.wait_for_commit("g", 4);
    assert_eq!((found(&server, "f", 0..4), metric(&server, "stopped")), (4, Some(0.0)));
}
