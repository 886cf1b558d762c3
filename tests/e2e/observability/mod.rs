//! Health, reflection, probes, metrics and logs.

mod admin_port;
mod problems;
mod rates;

use futures_util::stream;
use rustix::process::Signal;
use tonic::Code;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use crate::grpc::{Grpc, ids, next, refused, serve, spec, text, to};
use crate::proto::InsertStreamRequest;
use crate::support::{Process, Server, assert_has, bloomgate, wait_for};

const SERVICES: [&str; 2] = ["bloomgate.v1.FilterService", "bloomgate.v1.AdminService"];

#[tokio::test]
async fn health_and_probes_say_that_the_server_is_ready() {
    let (server, grpc) = serve(spec(1)).await;
    let check = async |service: &str| {
        HealthClient::new(grpc.0.clone())
            .check(HealthCheckRequest { service: service.into() })
            .await
    };
    for service in ["", SERVICES[0], SERVICES[1]] {
        assert_eq!(check(service).await.unwrap().get_ref().status(), ServingStatus::Serving);
    }
    refused(check("other").await, Code::NotFound, &[]);
    let statuses = ["/healthz", "/readyz", "/", "/other"].map(|path| server.get(path).0);
    assert_eq!(statuses, [200, 200, 200, 404]);
}

/// The two versions have the same shape, in types that share nothing.
macro_rules! reflection_test {
    ($name:ident, $version:ident) => {
        #[tokio::test]
        async fn $name() {
            use tonic_reflection::pb::$version as pb;

            use pb::server_reflection_client::ServerReflectionClient;
            use pb::server_reflection_request::MessageRequest as Ask;
            use pb::server_reflection_response::MessageResponse as Answer;

            let (_server, grpc) = serve(spec(1)).await;
            let ask = async |question| {
                let message_request = Some(question);
                let request = pb::ServerReflectionRequest { host: String::new(), message_request };
                let mut client = ServerReflectionClient::new(grpc.0.clone());
                let replies = client.server_reflection_info(stream::iter([request])).await;
                next(&mut replies.unwrap()).await.unwrap().unwrap().message_response.unwrap()
            };
            assert_has(&format!("{:?}", ask(Ask::ListServices(String::new())).await), &SERVICES);
            for (question, name) in [
                (Ask::FileContainingSymbol(SERVICES[0].into()), "InsertMany"),
                (Ask::FileByFilename("google/protobuf/timestamp.proto".into()), "nanos"),
            ] {
                let Answer::FileDescriptorResponse(files) = ask(question).await else {
                    panic!("no file has {name}");
                };
                assert_has(&String::from_utf8_lossy(&files.file_descriptor_proto[0]), &[name]);
            }
        }
    };
}

reflection_test!(reflection_v1_describes_the_api, v1);
reflection_test!(reflection_v1alpha_describes_the_api, v1alpha);

#[tokio::test]
async fn metrics_count_calls_and_keys_and_go_with_their_filter() {
    let (server, grpc) = serve(spec(1_000)).await;
    grpc.insert(ids(0..3)).await.unwrap();
    grpc.contains(ids(1..6)).await.unwrap();
    grpc.contains(to("missing", ids([1]))).await.unwrap_err();
    let memory = grpc.get("f").await.unwrap().stats.unwrap().memory_bytes as f64;
    for (series, value) in [
        (r#"requests_total{method="Contains",code="OK"}"#, 1.0),
        (r#"requests_total{method="Contains",code="NOT_FOUND"}"#, 1.0),
        (r#"request_duration_seconds_bucket{method="Contains",le="+Inf"}"#, 2.0),
        ("keys_inserted_total", 3.0),
        ("keys_checked_total", 5.0),
        ("maybes_total", 2.0),
        ("memory_bytes", memory),
        (r#"filter_maybes_total{filter="f"}"#, 2.0),
        (r#"filter_memory_bytes{filter="f"}"#, memory),
    ] {
        assert_eq!(server.metric(&format!("bloomgate_{series}")), Some(value), "{series}");
    }
    let (_, scrape) = server.get("/metrics");
    assert_has(&scrape, &["kernel_info{kernel=", "fill_ratio{", "estimated_false_positive_ratio{"]);
    assert!(!scrape.contains("missing"), "a caller has invented a label");

    grpc.drop_filter("f").await.unwrap();
    assert!(!server.get("/metrics").1.contains("filter=\"f\""));
    assert_eq!(server.metric("bloomgate_memory_reserved_bytes"), Some(0.0));
    assert_eq!(server.metric("bloomgate_keys_checked_total"), Some(5.0));
}

#[tokio::test(flavor = "multi_thread")]
async fn logs_hold_no_keys_even_at_trace_level() {
    let mut server = Server::start(&["--in-memory", "--log-level", "trace"]);
    let grpc = Grpc::connect(&server).await;
    grpc.create("f", spec(100)).await.unwrap();
    for batch in [
        text("private-scope", &["private-item"]),
        text("private-scope", &[&"private".repeat(2_000)]),
        to("missing", text("private-scope", &["private-item"])),
        ids([987_654_321_987]),
    ] {
        let _ = (grpc.insert(batch.clone()).await, grpc.contains(batch.clone()).await);
        let requests = stream::iter([InsertStreamRequest::from(batch)]);
        next(&mut grpc.filters().insert_stream(requests).await.unwrap()).await.unwrap();
    }
    let output = server.stop(Signal::TERM);
    assert_eq!(output.stdout, "");
    assert_has(&output.stderr, &["created", "stopped"]);
    for line in output.stderr.lines() {
        assert!(!line.contains("private") && !line.contains("987654321987"), "{line}");
        let event: serde_json::Value = line.parse().unwrap();
        let ours = event["target"].as_str().unwrap().starts_with("bloomgate");
        assert!(ours || event["level"] == "WARN" || event["level"] == "ERROR", "{line}");
    }
}

#[test]
fn a_file_s_name_can_neither_forge_a_log_line_nor_drive_a_terminal() {
    let folder = tempfile::tempdir().unwrap();
    let (views, config) = (folder.path().join("views"), folder.path().join("config.toml"));
    std::fs::create_dir(&views).unwrap();
    std::fs::write(views.join("a\nforged\x1b[2J.parquet"), "not a table").unwrap();
    let filter = "capacity = 10\nsource.path = 'views'\nrebuild.source_lag = '0s'";
    std::fs::write(&config, format!("[filters.f]\n{filter}")).unwrap();

    let flags = ["serve", "--in-memory", "--log-format", "text", "--config"];
    let server = Process::spawn(bloomgate(&flags).arg(config));
    let log = wait_for("the failure", || Some(server.stderr()).filter(|log| log.contains("again")));
    assert_has(&log, &["forged"]);
    assert!(!log.contains("\nforged") && !log.contains('\x1b'), "{log:?}");
}
