//! TLS and mutual TLS, and certificates that change.

use std::io;
use std::path::Path;
use std::sync::Arc;

use bloomgate::client::{Client, ErrorKind};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use tempfile::TempDir;

use crate::resp::LISTEN;
use crate::resp::client::{Reply, Resp, socket};
use crate::support::{Output, Server, assert_has, bloomgate, run, wait_for, words};

/// A folder with the authorities `ours` and `theirs`. Each has signed `NAME-good` and
/// `NAME-expired`, for `localhost`. The server's files are at first copies of `ours-good`.
pub(crate) struct Site(TempDir);

impl Site {
    pub(crate) fn new() -> Self {
        let site = Self(tempfile::tempdir().unwrap());
        for name in ["ours", "theirs"] {
            let mut params = CertificateParams::default();
            params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
            params.distinguished_name.push(DnType::CommonName, name);
            let issuer =
                CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
            site.write(&format!("{name}.pem"), &issuer.pem());
            for (state, until) in [("good", 4000), ("expired", 2001)] {
                let mut params = CertificateParams::new(["localhost".into()]).unwrap();
                params.not_after = rcgen::date_time_ymd(until, 1, 1);
                let key = KeyPair::generate().unwrap();
                let certificate = params.signed_by(&key, &issuer).unwrap();
                site.write(&format!("{name}-{state}.pem"), &certificate.pem());
                site.write(&format!("{name}-{state}.key"), &key.serialize_pem());
            }
        }
        site.install("ours-good");
        site
    }

    pub(crate) fn path(&self) -> &Path {
        self.0.path()
    }

    fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path().join(name)).unwrap()
    }

    fn write(&self, name: &str, text: &str) {
        std::fs::write(self.path().join(name), text).unwrap();
    }

    fn install(&self, name: &str) {
        self.write("server.pem", &self.read(&format!("{name}.pem")));
        self.write("server.key", &self.read(&format!("{name}.key")));
    }

    fn command(&self, flags: &str) -> std::process::Command {
        let mut command = bloomgate(&["serve", "--in-memory"]);
        command.args(words(flags)).current_dir(self.path());
        command
    }

    fn serve(&self, flags: &str) -> Server {
        let flags = format!("--tls-cert server.pem --tls-key server.key {LISTEN} {flags}");
        Server::listening(&mut self.command(&flags)).ready()
    }

    fn cli(&self, server: &Server, line: &str) -> Output {
        run(server.command(&words(line)).current_dir(self.path()), b"")
    }

    fn list(&self, server: &Server, authority: &str, identity: Option<&str>) -> Output {
        let identity =
            identity.map(|name| format!("--client-cert {name}.pem --client-key {name}.key"));
        let flags = format!("--ca-cert {authority}.pem {}", identity.unwrap_or_default());
        self.cli(server, &format!("list --json --server-name localhost {flags}"))
    }

    /// Sends one command to the Redis port, on a new connection.
    fn resp(
        &self,
        server: &Server,
        authority: &str,
        identity: Option<&str>,
        args: &[&str],
    ) -> io::Result<Reply> {
        let file = |name: &str, extension| self.path().join(name).with_extension(extension);
        let certificate = |name| CertificateDer::from_pem_file(file(name, "pem")).unwrap();
        let mut roots = RootCertStore::empty();
        roots.add(certificate(authority)).unwrap();
        #[allow(deprecated, reason = "it is the one provider that is built")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let config =
            ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let config = config.unwrap().with_root_certificates(roots);
        let config = match identity {
            Some(name) => {
                let key = PrivateKeyDer::from_pem_file(file(name, "key")).unwrap();
                config.with_client_auth_cert(vec![certificate(name)], key).unwrap()
            }
            None => config.with_no_client_auth(),
        };
        let tls = ClientConnection::new(config.into(), "localhost".try_into().unwrap()).unwrap();
        Resp::over(StreamOwned::new(tls, socket(server.resp_address())?)).try_call(args)
    }
}

