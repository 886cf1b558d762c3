//! `bloomgate ingest`.

use std::process::Command;

use rdkafka::types::{RDKafkaApiKey, RDKafkaRespErr};
use rustix::process::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::rebuild::found;
use crate::support::{
    Output, Process, Server, assert_has, http_get, is_alone, run, wait_for, words,
};
use crate::topic::{QUICK, Topic};

const GROUP: &str = "g";
const CREATE: &str = "create f --capacity 100K --fpr 1e-9 --seed 1";
const READ_VIEWS: &str = "f --topic views --item-column id";
const STUCK: &str = "the ingest cannot insert, and will try again";

/// A server with the filter `f`, and a topic.
struct Site {
    server: Server,
    topic: Topic,
    folder: TempDir,
}

impl Site {
    fn new(partitions: i32) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let server = Server::start(&["--data-dir", folder.path().join("data").to_str().unwrap()]);
        server.cli(CREATE).ok();
        let site = Self { server, topic: Topic::new(partitions), folder };
        site.set_properties("");
        site
    }

    fn set_properties(&self, more: &str) {
        std::fs::write(self.folder.path().join("kafka"), format!("{QUICK}{more}")).unwrap();
    }

    fn restart_server(&mut self) {
        let (data, address) = (self.folder.path().join("data"), &self.server.address);
        self.server = Server::start(&["--data-dir", data.to_str().unwrap(), "--listen", address]);
    }

    fn command(&self, line: &str) -> Command {
        let mut command = self.server.command(&words(&format!("ingest --json {line}")));
        command.args(["--kafka-brokers", &self.topic.brokers()]);
        command.env("BLOOMGATE_KAFKA_PROPERTIES", self.folder.path().join("kafka"));
        command
    }

    /// In [`GROUP`], unless the flags name another.
    fn start(&self, flags: &str) -> Process {
        let group = if flags.contains("--group") { "" } else { &format!("--group {GROUP}") };
        Process::spawn(&mut self.command(&format!("{READ_VIEWS} {group} {flags}")))
    }

    fn catch_up(&self, flags: &str) -> Output {
        self.start(&format!("--until-end {flags}")).wait()
    }

    fn wait_for_keys(&self, count: u64) {
        wait_for("keys", || (found(&self.server, "f", 0..count) == count as usize).then_some(()));
    }
}

#[track_caller]
fn summary(output: &Output) -> Value {
    assert!(output.status.success(), "{output:?}");
    output.stdout.parse().unwrap()
}

#[track_caller]
fn assert_fails(output: &Output, parts: &[&str]) {
    assert_eq!(output.status.code(), Some(1), "{output:?}");
    assert_has(output.stderr.lines().last().unwrap(), parts);
}

fn admin(ingest: &mut Process) -> String {
    ingest.wait_for_log("the ingest starts")["admin_address"].as_str().unwrap().into()
}

fn metric(admin: &str, name: &str) -> f64 {
    let series = format!("bloomgate_ingest_{name}{{filter=\"f\"}} ");
    let (_, text) = http_get(admin, "/metrics");
    text.lines().find_map(|line| line.strip_prefix(&series)?.parse().ok()).unwrap()
}

fn wait_for_metric(admin: &str, name: &str, value: f64) {
    wait_for(name, || (metric(admin, name) == value).then_some(()));
}

#[test]
fn events_are_found_and_a_signal_commits_them() {
    let site = Site::new(3);
    site.topic.views(0..500);
    let mut ingest = site.start("--admin-listen 127.0.0.1:0");
    let admin = admin(&mut ingest);
    wait_for_metric(&admin, "events_total", 500.0);
    site.topic.views(500..1_000);
    wait_for_metric(&admin, "events_total", 1_000.0);
    assert_eq!((metric(&admin, "stopped"), http_get(&admin, "/healthz").0), (0.0, 200));
    wait_for_metric(&admin, "lag_events", 0.0);

    ingest.signal(Signal::TERM);
    let counts = json!({
        "name": "f", "read": 1000, "inserted": 1000, "expired": 0, "unreadable": 0,
        "skipped_removed": 0, "revived": 0, "passed_over": 0,
    });
    assert_eq!(summary(&ingest.wait()), counts);
    assert_eq!(
        (site.topic.committed(GROUP), found(&site.server, "f", 0..2_000)),
        (Some(1_000), 1_000)
    );
}

