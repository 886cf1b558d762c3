//! The commands that manage filters, and `plan`.

use std::io::Write;

use serde_json::{Value, json};
use tonic::transport::server::TcpIncoming;

use crate::proto::{Codec, FilterInfo, FilterState, GetFilterResponse};
use crate::support::{Server, assert_has, bloomgate, run, terminal, words};

#[test]
fn a_filter_lives_from_create_to_drop() {
    let server = Server::in_memory();
    assert_eq!(server.cli("list --json").json(), json!([]));
    let create = "create seen --capacity 1.5k --fpr 0.1% --retention 1h30m --seed 7";
    assert_has(&server.cli(create).ok(), &["created seen (1,500 keys at 0.1%, kept for 1h30m"]);
    assert_has(&server.cli(create).ok(), &["already there"]);
    server.cli("create seen --capacity 1").says(1, &["already exists", "capacity"]);

    assert_eq!(server.cli("add seen --scope u a b").ok(), "added 2 items to seen\n");
    assert_eq!(server.cli("check seen --scope u b c").ok(), "b\tmaybe\nc\tabsent\n");
    assert_eq!(server.cli("check seen b").stdout, "b\tabsent\n");
    assert_has(&server.cli("info seen").ok(), &["estimated keys  2\n", "22m30s", "SEGMENT"]);
    let list = server.cli("list").ok();
    assert_eq!(words(list.lines().nth(1).unwrap())[..5], ["seen", "ready", "1,500", "2", "0.1%"]);

    let info = server.cli("--json info seen").json();
    assert_eq!(info["estimated_keys"], 2);
    assert!(info["memory_bytes"].as_u64().unwrap() > 0);
    assert!(info["estimated_false_positive_rate"].as_f64().unwrap() < 0.001);
    assert_eq!(info["segment_count"], info["segments"].as_array().unwrap().len());
    assert_eq!(server.cli("list --json").json()[0]["spec"], info["spec"]);

    assert_eq!(server.cli("clear seen").ok(), "cleared seen\n");
    assert_eq!(server.cli("check seen --scope u b").ok(), "b\tabsent\n");
    assert_eq!(server.cli("clear seen --json").json()["estimated_keys"], 0);
    assert_eq!(server.cli("drop seen --json").json(), json!({ "name": "seen", "dropped": true }));
    for command in ["info seen", "clear seen", "drop seen", "update seen --grow", "check seen a"] {
        server.cli(command).says(1, &["no filter named \"seen\""]);
    }
}

#[test]
fn like_copies_the_whole_spec_and_flags_override_it() {
    let server = Server::in_memory();
    let flags = "--capacity 1e4 --fpr 1e-4 --retention 7d --rotate-every 24h --no-grow --shards 2";
    let first = server
        .cli(&format!("create a {flags} --seed 18446744073709551615 --layout slots --json"))
        .json();
    let mut spec = json!({
        "capacity": 10_000,
        "false_positive_rate": 0.0001,
        "retention_seconds": 604_800.0,
        "rotate_every_seconds": 86_400.0,
        "layout": "slots",
        "no_grow": true,
        "shards": 2,
        "seed": "18446744073709551615",
    });
    assert_eq!((&first["spec"], &first["created"]), (&spec, &json!(true)));
    assert_eq!(server.cli("create b --like a --json").json()["spec"], spec);
    (spec["capacity"], spec["no_grow"]) = (json!(20_000), json!(false));
    assert_eq!(
        server.cli("create c --like a --capacity 20,000 --grow --json").json()["spec"],
        spec
    );
    server.cli("create d --like missing").says(1, &["\"missing\""]);
}

#[test]
fn update_changes_what_it_is_given() {
    let server = Server::in_memory();
    server.cli("create f --capacity 1k --retention 24h").ok();
    assert_has(&server.cli("update f --no-grow --shards 2").ok(), &["no growth, 2 shards"]);
    let spec = &server.cli("update f --retention 12h --json").json()["spec"];
    assert_eq!((&spec["retention_seconds"], &spec["no_grow"]), (&json!(43_200.0), &json!(true)));
    assert_eq!(server.cli("update f --grow --json").json()["spec"]["no_grow"], false);
    server.cli("update f --retention 2d").says(1, &["retention is 2d", "shortened"]);
}