#[test]
fn a_client_gets_in_only_over_tls_and_only_if_it_trusts_the_certificate() {
    let site = Site::new();
    // As Windows saves it.
    site.write("server.pem", &format!("\u{feff}{}", site.read("server.pem").replace('\n', "\r\n")));
    let mut server = site.serve("");
    let trusting = "--ca-cert ours.pem --server-name localhost";
    site.cli(&server, &format!("create f --capacity 10 {trusting}")).ok();
    site.cli(&server, &format!("add f a {trusting}")).ok();
    assert_eq!(site.cli(&server, &format!("check f a {trusting}")).ok(), "a\tmaybe\n");

    site.cli(&server, "check f a").says(1, &["this port requires TLS"]);
    let event = server.process.wait_for_log("a TLS handshake failed");
    assert_eq!(event["cause"], "the client sent plain text");
    assert!(server.metric("bloomgate_tls_handshake_failures_total") >= Some(1.0));
    site.list(&server, "theirs", None).says(1, &["certificate is not trusted", "UnknownIssuer"]);
    site.cli(&server, "list --ca-cert ours.pem").says(1, &["not valid for name", "127.0.0.1"]);
    site.cli(&server, "list --ca-cert server.key").says(1, &["server.key has no certificate"]);
    assert_eq!(server.get("/readyz").0, 200);

    site.list(&Server::in_memory(), "ours", None).says(1, &["seems to speak plain text"]);
    site.install("ours-expired");
    site.list(&site.serve(""), "ours", None).says(1, &["certificate expired"]);
}

#[test]
fn the_redis_port_speaks_only_tls_too() {
    let site = Site::new();
    let server = site.serve("");
    let call = |args: &[&str]| site.resp(&server, "ours", None, args).unwrap();
    assert!(call(&["BF.ADD", "f", "a"]).flag());
    // This takes many TLS records each way, and more than the socket's buffers.
    let long = "x".repeat(4 << 20);
    assert!(call(&["ECHO", &long]).text() == long);

    let mut plain = server.resp();
    plain.run("BF.ADD f b").fails(&["TLS"]);
    assert_eq!(plain.closed(), []);
    assert_eq!(call(&["BF.MEXISTS", "f", "a", "b"]).flags(), [true, false]);
}

