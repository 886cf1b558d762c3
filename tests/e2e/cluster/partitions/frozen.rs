//! Replicas that keep their sockets open and do not answer, and replicas that are only slow.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bloomgate::client::Client;
use http::request::Parts;
use rustix::process::Signal;
use tokio::net::{TcpListener, TcpStream};
use tonic::{Code, Status};

use super::super::{Cluster, SPEC, client, count, wait_for_peers, wait_to_hear};
use super::SCOPES;
use crate::grpc::{Grpc, refused, text};
use crate::proto::{ClearFilterRequest, GetFilterRequest};
use crate::raw::{Raw, framed};
use crate::support::{Server, run, wait_for, words};

/// Pings alone take 15 s to find a server frozen, so a call that waits for them misses this.
const DEADLINE: Duration = Duration::from_secs(10);

/// The calls of a method that a server has ended, whatever their status.
fn calls(server: &Server, method: &str) -> f64 {
    let (text, series) =
        (server.get("/metrics").1, format!(r#"bloomgate_requests_total{{method="{method}""#));
    let lines = text.lines().filter(|line| line.starts_with(&series));
    lines.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
}

/// A server of partition 0, and two replicas of partition 1.
async fn serve(cluster: &Cluster) -> (Server, [Server; 2]) {
    let [front, one, two] = [0, 1, 1].map(|partition| cluster.start(partition, ""));
    wait_to_hear(&front, &one).await;
    wait_to_hear(&front, &two).await;
    front.cli(&format!("create f {SPEC}")).ok();
    (front, [one, two])
}

/// The replica that gets the forwarded calls now.
async fn in_use<'a>(client: &Client, replicas: &'a mut [Server; 2]) -> &'a mut Server {
    let before = calls(&replicas[1], "InsertMany");
    client.insert("f", SCOPES[1], &[1_u64]).await.unwrap();
    let is_second = calls(&replicas[1], "InsertMany") > before;
    &mut replicas[usize::from(is_second)]
}

#[tokio::test(flavor = "multi_thread")]
async fn forwarded_calls_move_on_from_a_frozen_replica() {
    let cluster = Cluster::new(2);
    let (front, mut replicas) = serve(&cluster).await;
    let client = client(&front).await;
    for method in ["Insert", "Contains", "GetFilter", "ExportFilter", "ClearFilter"] {
        let frozen = in_use(&client, &mut replicas).await;
        frozen.process.freeze();
        let call = async {
            match method {
                "Insert" => client.insert("f", SCOPES[1], &[2_u64]).await.map(drop),
                "Contains" => client.contains("f", SCOPES[1], &[2_u64]).await.map(drop),
                "GetFilter" => client.info("f").await.map(drop),
                "ExportFilter" => client.export("f", Vec::new(), |_, _| ()).await.map(drop),
                _ => client.clear("f").await.map(drop),
            }
        };
        tokio::time::timeout(DEADLINE, call).await.expect(method).expect(method);
        client.insert("f", SCOPES[1], &[3_u64]).await.unwrap();
        frozen.process.signal(Signal::CONT);
        wait_to_hear(&front, frozen).await;
    }
    // A clear that the frozen replica took up on waking would have lost the last key.
    for replica in &replicas {
        wait_for_peers(replica);
        assert_eq!(count(replica, SCOPES[1], 0..9).await, 1);
    }
    assert_eq!(replicas.iter().map(|it| calls(it, "ClearFilter")).sum::<f64>(), 1.0);
}

/// A server of partition 0, for which two scripted peers stand in for partition 1.
struct Scripted {
    front: Server,
    /// The calls that have reached either peer, but for health checks and `GetTopology`.
    calls: Arc<Mutex<Vec<Parts>>>,
    /// How many of those two kinds they have answered.
    checks: Arc<AtomicUsize>,
    /// Real replicas, which only announce the peers' addresses.
    _announcers: Vec<Server>,
}

impl Scripted {
    async fn start(cluster: &Cluster) -> Self {
        std::fs::write(cluster.path("c.toml"), "[filters.f]\ncapacity = 100").unwrap();
        let (front, calls) = (cluster.start(0, "--config c.toml"), Arc::default());
        let (checks, mut announcers) = (Arc::default(), Vec::new());
        for _ in 0..2 {
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let address = listener.local_addr().unwrap().to_string();
            let mut announcer = cluster.start(1, &format!("--advertise {address}"));
            announcer.address = address;
            wait_to_hear(&front, &announcer).await;
            announcers.push(announcer);
            let (calls, checks) = (Arc::clone(&calls), Arc::clone(&checks));
            tokio::spawn(async move {
                while let Ok((socket, _)) = listener.accept().await {
                    tokio::spawn(follow_script(socket, Arc::clone(&calls), Arc::clone(&checks)));
                }
            });
        }
        Self { front, calls, checks, _announcers: announcers }
    }

    fn take_calls(&self) -> Vec<Parts> {
        std::mem::take(&mut self.calls.lock().unwrap())
    }
}