#[test]
fn plan_needs_no_server_and_agrees_with_one() {
    let plan = |flags: &str| run(bloomgate(&["plan"]).args(words(flags)), b"");
    let rates = |plan: &Value| {
        [0, 1, 2].map(|nth| plan["projections"][nth]["false_positive_rate"].as_f64().unwrap())
    };
    let fixed = plan("--capacity 100M --no-grow --json").json();
    assert!((9.6..=10.2).contains(&fixed["bits_per_key"].as_f64().unwrap()), "{fixed}");
    assert_eq!(rates(&fixed).map(|rate| rate <= 0.01), [true, false, false]);
    assert_has(&plan("--capacity 2B").ok(), &["bits per key", "rebuild peak", "20,000,000,000"]);

    let flags = "--capacity 1M --retention 24h --json";
    let (planned, server) = (plan(flags).json(), Server::in_memory());
    let created = server.cli(&format!("create f {flags}")).json();
    assert_eq!(planned["reserved_bytes"], created["reserved_bytes"]);
    assert_eq!(planned["initial_bytes"], created["memory_bytes"]);
    assert!(rates(&planned).iter().all(|&rate| rate <= 0.01), "{planned}");
}

#[test]
fn clear_and_drop_ask_first_on_a_terminal() {
    let server = Server::in_memory();
    let on_terminal = |line, typed: &str| {
        let (mut keyboard, terminal) = terminal();
        let mut command = server.command(&words(line));
        command.stdin(terminal.try_clone().unwrap()).stderr(terminal);
        keyboard.write_all(typed.as_bytes()).unwrap();
        run(&mut command, b"").status.code().unwrap()
    };
    server.cli("create f --capacity 1k").ok();
    server.cli("add f a").ok();
    assert_eq!([on_terminal("clear f", "\n"), on_terminal("drop f", "no\n")], [1, 1]);
    assert_eq!(server.cli("check f a").ok(), "a\tmaybe\n");
    assert_eq!(on_terminal("clear f", "Y\n"), 0);
    assert_eq!(server.cli("check f a").ok(), "a\tabsent\n");
    assert_eq!(on_terminal("drop f --yes", ""), 0);
    assert_eq!(server.cli("list --json").json(), json!([]));
}

/// A stand-in that describes one unavailable filter. On the wire, a reply to GetFilter is also a
/// listing of that one filter, so the same reply serves both calls.
async fn serve_unavailable(reason: &'static str) -> String {
    let reply = move |_: tonic::Request<()>| async move {
        let filter = Some(FilterInfo {
            name: "f".into(),
            state: FilterState::Unavailable.into(),
            unavailable_reason: reason.into(),
            ..Default::default()
        });
        Ok::<_, tonic::Status>(tonic::Response::new(GetFilterResponse { filter }))
    };
    let router = axum::Router::new().fallback(move |request: axum::extract::Request| async move {
        tonic::server::Grpc::new(Codec::default()).unary(tower::service_fn(reply), request).await
    });
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let routes = tonic::transport::Server::builder().add_routes(router.into());
    tokio::spawn(routes.serve_with_incoming(TcpIncoming::from(listener)));
    address
}

#[tokio::test(flavor = "multi_thread")]
async fn an_unavailable_filter_is_shown_with_its_reason_and_no_figures() {
    let reason = "its data is damaged";
    let address = serve_unavailable(reason).await;
    let cli = |line| run(bloomgate(&["--server", &address]).args(words(line)), b"");
    assert_has(&cli("list").ok(), &["unavailable", reason]);
    assert_has(&cli("info f").ok(), &["unavailable", reason]);
    for info in [&cli("info f --json").json(), &cli("list --json").json()[0]] {
        assert_eq!([&info["state"], &info["unavailable_reason"]], ["unavailable", reason]);
        assert_eq!(info.get("estimated_keys"), Some(&Value::Null));
    }
    cli("create g --like f").says(1, &["not known"]);
}
