//! SCRAM and OIDC over TLS, as users who have only the rights that the docs list.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ServerConfig, ServerConnection, StreamOwned};

use super::catch_up;
use super::events::{Events, inserted};
use crate::cluster::kafka::{BROKERS, Kafka, control};
use crate::cluster::{Cluster, SPEC, count, lines};
use crate::support::{Server, assert_has, wait_for};

const PASSWORD: &str = "a-test-password";
/// HTTP's basic authentication for `bloomgate:a-test-password`.
const CLIENT_CREDENTIALS: &str = "Basic Ymxvb21nYXRlOmEtdGVzdC1wYXNzd29yZA==";
const TOKEN_SECONDS: u64 = 15;

/// Each cluster has a user of its own, named like its topic.
impl Cluster {
    fn add_scram_user(&self) {
        control(&format!(
            "tool org.apache.kafka.tools.ConfigCommand --alter --entity-type users \
             --entity-name {} --add-config SCRAM-SHA-512=[password={PASSWORD}]",
            self.topic
        ));
    }

    fn allow(&self, operations: &[&str], resource: &str) {
        control(&format!(
            "tool org.apache.kafka.tools.AclCommand --add --allow-principal User:{} \
             --operation {} {resource}",
            self.topic,
            operations.join(" --operation ")
        ));
    }

    fn allow_on_topic(&self, operations: &[&str]) {
        self.allow(operations, &format!("--topic {}", self.topic));
    }

    fn allow_a_replica_all_but_describe_configs(&self) {
        self.allow_on_topic(&["Read", "Write"]);
        self.allow(&["Describe"], &format!("--group bloomgate-{}", self.topic));
    }

    fn scram_flags(&self, password: &str) -> String {
        let user = &self.topic;
        self.secure_flags(&format!(
            "sasl.mechanism=SCRAM-SHA-512\nsasl.username={user}\nsasl.password={password}"
        ))
    }

    fn oidc_flags(&self, endpoint: &TokenEndpoint, secret: &str) -> String {
        self.secure_flags(&format!(
            "sasl.mechanism=OAUTHBEARER\nsasl.oauthbearer.method=oidc\n\
             sasl.oauthbearer.client.id=bloomgate\nsasl.oauthbearer.client.secret={secret}\n\
             sasl.oauthbearer.token.endpoint.url={}\nhttps.ca.location={}",
            endpoint.url,
            self.kafka().file("cert.pem").display()
        ))
    }

    fn secure_flags(&self, login: &str) -> String {
        let (kafka, path) = (self.kafka(), self.path("secure"));
        let authority = kafka.file("cert.pem");
        let tls = format!("security.protocol=SASL_SSL\nssl.ca.location={}", authority.display());
        std::fs::write(&path, format!("{tls}\n{login}")).unwrap();
        let brokers = std::fs::read_to_string(kafka.file("secure-brokers")).unwrap();
        format!("--kafka-brokers {brokers} --kafka-properties {path}")
    }

    /// A server whose login fails must say why, keep its secret and not turn ready.
    #[track_caller]
    fn assert_login_fails(&self, flags: &str, cause: &str) {
        let server = Server::listening(&mut self.command(0, flags));
        wait_for_text(&server, cause);
        assert_eq!(server.get("/readyz").0, 503);
        assert!(!server.process.stderr().contains("wrong-secret"));
    }
}

#[track_caller]
fn wait_for_text(server: &Server, text: &str) {
    wait_for(text, || server.process.stderr().contains(text).then_some(()));
}

/// An OIDC provider on loopback, over HTTPS. It serves until the process ends.
struct TokenEndpoint {
    url: String,
    issued: Arc<AtomicU64>,
}

impl TokenEndpoint {
    fn start(kafka: &Kafka, user: &str) -> Self {
        let certificate = CertificateDer::from_pem_file(kafka.file("cert.pem")).unwrap();
        let key = PrivateKeyDer::from_pem_file(kafka.file("key.pem")).unwrap();
        #[allow(deprecated, reason = "it is the provider that the server is built with")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let tls =
            ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let tls = tls.unwrap().with_no_client_auth();
        let tls = Arc::new(tls.with_single_cert(vec![certificate], key).unwrap());
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("https://{}/token", listener.local_addr().unwrap());
        let (issued, user) = (Arc::new(AtomicU64::new(0)), user.to_owned());
        let count = Arc::clone(&issued);
        std::thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                let session = ServerConnection::new(Arc::clone(&tls)).unwrap();
                let has_issued = answer(StreamOwned::new(session, socket), &user);
                count.fetch_add(has_issued.unwrap_or(false).into(), Relaxed);
            }
        });
        Self { url, issued }
    }
}

