//! Filters that a config file declares, and their scheduled rebuilds.

use std::ops::Range;
use std::path::PathBuf;

use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::rebuild::{found, lines, status};
use crate::support::{Server, assert_has, wait_for};

const SPEC: &str = "capacity = 10_000\nfpr = 1e-9\nseed = 1\n";

/// A folder with a config file, a data folder and sources.
pub(crate) struct Site(TempDir);

impl Site {
    pub(crate) fn new(filters: &str) -> Self {
        let site = Self(tempfile::tempdir().unwrap());
        site.declare(filters);
        site
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Replaces a file at one moment, as a running schedule may be reading it.
    pub(crate) fn write(&self, name: &str, contents: &str) {
        std::fs::write(self.path("draft"), contents).unwrap();
        std::fs::rename(self.path("draft"), self.path(name)).unwrap();
    }

    fn declare(&self, filters: &str) {
        self.write("c.toml", &format!("server.data_dir = 'data'\n{filters}"));
    }

    fn archive(&self, keys: Range<u64>) {
        self.write("keys.txt", &lines(keys));
    }

    pub(crate) fn serve(&self) -> Server {
        Server::start(&["--config", self.path("c.toml").to_str().unwrap()])
    }

    /// Returns once the server has applied the new file, or refused it.
    pub(crate) fn reload(&self, server: &mut Server, filters: &str) {
        let answers = |server: &Server| server.process.stderr().matches("reloaded").count();
        let before = answers(server);
        self.declare(filters);
        server.process.signal(Signal::HUP);
        wait_for("the reload", || (answers(server) > before).then_some(()));
    }
}

fn sourced(rebuild: &str) -> String {
    format!(
        "[filters.f]\n{SPEC}source.path = 'keys.txt'\n[filters.f.rebuild]\nsource_lag = '1h'\n{rebuild}\n"
    )
}

/// A run shows as the last success a moment before it is over.
pub(crate) fn wait_for_rows(server: &Server, rows: u64) -> Value {
    let is_over = |it: &Value| it["running"]["began"] != it["last_success"]["began"];
    wait_for("a rebuild", || {
        Some(status(server, "f")).filter(|it| it["last_success"]["rows"] == rows && is_over(it))
    })
}

pub(crate) fn wait_for_failures(server: &Server, failures: u64) -> Value {
    wait_for("failures", || {
        Some(status(server, "f")).filter(|it| it["failures"].as_u64() >= Some(failures))
    })
}

fn next_run(server: &Server) -> Value {
    wait_for("the next run", || {
        Some(status(server, "f")["next_run"].take()).filter(|it| !it.is_null())
    })
}

#[test]
fn a_filter_is_unavailable_until_its_first_build_and_holds_up_no_other() {
    let site = Site::new(&format!("[filters.plain]\n{SPEC}{}", sourced("")));
    let mut server = site.serve();
    assert_eq!((server.get("/readyz").0, found(&server, "plain", 0..10)), (200, 0));
    let failure = wait_for_failures(&server, 2)["last_failure"].take();
    assert_has(failure["reason"].as_str().unwrap(), &["keys.txt"]);
    assert_has(&server.cli("info f").ok(), &["unavailable", "first build", "rebuild failed"]);
    assert_eq!(server.metric("bloomgate_filter_available{filter=\"f\"}"), Some(0.0));
    assert_eq!(server.metric("bloomgate_filter_rebuild_failing{filter=\"f\"}"), Some(1.0));

    // Neither an application's own create nor a restart makes it answer.
    server.cli("create f --capacity 10000 --fpr 1e-9").ok();
    server.cli("add f 5000").ok();
    server.stop(Signal::TERM);
    let server = site.serve();
    server.cli("check f 1").says(1, &["is unavailable", "first build"]);

    site.archive(0..100);
    wait_for_rows(&server, 100);
    assert_eq!((found(&server, "f", 0..200), found(&server, "f", 5_000..5_001)), (100, 1));
    assert!(
        server.metric("bloomgate_filter_last_rebuild_timestamp_seconds{filter=\"f\"}") > Some(1e9)
    );
    assert_eq!(server.metric("bloomgate_filter_rebuild_failing{filter=\"f\"}"), Some(0.0));
}

#[test]
fn runs_follow_the_source_and_a_failed_one_keeps_the_old_bits() {
    for schedule in ["every = '1s'", "cron = '* * * * * *'\ntime_zone = 'Asia/Kathmandu'"] {
        let site = Site::new(&sourced(schedule));
        site.archive(0..1_000);
        let server = site.serve();
        wait_for_rows(&server, 1_000);
        server.cli("add f 5000").ok();
        server.cli("snapshot").ok();
        site.archive(100..1_200);
        wait_for_rows(&server, 1_100);
        assert_eq!((found(&server, "f", 0..100), found(&server, "f", 100..6_000)), (0, 1_101));

        site.archive(0..0);
        // A run also fails if its file is replaced between the listing and the reading.
        wait_for("the empty source to be refused", || {
            let reason = status(&server, "f")["last_failure"]["reason"].take();
            reason.as_str()?.contains("the source is empty").then_some(())
        });
        assert_eq!(found(&server, "f", 0..6_000), 1_101);
    }
}

#[test]
fn a_restart_runs_what_was_missed_once_and_nothing_else() {
    let site = Site::new(&sourced("every = '1h'"));
    site.archive(0..1_000);
    let mut server = site.serve();
    let first = wait_for_rows(&server, 1_000)["last_success"].take();
    server.stop(Signal::KILL);

    site.archive(0..1_100);
    let mut server = site.serve();
    let time = |value: &Value| value.as_str().unwrap().parse::<jiff::Timestamp>().unwrap();
    let began = time(&first["began"]);
    assert_eq!(time(&next_run(&server)).duration_since(began).as_secs(), 3_600);
    assert_eq!(status(&server, "f")["last_success"], first);
    server.stop(Signal::KILL);

    // One turn a year: the first whole second after that run, which passes while the server is down.
    let ended =
        began + jiff::SignedDuration::from_secs_f64(first["duration_seconds"].as_f64().unwrap());
    let turn = ended + jiff::SignedDuration::from_secs(2);
    site.declare(&sourced(&format!("cron = '{}'", turn.strftime("%-S %-M %-H %-d %-m *"))));
    wait_for("the turn to pass", || (jiff::Timestamp::now() > turn).then_some(()));
    let mut server = site.serve();
    wait_for_rows(&server, 1_100);
    assert!(time(&next_run(&server)).duration_since(turn).as_hours() > 24 * 300);
    assert_eq!(server.stop(Signal::KILL).stderr.matches("a rebuild has begun").count(), 1);
}

#[test]
fn a_reload_applies_what_it_can_and_never_drops_or_empties_a_filter() {
    let plain = format!("[filters.f]\n{SPEC}");
    let site = Site::new(&plain);
    let mut server = site.serve();
    server.pipe("add f", lines(0..100)).ok();
    let written = server.metric("bloomgate_log_written_bytes_total");
    let gauges = |server: &Server| {
        ["reload_failed", "unapplied_filters"]
            .map(|name| server.metric(&format!("bloomgate_config_{name}")).unwrap())
    };
    let unchanging = [
        (plain.clone(), [0.0, 0.0]),
        (String::new(), [0.0, 0.0]),
        (plain.replace("10_000", "20_000"), [0.0, 1.0]),
        (format!("[filters.g]\n{SPEC}[filters.f]\ncapacty = 1"), [1.0, 1.0]),
        (plain.clone(), [0.0, 0.0]),
    ];
    for (filters, expected) in unchanging {
        site.reload(&mut server, &filters);
        wait_for("the gauges", || (gauges(&server) == expected).then_some(()));
        assert_eq!(server.metric("bloomgate_log_written_bytes_total"), written);
        assert_eq!(found(&server, "f", 0..200), 100);
    }
    assert_has(&server.process.stderr(), &["its capacity is 10000, not 20000", "c.toml:7: "]);

    // With a source, the new capacity comes with a rebuild, at once.
    site.archive(100..200);
    let yearly = sourced("cron = '0 0 1 1 *'");
    site.reload(&mut server, &format!("[filters.g]\n{SPEC}{yearly}"));
    wait_for_rows(&server, 100);
    site.archive(100..201);
    site.reload(&mut server, &yearly.replace("10_000", "20_000"));
    wait_for_rows(&server, 101);
    assert_eq!(server.cli("info f --json").json()["spec"]["capacity"], 20_000);
    assert_eq!((found(&server, "f", 0..300), found(&server, "g", 0..300)), (201, 0));

    next_run(&server);
    site.reload(&mut server, "");
    assert!(status(&server, "f")["next_run"].is_null());
}

#[test]
fn a_run_whose_source_hangs_overlaps_no_other_and_yields_to_a_cancel_a_reload_and_a_stop() {
    let site = Site::new(&sourced("every = '1s'"));
    let (fifo, mode) = (rustix::fs::FileType::Fifo, rustix::fs::Mode::RWXU);
    rustix::fs::mknodat(rustix::fs::CWD, site.path("keys.txt"), fifo, mode, 0).unwrap();
    let mut server = site.serve();
    let running = |server: &Server, seconds: f64| {
        let has_run = |it: &Value| it["running"]["duration_seconds"].as_f64() > Some(seconds);
        wait_for("a run", || Some(status(server, "f")).filter(has_run))
    };
    assert_eq!(running(&server, 2.1)["failures"], 0);
    server.cli("rebuild f --cancel").ok();
    assert_eq!(running(&server, 0.0)["last_failure"]["reason"], "it was cancelled");
    site.reload(&mut server, &sourced("every = '2s'"));
    assert_eq!(running(&server, 0.0)["failures"], 2);
    assert!(server.stop(Signal::TERM).status.success());
}

#[test]
fn callers_are_not_shown_what_a_source_holds() {
    let site =
        Site::new(&sourced("").replace("source.path", "source.item_column = 'id'\nsource.path"));
    site.write("keys.txt", "name,password\nann,hunter2\n");
    let server = site.serve();
    let status = wait_for_failures(&server, 1).to_string();
    assert!(status.contains("keys.txt") && !status.contains("password"), "{status}");
}

#[test]
fn a_reload_builds_a_filter_that_has_another_source_or_was_dropped() {
    let site = Site::new(&sourced(""));
    let mut server = site.serve();
    wait_for_failures(&server, 1);
    site.reload(&mut server, &format!("[filters.f]\n{SPEC}"));
    assert_eq!(server.metric("bloomgate_config_unapplied_filters"), Some(1.0));
    assert_has(&server.process.stderr(), &["waits for a first build, but has no source"]);

    site.archive(0..100);
    site.reload(&mut server, &sourced(""));
    wait_for_rows(&server, 100);
    site.write("more.txt", &lines(0..150));
    let moved = sourced("").replace("keys.txt", "more.txt");
    site.reload(&mut server, &moved);
    wait_for_rows(&server, 150);

    server.cli("drop f").ok();
    site.reload(&mut server, &moved);
    wait_for_rows(&server, 150);
    assert_eq!(found(&server, "f", 0..200), 150);

    // An application's own create must not leave it empty and answering.
    server.cli("drop f").ok();
    server.cli("create f --capacity 10000 --fpr 1e-9 --seed 1").ok();
    assert!(!server.cli("check f 1").stdout.contains("absent"));
    wait_for_rows(&server, 150);
}

#[test]
fn a_restart_builds_from_a_changed_source_and_leaves_a_rebuild_by_hand() {
    let site = Site::new(&sourced("cron = '0 0 1 1 *'"));
    site.archive(0..100);
    let mut server = site.serve();
    wait_for_rows(&server, 100);
    server.redirect("rebuild f -", lines(0..120)).ok();
    server.stop(Signal::KILL);
    let mut server = site.serve();
    wait_for("the yearly turn", || {
        next_run(&server).as_str()?.contains("-01-01T00:00").then_some(())
    });
    assert!(!server.stop(Signal::KILL).stderr.contains("a rebuild has begun"));

    site.write("more.txt", &lines(100..150));
    site.declare(&sourced("").replace("'keys.txt'", "['keys.txt', 'more.txt']"));
    let server = site.serve();
    wait_for_rows(&server, 150);
    assert_eq!(found(&server, "f", 0..200), 150);
}

#[test]
fn a_run_keeps_what_the_file_leaves_out_and_all_of_a_filter_with_another_seed() {
    let site = Site::new("");
    let mut server = site.serve();
    let create = "create f --capacity 10000 --fpr 1e-9 --seed 1 --retention 24h --rotate-every 1h --shards 3";
    server.cli(create).ok();
    let declared = sourced("").replace("seed = 1", "seed = 1\nretention = '24h'");
    let reseeded =
        declared.replace("seed = 1", "seed = 2").replace("1e-9", "0.1").replace("keys", "./keys");
    for (filters, rows) in [(declared, 100), (reseeded, 101)] {
        site.archive(0..rows);
        site.reload(&mut server, &filters);
        wait_for_rows(&server, rows);
        server.cli(create).ok();
        assert_eq!(server.cli("info f --json").json()["spec"]["shards"], 3);
    }
}

#[test]
fn a_source_that_has_stalled_is_warned_of_and_refused_past_its_age() {
    let dated = |more| {
        sourced(more)
            .replace("source.path", "source.item_column = 1\nsource.time_column = 2\nsource.path")
    };
    let archive = |hours_ago: i64| {
        let time = jiff::Timestamp::now().as_second() - 3_600 * hours_ago;
        (0..100).map(|key| format!("{key},{}\n", time - 3_600 * key)).collect::<String>()
    };
    let site = Site::new(&format!("[filters.f]\n{SPEC}"));
    let mut server = site.serve();
    server.cli("add f 5000").ok();
    site.write("keys.txt", &archive(3));
    site.reload(&mut server, &dated("max_source_age = '2h'"));
    let failure = wait_for_failures(&server, 1)["last_failure"].take();
    assert_has(failure["reason"].as_str().unwrap(), &["newest row is", "max_source_age is 2h"]);
    assert_eq!(found(&server, "f", 0..6_000), 1);

    site.write("keys.txt", "");
    site.reload(&mut server, &dated("max_source_age = '2h'\nforce = true"));
    wait_for("the empty source to be refused", || {
        status(&server, "f")["last_failure"]["reason"].as_str()?.contains("is empty").then_some(())
    });

    site.write("keys.txt", &archive(3));
    site.reload(&mut server, &dated("max_source_age = '4h'"));
    wait_for_rows(&server, 100);
    server
        .process
        .wait_for_log("the source trails by more than its source_lag, so inserts may be lost");
    site.reload(&mut server, &sourced("max_source_age = '4h'"));
    assert_has(&server.process.stderr(), &["max_source_age needs a time_column"]);
}