/// Answers health checks and `GetTopology` at once, and cuts a clear off. It never answers a call
/// that has a deadline, and ends any other with `ABORTED` after eight health checks.
async fn follow_script(
    socket: TcpStream,
    calls: Arc<Mutex<Vec<Parts>>>,
    all_checks: Arc<AtomicUsize>,
) {
    let Ok(mut connection) = h2::server::handshake(socket).await else { return };
    let (mut checks, mut held) = (0, Vec::new());
    while let Some(Ok((request, mut respond))) = connection.accept().await {
        let (head, body) = request.into_parts();
        let method = head.uri.path().rsplit('/').next().unwrap().to_owned();
        if method == "Check" || method == "GetTopology" {
            checks += 1;
            all_checks.fetch_add(1, Relaxed);
            let Ok(mut reply) = respond.send_response(Default::default(), false) else { continue };
            let _ = reply.send_data(framed(&()), false);
            let _ = reply.send_trailers(Status::ok("").into_http::<()>().into_parts().0.headers);
        } else {
            let due = (!head.headers.contains_key("grpc-timeout")).then_some(checks + 8);
            calls.lock().unwrap().push(head);
            if method == "ClearFilter" {
                respond.send_reset(h2::Reason::INTERNAL_ERROR);
            }
            held.push((due, respond, body));
        }
        for (_, respond, _) in held.iter_mut().filter(|(due, ..)| *due == Some(checks)) {
            let _ = respond.send_response(Status::aborted("at last").into_http::<()>(), true);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_long_call_to_a_healthy_replica_is_neither_cut_off_nor_sent_to_another() {
    let cluster = Cluster::new(2);
    let peers = Scripted::start(&cluster).await;
    let grpc = Grpc::connect(&peers.front).await;
    // A stall of the whole machine looks like a frozen replica, so one clean round is enough.
    for _ in 0..5 {
        let result = grpc.insert(text(SCOPES[1], &["a"])).await;
        refused(result, Code::Aborted, &["partition 1", "at last"]);
        if peers.take_calls().len() == 1 {
            return;
        }
    }
    panic!("every insert went to both replicas");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_change_that_was_cut_off_is_not_sent_again() {
    let cluster = Cluster::new(2);
    let peers = Scripted::start(&cluster).await;
    let mut admin = Grpc::connect(&peers.front).await.admin();
    let result = admin.clear_filter(ClearFilterRequest { name: "f".into() }).await;
    assert_eq!(peers.take_calls().len(), 1);
    refused(result, Code::Unavailable, &["partition 1", "may have taken effect"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_forwarded_call_carries_its_callers_deadline_and_ends_with_it() {
    let cluster = Cluster::new(2);
    let peers = Scripted::start(&cluster).await;
    // This client does not keep the deadline itself.
    let raw = Raw::connect(&peers.front.address).await;
    for (path, message) in [
        ("bloomgate.v1.FilterService/Insert", framed(&text(SCOPES[1], &["a"]))),
        ("bloomgate.v1.AdminService/GetFilter", framed(&GetFilterRequest { name: "f".into() })),
    ] {
        let mut call = raw.open_with(path, &[("grpc-timeout", "3S")]).await;
        call.send(message);
        refused(call.end().finish().await, Code::DeadlineExceeded, &["deadline"]);
        let sent = &peers.take_calls()[0].headers["grpc-timeout"];
        let micros: u32 = sent.to_str().unwrap().strip_suffix('u').unwrap().parse().unwrap();
        assert!(micros < 3_000_000, "{sent:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_call_with_a_short_deadline_still_has_its_replica_checked() {
    let cluster = Cluster::new(2);
    let peers = Scripted::start(&cluster).await;
    // It ends before a waiting call would begin a check.
    let headers = [("grpc-timeout", "50m")];
    let raw = Raw::connect(&peers.front.address).await;
    let mut call = raw.open_with("bloomgate.v1.FilterService/Contains", &headers).await;
    call.send(framed(&text(SCOPES[1], &["a"])));
    refused(call.end().finish().await, Code::DeadlineExceeded, &["deadline"]);
    wait_for("a health check", || (peers.checks.load(Relaxed) > 0).then_some(()));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_with_one_address_moves_on_to_a_replica_that_it_has_found() {
    let cluster = Cluster::new(1);
    let mut servers = cluster.start_all(2, "");
    servers[0].cli(&format!("create f {SPEC}")).ok();
    let client = Client::builder(&servers[0].address).timeout(DEADLINE).connect().await.unwrap();
    // The second probe shows that the first has been taken in.
    wait_for("probes", || (calls(&servers[1], "GetTopology") > 1.0).then_some(()));
    servers[0].process.freeze();
    let (inserted, info) = tokio::join!(client.insert("f", "", &[1_u64]), client.info("f"));
    assert_eq!((inserted.err(), info.err()), (None, None));
    assert_eq!(client.contains("f", "", &[1_u64]).await.unwrap(), [true]);
}

#[test]
fn the_client_moves_on_from_a_frozen_replica() {
    let (cluster, site) = (Cluster::new(1), crate::tls::Site::new());
    let folder = site.path().display();
    let server_tls = format!("--tls-cert {folder}/server.pem --tls-key {folder}/server.key");
    let client_tls = format!("--ca-cert {folder}/ours.pem --server-name localhost");
    for (server_flags, client_flags) in [("", ""), (&*server_tls, &*client_tls)] {
        let mut servers = cluster.start_all(2, server_flags);
        let both = format!("{},{}", servers[0].address, servers[1].address);
        servers[0].process.freeze();
        let cli = |line: &str| {
            let line = format!("{line} {client_flags} --server {both} --timeout {DEADLINE:?}");
            run(servers[1].command(&words(&line)).env_remove("BLOOMGATE_NO_ROUTING"), b"").ok()
        };
        cli(&format!("create f {SPEC}"));
        cli("clear f");
        cli("add f a");
        cli("info f");
        assert_eq!(cli("check f a"), "a\tmaybe\n");

        servers[0].process.signal(Signal::CONT);
        let check = || servers[0].cli(&format!("check f a {client_flags}")).stdout;
        wait_for("the replica to catch up", || (check() == "a\tmaybe\n").then_some(()));
        assert_eq!(calls(&servers[0], "ClearFilter"), 0.0);
    }
}