/// Answers one request, and returns whether it got a token.
fn answer(stream: StreamOwned<ServerConnection, TcpStream>, user: &str) -> std::io::Result<bool> {
    let (mut stream, mut head) = (BufReader::new(stream), String::new());
    while stream.read_line(&mut head)? > "\r\n".len() {}
    let length = head.lines().find_map(|line| line.strip_prefix("Content-Length: ")?.parse().ok());
    stream.read_exact(&mut vec![0; length.unwrap_or(0)])?;
    let is_known = head.contains(CLIENT_CREDENTIALS);
    let (status, body) = if is_known {
        let token = control(&format!("token {user} {TOKEN_SECONDS}"));
        ("200 OK", format!(r#"{{"access_token":"{}"}}"#, token.trim()))
    } else {
        ("401 Unauthorized", r#"{"error":"invalid_client"}"#.into())
    };
    let headers = format!("Content-Type: application/json\r\nContent-Length: {}", body.len());
    write!(stream.get_mut(), "HTTP/1.1 {status}\r\n{headers}\r\nConnection: close\r\n\r\n{body}")?;
    stream.get_mut().flush().map(|()| is_known)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Apache Kafka"]
async fn replicas_work_with_scram_and_the_documented_rights() {
    let cluster = Cluster::on(&BROKERS, &[]);
    cluster.add_scram_user();
    cluster.assert_login_fails(&cluster.scram_flags("wrong-secret"), "Authentication failed");
    let flags = cluster.scram_flags(PASSWORD);
    cluster.refused(0, &flags).says(1, &["is not open to this Kafka user"]);

    cluster.allow_a_replica_all_but_describe_configs();
    cluster.allow_on_topic(&["DescribeConfigs"]);
    let servers = cluster.start_all(2, &flags);
    servers[0].cli(&format!("create f {SPEC}")).ok();
    servers[0].pipe("add f", lines(0..100)).ok();
    assert_eq!(count(&servers[1], "", 0..200).await, 100);
    // Only the topic's settings tell of its retention.
    wait_for_text(&servers[0], "no snapshots are taken");
    let log = servers[0].process.stderr();
    assert!(!log.contains("uthoriz") && !log.contains(PASSWORD), "{log}");
}

#[test]
#[ignore = "needs Apache Kafka"]
fn without_describe_configs_a_replica_works_and_warns_that_its_topic_is_unchecked() {
    let cluster = Cluster::on(&BROKERS, &[]);
    cluster.add_scram_user();
    cluster.allow_a_replica_all_but_describe_configs();
    let server = cluster.start(0, &cluster.scram_flags(PASSWORD));
    server.cli(&format!("create f {SPEC}")).ok();
    wait_for_text(&server, "DescribeConfigs");
    let log = server.process.stderr();
    assert_has(log.lines().find(|line| line.contains("DescribeConfigs")).unwrap(), &["WARN"]);
}

#[test]
#[ignore = "needs Apache Kafka"]
fn an_ingest_works_with_scram_and_the_documented_rights() {
    let events = Events::on(&BROKERS, &[]);
    let cluster = &events.cluster;
    let ingest =
        |password| events.ingest_with(&format!("--until-end {}", cluster.scram_flags(password)));
    let assert_fails = |password, cause| {
        let output = ingest(password).wait();
        assert_eq!(output.status.code(), Some(1), "{output:?}");
        assert_has(&output.stderr.lines().last().unwrap().to_lowercase(), &[cause]);
    };
    events.send(0..10);
    cluster.add_scram_user();
    assert_fails("wrong-secret", "authentication");
    cluster.allow_on_topic(&["Read"]);
    assert_fails(PASSWORD, "group authorization failed");

    cluster.allow(&["Read"], "--group bloomgate-f- --resource-pattern-type prefixed");
    let mut unchecked = ingest(PASSWORD);
    assert_eq!(inserted(&mut unchecked), 10);
    assert_has(&unchecked.stderr(), &["compaction is not checked", "DescribeConfigs"]);

    cluster.allow_on_topic(&["DescribeConfigs"]);
    events.send(10..30);
    let mut checked = ingest(PASSWORD);
    assert_eq!(inserted(&mut checked), 20);
    assert!(!checked.stderr().contains("WARN"), "{}", checked.stderr());
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Apache Kafka"]
async fn a_replica_logs_in_with_oidc_and_outlasts_its_tokens() {
    let cluster = Cluster::on(&BROKERS, &[]);
    let endpoint = TokenEndpoint::start(cluster.kafka(), &cluster.topic);
    cluster.assert_login_fails(&cluster.oidc_flags(&endpoint, "wrong-secret"), "invalid_client");

    cluster.allow_a_replica_all_but_describe_configs();
    let server = cluster.start(0, &cluster.oidc_flags(&endpoint, PASSWORD));
    server.cli(&format!("create f {SPEC}")).ok();
    server.pipe("add f", lines(0..100)).ok();
    // A token's life is a time, so time must pass. The brokers then refuse the first tokens.
    let issued = endpoint.issued.load(Relaxed);
    std::thread::sleep(std::time::Duration::from_secs(TOKEN_SECONDS + 1));
    catch_up(&server);
    server.pipe("add f", lines(100..200)).ok();
    assert_eq!(count(&server, "", 0..400).await, 200);
    assert!(endpoint.issued.load(Relaxed) > issued);
}

#[test]
#[ignore = "needs Apache Kafka"]
fn an_ingest_logs_in_with_oidc() {
    let events = Events::on(&BROKERS, &[]);
    let cluster = &events.cluster;
    let endpoint = TokenEndpoint::start(cluster.kafka(), &cluster.topic);
    cluster.allow_on_topic(&["Read", "DescribeConfigs"]);
    cluster.allow(&["Read"], "--group bloomgate-f- --resource-pattern-type prefixed");
    events.send(0..10);
    let flags = format!("--until-end {}", cluster.oidc_flags(&endpoint, PASSWORD));
    assert_eq!(inserted(&mut events.ingest_with(&flags)), 10);
}