#[test]
fn the_default_group_is_one_deployments_own_and_outlasts_its_restart() {
    let mut site = Site::new(2);
    site.topic.views(0..100);
    let read = |site: &Site| {
        let output = run(&mut site.command(&format!("{READ_VIEWS} --until-end")), b"");
        summary(&output)["read"].clone()
    };
    assert_eq!(read(&site), 100);
    site.server.stop(Signal::KILL);
    site.restart_server();
    site.topic.views(100..110);
    assert_eq!(read(&site), 10);

    site.server = Server::start(&["--in-memory"]);
    site.server.cli(CREATE).ok();
    assert_eq!((read(&site), found(&site.server, "f", 0..110)), (110.into(), 110));
}

#[test]
fn events_keep_their_scopes_and_times() {
    let site = Site::new(1);
    site.server.cli("drop f").ok();
    site.server.cli(&format!("{CREATE} --retention 2d")).ok();
    let yesterday = jiff::Timestamp::now().as_second() - 86_400;
    site.topic.send(&[
        Some(&format!(
            "\u{feff}{{\n  \"id\": 1,\n  \"user\": \"ann\",\n  \"t\": {yesterday}\n}}\n"
        )),
        Some(r#"{"id": 2, "user": "ann", "t": "2999-01-01T00:00:00Z"}"#),
        Some(r#"{"id": 3, "user": "ann", "t": "2020-01-01T00:00:00Z"}"#),
    ]);
    let mut ingest = site.start("--scope-column user --time-column t --admin-listen 127.0.0.1:0");
    let admin = admin(&mut ingest);
    wait_for_metric(&admin, "events_total", 2.0);
    assert!((86_400.0..90_000.0).contains(&metric(&admin, "newest_event_age_seconds")));
    assert_eq!(site.server.cli("check f --scope ann 1 3").ok(), "1\tmaybe\n3\tabsent\n");
    ingest.signal(Signal::INT);
    let counts = json!({
        "name": "f", "read": 3, "inserted": 1, "expired": 1, "unreadable": 1,
        "skipped_removed": 0, "revived": 0, "passed_over": 0,
    });
    assert_eq!(summary(&ingest.wait()), counts);
}

#[test]
fn killed_twice_with_unacknowledged_events_it_loses_none() {
    let mut site = Site::new(2);
    for sent in [0, 2_000] {
        let mut ingest = site.start("--timeout 1s");
        site.topic.views(sent..sent + 1_000);
        site.topic.wait_for_commit(GROUP, sent as i64 + 1_000);
        site.server.stop(Signal::KILL);
        site.topic.views(sent + 1_000..sent + 2_000);
        ingest.wait_for_log(STUCK);
        ingest.signal(Signal::KILL);
        ingest.wait();
        assert_eq!(site.topic.committed(GROUP), Some(sent as i64 + 1_000));
        site.restart_server();
    }
    assert_eq!(summary(&site.catch_up(""))["inserted"], 1_000);
    assert_eq!(found(&site.server, "f", 0..4_000), 4_000);
}

#[test]
fn it_outlasts_a_server_that_is_away_for_longer_than_the_poll_interval() {
    let mut site = Site::new(2);
    site.set_properties("max.poll.interval.ms=3000");
    let mut ingest = site.start("--admin-listen 127.0.0.1:0");
    let admin = admin(&mut ingest);
    site.topic.views(0..100);
    site.topic.wait_for_commit(GROUP, 100);
    site.server.stop(Signal::KILL);
    site.topic.views(100..200);
    ingest.wait_for_log(STUCK);
    site.topic.views(200..300);
    wait_for_metric(&admin, "lag_events", 200.0);
    // By then its pauses alone have added up to more than six seconds.
    wait_for("retries", || (ingest.stderr().matches(STUCK).count() > 6).then_some(()));
    assert_eq!(site.topic.committed(GROUP), Some(100));

    site.restart_server();
    site.topic.wait_for_commit(GROUP, 300);
    assert_eq!(found(&site.server, "f", 0..300), 300);
    assert_has(&ingest.stderr(), &["max.poll.interval.ms"]);
}

#[test]
fn a_stop_while_the_server_is_away_commits_nothing_new() {
    let mut site = Site::new(1);
    let mut ingest = site.start("");
    site.topic.wait_for_commit(GROUP, 0);
    site.server.stop(Signal::KILL);
    site.topic.views(0..100);
    ingest.wait_for_log(STUCK);
    ingest.signal(Signal::TERM);
    assert_eq!(summary(&ingest.wait())["inserted"], 0);
    assert_eq!(site.topic.committed(GROUP), Some(0));
}

#[test]
fn members_that_come_and_go_lose_nothing() {
    for strategy in ["range", "cooperative-sticky"] {
        let site = Site::new(4);
        site.set_properties(&format!("partition.assignment.strategy={strategy}"));
        let mut first = site.start("");
        first.wait_for_log("the ingest has its partitions");
        let (mut second, mut sent) = (site.start("--admin-listen 127.0.0.1:0"), 0);
        let admin = admin(&mut second);
        wait_for("the second member to insert", || {
            site.topic.views(sent..sent + 4);
            sent += 4;
            (metric(&admin, "events_total") > 0.0).then_some(())
        });
        first.signal(Signal::KILL);
        site.topic.views(sent..sent + 1_000);
        site.wait_for_keys(sent + 1_000);
    }
}

#[test]
fn it_outlasts_a_broker_that_is_away_and_stops_without_one() {
    if !is_alone("ingest::it_outlasts_a_broker_that_is_away_and_stops_without_one") {
        return;
    }
    let mut site = Site::new(1);
    // Child processes inherit the mock's connections, so one that it closes may only fall silent.
    site.set_properties("socket.timeout.ms=2000");
    let mut ingest = site.start("");
    site.topic.views(0..100);
    site.wait_for_keys(100);
    let problems = |ingest: &Process| ingest.stderr().matches("Kafka reports a problem").count();
    let before = problems(&ingest);
    site.topic.cluster.broker_down(1).unwrap();
    wait_for("the ingest to notice", || (problems(&ingest) > before).then_some(()));
    site.topic.broker_up();
    site.topic.views(100..200);
    site.wait_for_keys(200);
    site.topic.cluster.broker_down(1).unwrap();
    ingest.signal(Signal::TERM);
    summary(&ingest.wait());
}

#[test]
fn scattered_bad_events_are_counted_and_sampled_without_their_contents() {
    let site = Site::new(1);
    for key in 0..30 {
        let good = format!(r#"{{"id":{key}}}"#);
        site.topic.send(&[Some("hunter2"), None, Some(r#"{"id":["hunter2"]}"#), Some(&good)]);
    }
    let output = site.catch_up("--max-unreadable 2");
    let counts = json!({
        "name": "f", "read": 90, "inserted": 30, "expired": 0, "unreadable": 60,
        "skipped_removed": 0, "revived": 0, "passed_over": 0,
    });
    assert_eq!(summary(&output), counts);
    assert!((20..30).contains(&output.stderr.matches("an event is unreadable").count()));
    assert!(output.stderr.contains("is a list") && !output.stderr.contains("hunter2"));
    assert_eq!((site.topic.committed(GROUP), found(&site.server, "f", 0..30)), (Some(120), 30));
}

#[test]
fn a_run_of_bad_events_stops_it_at_the_start_of_the_run() {
    let (site, renamed) = (Site::new(1), Some(r#"{"item":1}"#));
    site.topic.views(0..5);
    site.topic.send(&[renamed; 6]);
    assert_eq!(summary(&site.catch_up(""))["unreadable"], 6);
    assert_eq!(site.topic.committed(GROUP), Some(5));

    // The restart does not make two short runs of it.
    site.topic.send(&[renamed; 5]);
    site.topic.views(5..10);
    let mut ingest = site.start("--admin-listen 127.0.0.1:0");
    let admin = admin(&mut ingest);
    ingest.wait_for_log("the ingest has stopped");
    assert_eq!(["stopped", "unreadable_events_total"].map(|it| metric(&admin, it)), [1.0, 11.0]);
    assert_eq!(["/healthz", "/readyz"].map(|path| http_get(&admin, path).0), [200, 503]);
    ingest.signal(Signal::TERM);
    assert_fails(&ingest.wait(), &["from offset 5", "no field \"id\"", "--max-unreadable"]);
    assert_fails(&site.start("").wait(), &["more than 10 unreadable events"]);
    assert_eq!((site.topic.committed(GROUP), found(&site.server, "f", 0..10)), (Some(5), 5));

    summary(&site.catch_up("--max-unreadable 11"));
    assert_eq!((site.topic.committed(GROUP), found(&site.server, "f", 0..10)), (Some(21), 10));
}

#[test]
fn an_unreadable_event_that_retention_removes_is_no_gap() {
    let site = Site::new(1);
    site.topic.views(0..5);
    // The mock keeps 5 MiB of each partition, so the blank messages below push out just this one.
    site.topic.send(&[Some(&*"x".repeat(900_000))]);
    assert_eq!(summary(&site.catch_up(""))["unreadable"], 1);
    site.topic.send(&[Some(&*" ".repeat(900_000)); 5]);
    site.topic.views(5..10);

    let output = site.catch_up("");
    assert_eq!((&summary(&output)["read"], found(&site.server, "f", 0..10)), (&5.into(), 10));
    assert_has(&output.stderr, &["retention has removed unreadable events"]);
}

#[test]
fn an_ingest_that_finds_nothing_readable_fails_until_it_is_mended() {
    let site = Site::new(2);
    site.topic.views(0..6);
    for _ in 0..2 {
        let output = site.catch_up("--scope-column user");
        assert_fails(&output, &["no event was readable"]);
        assert_eq!(output.stdout.parse::<Value>().unwrap()["unreadable"], 6);
    }
    site.topic.send(&[Some("junk")]);
    assert_eq!(summary(&site.catch_up(""))["inserted"], 6);
    // The last event is read again, but it was already skipped beside readable ones.
    assert_eq!(summary(&site.catch_up(""))["unreadable"], 1);
}

#[test]
fn a_trimmed_log_is_a_gap_for_a_group_that_was_before_it() {
    let site = Site::new(1);
    assert_eq!(summary(&site.catch_up(""))["read"], 0);
    site.topic.views(0..10);
    site.topic.trim();
    site.topic.views(10..20);
    assert_fails(&site.start("").wait(), &["a gap", "offset 0 of partition 0", "--accept-gaps"]);
    assert_eq!((site.topic.committed(GROUP), found(&site.server, "f", 0..20)), (Some(0), 0));

    let accepted = site.catch_up("--accept-gaps");
    assert_eq!(summary(&accepted)["inserted"], 10);
    assert_has(&accepted.stderr, &["passes over a gap"]);
    assert_eq!(summary(&site.catch_up("--group new"))["inserted"], 10);
}

#[test]
fn a_log_that_is_trimmed_under_a_running_ingest_is_a_gap() {
    let site = Site::new(1);
    let mut ingest = site.start("");
    site.topic.views(0..10);
    site.topic.wait_for_commit(GROUP, 10);
    ingest.freeze();
    // A fetch that is under way may bring the first of these.
    site.topic.trim();
    site.topic.views(10..20);
    site.topic.trim();
    ingest.signal(Signal::CONT);
    assert_fails(&ingest.wait(), &["a gap", "--accept-gaps"]);
}

#[test]
fn another_event_in_the_place_of_the_last_one_read_is_a_gap() {
    let site = Site::new(1);
    site.topic.views(0..20);
    site.topic.commit(GROUP, 10, "bloomgate offset=10 skipped_to=10 excused_to=10 last_event=9:1");
    assert_fails(&site.catch_up(""), &["reusing its offsets", "--accept-gaps"]);
    assert_eq!(summary(&site.catch_up("--accept-gaps"))["inserted"], 20);
    site.topic.views(20..25);
    assert_eq!(summary(&site.catch_up(""))["inserted"], 5);
}

#[test]
fn a_missing_filter_is_a_failure_and_skips_nothing() {
    let site = Site::new(1);
    run(&mut site.command("g --topic views --item-column id"), b"").says(1, &["no filter named"]);
    let mut ingest = site.start("--admin-listen 127.0.0.1:0");
    site.topic.wait_for_commit(GROUP, 0);
    site.server.cli("drop f").ok();
    site.topic.views(0..10);
    assert_fails(&ingest.wait(), &["no filter named \"f\""]);
    assert_eq!(site.topic.committed(GROUP), Some(0));
}

#[test]
fn a_token_that_cannot_write_is_refused_at_the_start() {
    let (mut site, token) = (Site::new(1), "a-token-that-only-reads");
    let auth = site.folder.path().join("auth");
    std::fs::write(&auth, format!("read {token}\n")).unwrap();
    site.server = Server::start(&["--in-memory", "--auth-file", auth.to_str().unwrap()]);
    let mut command = site.command("f --topic views --item-column id");
    run(&mut command, b"").says(1, &["token"]);
    run(command.env("BLOOMGATE_TOKEN", token), b"").says(1, &["write"]);
}

#[test]
fn a_topic_that_is_missing_or_forbidden_is_a_failure() {
    let site = Site::new(1);
    let missing = run(&mut site.command("f --topic veiws --item-column id --group other"), b"");
    assert_fails(&missing, &["veiws", "no such topic"]);
    // At the end of a partition, librdkafka reports that in place of any error.
    site.topic.views(0..1);
    let denial = RDKafkaRespErr::RD_KAFKA_RESP_ERR_TOPIC_AUTHORIZATION_FAILED;
    site.topic.cluster.request_errors(RDKafkaApiKey::Fetch, &[denial]);
    assert_fails(&site.start("").wait(), &["views", "authorization failed"]);
}

#[test]
fn a_topic_whose_settings_cannot_be_read_is_warned_of() {
    // The mock describes no settings.
    let output = Site::new(1).catch_up("");
    summary(&output);
    assert_has(&output.stderr, &["compaction is not checked"]);
}

#[test]
fn a_commit_that_fails_is_sent_again_unless_it_is_forbidden() {
    use RDKafkaRespErr::*;
    let site = Site::new(1);
    let mut ingest = site.start("");
    ingest.wait_for_log("the ingest has its partitions");
    let refuse = |error| site.topic.cluster.request_errors(RDKafkaApiKey::OffsetCommit, &[error]);
    refuse(RD_KAFKA_RESP_ERR_INVALID_COMMIT_OFFSET_SIZE);
    site.topic.views(0..1);
    ingest.wait_for_log("a commit failed");
    site.topic.wait_for_commit(GROUP, 1);
    refuse(RD_KAFKA_RESP_ERR_GROUP_AUTHORIZATION_FAILED);
    site.topic.views(1..2);
    assert_fails(&ingest.wait(), &[GROUP, "authorization failed"]);
}

#[test]
fn mistakes_in_the_options_are_named() {
    let site = Site::new(1);
    for (line, problem) in [
        ("f --topic views", "--item-column"),
        ("f --topic ^v.* --item-column id", "--topic"),
        ("f --topic views --item-column id --time-zone UTC", "--time-column"),
        ("f --topic views --item-column id --max-unreadable many", "--max-unreadable"),
    ] {
        run(&mut site.command(line), b"").says(2, &[problem]);
    }
    site.set_properties("enable.auto.commit=true");
    site.start("").wait().says(1, &["kafka:4:", "is set by bloomgate"]);
}
