//! Passwords, databases, TLS, and servers that must not be read.

use std::net::TcpListener;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};

use super::mock::{Mock, bulk, line};
use super::model::Model;
use super::{found, import, items, layers, start};
use crate::support::{run, words};
use crate::tls::Site;

#[test]
fn a_password_comes_from_the_url_a_file_or_a_variable_and_is_never_shown() {
    let ((server, mock), folder) = (start(), tempfile::tempdir().unwrap());
    std::fs::write(folder.path().join("password"), "s3cret@/ \r\n\r\n").unwrap();
    std::fs::write(folder.path().join("two"), "ann\ns3cret@/\n").unwrap();
    let import = |login: &str, rest: &str, variable: &str| {
        let url = format!("redis://{login}127.0.0.1:{}{rest}", mock.port);
        let mut command = server.command(&words(&format!("import-redis f --key k --from {url}")));
        command.env("BLOOMGATE_REDIS_PASSWORD", variable).current_dir(folder.path());
        let output = run(&mut command, b"");
        assert!(!format!("{output:?}").contains("s3c"), "{output:?}");
        output
    };
    import("", "", "s3cret@/").says(1, &["takes no password"]);
    mock.data().login = Some("s3cret@/");
    import("", "", "").says(1, &["needs a password"]);
    import("", "", "s3cret@/").ok();
    import("", " --redis-password-file password", "s3cond").ok();
    import(":s3cret%40%2F@", "", "s3cond").ok();
    import(":s3cond@", "", "").says(1, &["refused the login"]);
    import("", " --redis-password-file two", "").says(1, &["must have one line"]);
    import("", " redis://:s3cret@localhost", "").says(2, &["only one filter"]);
    import(":s3cret@/@", "", "").says(2, &["percent-encoded"]);
    import("s3cret@", "", "").says(2, &["a user but no password"]);
    import(":s3cret@", "/x", "").says(2, &["--from is not valid"]);

    mock.data().login = Some("ann s3cret@/");
    import("ann@", "", "s3cret@/").ok();
    mock.data().database = 3;
    import("ann:s3cret@%2F@", "", "").says(1, &["database 0 has no key"]);
    import("ann:s3cret@%2F@", "/3", "").ok();
    mock.answer("INFO", line("-NOPERM User s3c has no permissions"));
    import("ann@", "/3", "s3cret@/").says(1, &["may not run INFO"]);
    mock.answer("AUTH", line("-ERR unknown command 'AUTH', with args beginning with: 's3c'"));
    import("", "", "s3cret@/").says(1, &["refused the login"]);
    mock.hook(|_, command| {
        assert_eq!(command, "PING");
        Some(line("HTTP/1.1 400 Bad Request"))
    });
    import("", "", "s3cret@/").says(1, &["does not answer as Redis does"]);
}

#[test]
fn tls_checks_both_sides() {
    let ((server, _), site) = (start(), Site::new());
    let certificate = |name| CertificateDer::from_pem_file(site.path().join(name)).unwrap();
    #[allow(deprecated, reason = "the server uses it too")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let mut roots = RootCertStore::empty();
    roots.add(certificate("ours.pem")).unwrap();
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone());
    let key = PrivateKeyDer::from_pem_file(site.path().join("server.key")).unwrap();
    let config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_client_cert_verifier(verifier.build().unwrap())
        .with_single_cert(vec![certificate("server.pem")], key);
    let mock = Mock::start(Some(config.unwrap().into()));
    mock.data().set("k", Model::new(10, &items(0..50)));

    let import = |start: &str, port: u16, flags: &str| {
        let line = format!("import-redis f --key k --from {start}:{port} {flags}");
        run(server.command(&words(&line)).current_dir(site.path()), b"")
    };
    let identity = "--redis-client-cert ours-good.pem --redis-client-key ours-good.key";
    let all = format!("--redis-ca-cert ours.pem {identity}");
    for (start, flags, problem) in [
        ("rediss://localhost", identity, "TLS failed: invalid peer certificate"),
        (
            "rediss://localhost",
            "--redis-ca-cert theirs.pem",
            "TLS failed: invalid peer certificate",
        ),
        ("rediss://127.0.0.1", &all, "not valid for name"),
        ("rediss://localhost", "--redis-ca-cert ours.pem", "TLS failed"),
        ("rediss://localhost", "--redis-ca-cert server.key", "has no certificate"),
        ("redis://localhost", "", "rediss://"),
    ] {
        import(start, mock.port, flags).says(1, &[problem]);
    }
    import("redis://localhost", mock.port, &all).says(2, &["rediss://"]);
    assert_eq!(layers(&server), 0);
    import("rediss://localhost", mock.port, &all).ok();
    assert_eq!(found(&server, "", 0..50), 50);
}