#[test]
fn mutual_tls_refuses_a_missing_a_foreign_and_an_expired_certificate() {
    let site = Site::new();
    let server = site.serve("--tls-client-ca ours.pem");
    site.list(&server, "ours", Some("ours-good")).ok();
    site.resp(&server, "ours", Some("ours-good"), &["SELECT", "0"]).unwrap().ok();
    let refusals = [
        (None, "CertificateRequired", "no certificates"),
        (Some("theirs-good"), "UnknownCA", "UnknownIssuer"),
        (Some("ours-expired"), "CertificateExpired", "expired"),
    ];
    for (identity, alert, logged) in refusals {
        site.list(&server, "ours", identity).says(1, &["refused this client", alert]);
        wait_for(logged, || server.process.stderr().contains(logged).then_some(()));
        site.resp(&server, "ours", identity, &["SELECT", "0"]).unwrap_err();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn changed_certificates_are_served_and_broken_ones_are_not() {
    let site = Site::new();
    site.write("clients.pem", &site.read("ours.pem"));
    let mut server = site.serve("--tls-client-ca clients.pem");
    let builder = Client::builder(&format!("https://{}", server.address))
        .server_name("localhost")
        .ca_cert(site.read("ours.pem"))
        .client_cert(site.read("ours-good.pem"), site.read("ours-good.key"));
    let connected = builder.clone().connect().await.unwrap();

    site.write("server.pem", &site.read("theirs-good.pem"));
    server.process.wait_for_log("the certificates were not reloaded");
    assert_eq!(server.metric("bloomgate_credentials_reload_failed"), Some(1.0));
    site.list(&server, "ours", Some("ours-good")).ok();

    site.install("theirs-good");
    site.write("clients.pem", &site.read("theirs.pem"));
    let is_renewed = || site.list(&server, "theirs", Some("theirs-good")).status.success();
    wait_for("the new certificates", || is_renewed().then_some(()));
    site.list(&server, "theirs", Some("ours-good")).says(1, &["UnknownCA"]);
    site.resp(&server, "theirs", Some("theirs-good"), &["SELECT", "0"]).unwrap().ok();
    site.resp(&server, "theirs", Some("ours-good"), &["SELECT", "0"]).unwrap_err();
    assert_eq!(builder.connect().await.unwrap_err().kind(), ErrorKind::Unauthenticated);
    connected.list().await.unwrap();
}

#[test]
fn a_wrong_file_stops_the_start_and_is_named_but_not_quoted() {
    let site = Site::new();
    let key = site.read("server.key");
    site.write("cut.key", &key[..key.len() / 2]);
    let mistakes = [
        ("server.key", "server.key", "server.key cannot be used: it has no certificate"),
        ("server.pem", "cut.key", "cut.key cannot be used: it has no unencrypted private key"),
        ("server.pem", "theirs-good.key", "not the key of the first certificate in server.pem"),
        ("server.pem", "none.key", "none.key cannot be read"),
    ];
    for (chain, key_file, expected) in mistakes {
        let output =
            run(&mut site.command(&format!("--tls-cert {chain} --tls-key {key_file}")), b"");
        output.says(1, &[expected]);
        assert!(!output.stderr.contains(key.lines().nth(1).unwrap()));
    }
    site.write("c.toml", "[server]\ntls_key = 'server.key'\n");
    assert_has(
        &run(&mut site.command("--config c.toml --check"), b"").stderr,
        &["without tls_cert"],
    );
}

#[test]
fn a_check_reads_the_files_that_a_start_would_and_touches_nothing() {
    let (site, taken) = (Site::new(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    site.write("tokens", "admin 0123456789abcdef\n");
    site.write("bad-tokens", "root 0123456789abcdef\n");
    site.write(
        "c.toml",
        "[server]\ndata_dir = 'data'\ntls_cert = 'server.pem'\ntls_key = 'server.key'\n\
         tls_client_ca = 'ours.pem'\nauth_file = 'tokens'\n",
    );
    let check = |flags: &str| {
        let line =
            format!("serve --config c.toml --check --listen {}", taken.local_addr().unwrap());
        run(bloomgate(&words(&line)).args(words(flags)).current_dir(site.path()), b"")
    };
    let replica = "--kafka-brokers 127.0.0.1:1 --kafka-topic t --snapshot-store store";
    check("").ok();
    check(&format!("{replica} --partition 0/2 --peer-ca-cert theirs.pem")).ok();
    for (flags, expected) in [
        ("--tls-cert none.pem", "none.pem cannot be read"),
        ("--tls-key theirs-good.key", "not the key of the first certificate"),
        ("--tls-client-ca tokens", "tokens cannot be used: it has no certificate"),
        ("--auth-file none", "none cannot be read"),
        ("--auth-file bad-tokens", "bad-tokens:1"),
        (&format!("{replica} --peer-ca-cert none.pem"), "none.pem cannot be read"),
        (&format!("{replica} --peer-ca-cert server.key"), "server.key cannot be used"),
    ] {
        let output = check(flags);
        output.says(1, &[expected]);
        assert!(!output.stderr.contains("0123456789abcdef"), "{output:?}");
    }
    let both = check("--tls-cert none.pem --auth-file none --json").stdout;
    let both: serde_json::Value = both.parse().unwrap();
    assert!(both["valid"] == false && both["mistakes"].as_array().unwrap().len() == 2, "{both}");
    assert!(!site.path().join("data").exists() && !site.path().join("store").exists());
}
