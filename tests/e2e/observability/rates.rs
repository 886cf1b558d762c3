//! The three false-positive rates, and reports of false "absent"s.

use rustix::process::Signal;
use serde_json::{Value, json};
use tonic::{Code, Status};

use crate::grpc::{Grpc, ids, refused, serve, spec};
use crate::proto::{FilterSpec, ReportOutcomesRequest};
use crate::support::{Server, assert_has, wait_for};

async fn report(grpc: &Grpc, filter: &str, counts: [u32; 3]) -> Result<(), Status> {
    let ([true_absents, false_maybes, false_absents], filter) = (counts, filter.into());
    let request = ReportOutcomesRequest { filter, true_absents, false_maybes, false_absents };
    grpc.filters().report_outcomes(request).await.map(drop)
}

fn metric(server: &Server, name: &str) -> Option<f64> {
    server.metric(&format!("bloomgate_filter_{name}{{filter=\"f\"}}"))
}

#[tokio::test(flavor = "multi_thread")]
async fn the_three_rates_of_an_overfilled_filter_agree_wherever_they_are_shown() {
    let fixed = FilterSpec { capacity: 10_000, no_grow: true, seed: Some(1), ..Default::default() };
    let (server, grpc) = serve(fixed).await;
    grpc.insert(ids(0..30_000)).await.unwrap();
    let answers = grpc.contains(ids(100_000..150_000)).await.unwrap();
    let wrong = answers.iter().filter(|&&maybe| maybe).count() as u32;
    report(&grpc, "f", [50_000 - wrong, wrong, 0]).await.unwrap();
    let truth = f64::from(wrong) / 50_000.0;
    let is_near = |rate: f64| (rate / truth - 1.0).abs() < 0.1;
    assert!(truth > 0.2, "{truth}");

    // Samples from before the insert have to leave the figure first.
    let sampled = || metric(&server, "sampled_false_positive_ratio").filter(|&rate| is_near(rate));
    wait_for("the sampled rate to rise", sampled);
    assert!(metric(&server, "sampled_false_positive_lower_bound_ratio") > Some(0.01));
    assert!(is_near(metric(&server, "estimated_false_positive_ratio").unwrap()));
    assert_eq!(metric(&server, "reported_false_positive_ratio"), Some(truth));
    assert_eq!(metric(&server, "keys_checked_total"), Some(50_000.0), "samples are not traffic");
    assert_eq!(server.metric("bloomgate_keys_checked_total"), Some(50_000.0));

    for info in [server.cli("info f --json").json(), server.cli("list --json").json()[0].take()] {
        assert!(is_near(info["sampled"]["false_positive_rate"].as_f64().unwrap()), "{info}");
        assert_eq!(info["reported"]["false_positives"], wrong);
        assert_eq!(
            (&info["reported"]["keys"], &info["false_absents"]),
            (&json!(50_000), &json!(0))
        );
    }
    assert_has(&server.cli("info f").ok(), &["sampled rate", "reported rate", " of 50,000)"]);
    let page: Value = server.get("/status.json").1.parse().unwrap();
    assert_eq!(page["filters"][0]["reported"]["false_positives"], wrong);
    assert_eq!(page["filters"][0]["troubles"][0], "OverTarget");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sample_too_small_for_a_strict_target_is_shown_as_a_bound() {
    let (server, grpc) = serve(FilterSpec { false_positive_rate: Some(1e-9), ..spec(100) }).await;
    let upper =
        wait_for("a sample", || metric(&server, "sampled_false_positive_upper_bound_ratio"));
    assert!(upper > 1e-9, "{upper}");
    assert_eq!(metric(&server, "reported_false_positive_ratio"), None);
    assert_has(&server.cli("info f").ok(), &[" under ", "(0 of ", "no recent reports"]);
    assert_eq!(grpc.get("f").await.unwrap().reported.unwrap().keys, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_false_absent_is_logged_once_and_outlasts_its_filter() {
    let (mut server, grpc) = serve(spec(100)).await;
    let last = || server.metric("bloomgate_last_false_absent_timestamp_seconds").unwrap();
    report(&grpc, "f", [u32::MAX, u32::MAX, 0]).await.unwrap();
    refused(report(&grpc, "missing", [0, 0, 1]).await, Code::NotFound, &["missing"]);
    assert_eq!(last(), 0.0);
    for _ in 0..3 {
        report(&grpc, "f", [0, 0, 2]).await.unwrap();
    }
    assert_eq!(metric(&server, "reported_false_absents_total"), Some(6.0));
    assert_eq!(server.cli("info f --json").json()["false_absents"], 6);

    grpc.drop_filter("f").await.unwrap();
    assert_eq!(server.metric("bloomgate_reported_false_absents_total"), Some(6.0));
    assert!(last() > 1e9);
    let log = server.stop(Signal::TERM).stderr;
    let errors: Vec<_> = log.lines().filter(|line| line.contains("\"ERROR\"")).collect();
    assert_eq!(errors.len(), 1, "{log}");
    assert_has(errors[0], &["absent", r#""filter":"f""#]);
}