#[test]
fn a_server_that_could_mislead_is_refused_by_name() {
    let (server, mock) = start();
    for (info, problem) in [
        ("role:slave master_host:db master_port:7 master_sync_in_progress:1", "primary, db:7"),
        ("role:slave master_link_status:up", "it is a replica"),
        ("role:master loading:1", "still loading"),
        ("redis_mode:sentinel", "Sentinel"),
        ("dragonfly_version:1", "it is Dragonfly"),
        ("kvrocks_version:2", "it is Kvrocks"),
    ] {
        mock.data().info = info;
        import(&server, &mock, "--key k").says(1, &[problem]);
    }
    mock.answer("BF.", line("-ERR unknown command 'BF.SCANDUMP'"));
    for (info, problem) in [("valkey_version:8.1.0", "it is Valkey"), ("", "RedisBloom module")] {
        mock.data().info = info;
        import(&server, &mock, "--key k").says(1, &[problem]);
    }
    assert_eq!(layers(&server), 0);

    mock.before(1, "PTTL", |data| data.info = "role:slave");
    import(&server, &mock, "--key k").says(1, &["it is a replica", "1 key already imported"]);
}

#[test]
fn a_redis_cluster_is_read_only_one_named_node_at_a_time() {
    let (server, mock) = start();
    mock.data().info = "redis_mode:cluster role:master cluster_enabled:1";
    mock.data().set("u:1", Model::new(10, &items(0..5)));
    import(&server, &mock, "--prefix u:").says(1, &["Redis Cluster", "--cluster-node"]);
    for (reply, problem) in [("-MOVED 7 db:7001", "is on db:7001"), ("-ASK 7 db:7001", "moving")] {
        mock.answer("BF.", line(reply));
        import(&server, &mock, "--key k").says(1, &["Redis Cluster", problem]);
    }
    assert_eq!(layers(&server), 0);

    let with_slots = |slots: [&'static str; 2]| {
        let mut slots = slots.into_iter();
        mock.hook(move |_, command| {
            let own = (command == "CLUSTER NODES").then(|| slots.next().unwrap())?;
            let other = "b db:7001@1 master - 0 0 2 connected 100-16383";
            Some(bulk(format!("{other}\na db:7000@1 myself,master - 0 0 1 connected {own}\n")))
        });
        import(&server, &mock, "--prefix u: --cluster-node")
    };
    with_slots(["0-99 [7->-b]"; 2]).says(1, &["moving slots"]);
    with_slots(["0-99", "0-6 8-99"]).says(1, &["moving slots"]);
    with_slots(["0-99"; 2]).ok();
    import(&server, &mock, "--key k").ok();
    mock.data().keys.clear();
    with_slots(["0-99"; 2]).says(0, &["warning: on this node, no Bloom filter"]);
    assert_eq!((found(&server, "1", 0..5), found(&server, "", 0..50)), (5, 50));
}

#[test]
fn a_port_that_is_silent_or_closed_ends_the_command() {
    let (server, _) = start();
    let import = |url: String| server.cli(&format!("import-redis f --key k --from {url}"));
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = silent.local_addr().unwrap();
    import(format!("redis://{address} --redis-timeout 300ms")).says(1, &["answer within 300ms"]);
    import(format!("rediss://{address} --redis-timeout 300ms")).says(1, &["use redis://"]);

    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    import(format!("redis://{}", closed.local_addr().unwrap())).says(1, &["cannot connect"]);
}
