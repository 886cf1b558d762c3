//! `bloomgate bench`: a steady load on a filter of its own, for sizing a deployment.

mod load;
mod tally;
mod workload;

use std::sync::Arc;
use std::time::Duration;

use clap::ValueEnum;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use super::{Error, Global, output, parse, show};
use crate::cli::args::connection;
use crate::cli::signals::Signals;
use crate::client::{Bare, Client, ErrorKind};
use crate::filter::random_u64;
use crate::limits::{
    BATCH_KEYS_MAX, BENCH_DURATION_MAX, BENCH_RATE_MAX, CAPACITY_MAX, GENERATIONS_MAX,
};
use tally::{Report, Tally};
use workload::Workload;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// Requests a second, sent on time whether or not earlier ones are answered
    #[arg(long, value_name = "N", default_value = "18000", value_parser = within(BENCH_RATE_MAX))]
    rate: u64,
    /// Keys in a request
    #[arg(long, value_name = "N", default_value = "120", value_parser = within(BATCH_KEYS_MAX as u64))]
    batch: u64,
    /// How long the load lasts
    #[arg(long, default_value = "10s", value_parser = duration)]
    duration: Duration,
    /// The keys that the filter is sized for and filled with, in all its generations
    #[arg(long, value_name = "N", default_value = "20M", value_parser = capacity)]
    capacity: u64,
    /// The filter's generations; 1 is no window
    #[arg(long, value_name = "N", default_value = "5", value_parser = within(GENERATIONS_MAX.into()))]
    generations: u64,
    /// The share of requests that are inserts
    #[arg(long, value_name = "SHARE", default_value = "5%", value_parser = share)]
    inserts: f64,
    /// A call for each request, or one stream for lookups and one for inserts
    #[arg(long, default_value = "unary")]
    mode: Mode,
    /// Send numbers, in place of text keys of 16 bytes
    #[arg(long)]
    ids: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Mode {
    Unary,
    Stream,
}

fn within(most: u64) -> impl Fn(&str) -> Result<u64, String> + Clone {
    move |text| {
        let count = Some(parse::count(text)?).filter(|count| (1..=most).contains(count));
        count.ok_or_else(|| format!("it must be from 1 to {}", show::count(most)))
    }
}

/// Enough for every generation to have keys.
fn capacity(text: &str) -> Result<u64, String> {
    Some(within(CAPACITY_MAX)(text)?)
        .filter(|&keys| keys >= 1_000)
        .ok_or("it must be at least 1,000".into())
}

fn duration(text: &str) -> Result<Duration, String> {
    Some(parse::duration(text)?)
        .filter(|duration| !duration.is_zero() && *duration <= BENCH_DURATION_MAX)
        .ok_or_else(|| {
            format!("it must be above 0s and at most {}", show::duration(BENCH_DURATION_MAX))
        })
}

fn share(text: &str) -> Result<f64, String> {
    Some(parse::rate(text)?)
        .filter(|&share| share <= 1.0)
        .ok_or("it must be from 0% to 100%".into())
}

pub(crate) async fn run(args: Args, global: &Global) -> Result<(), Error> {
    let builder = global.connection.builder()?;
    let (bare, client) = (builder.bare().map(Arc::new), connection::connect(builder).await?);
    let (mut signals, interrupted) = (Signals::install()?, CancellationToken::new());
    let interrupt = interrupted.clone();
    tokio::spawn(async move {
        signals.next().await;
        interrupt.cancel();
    });

    let workload = Workload { filter: format!("bench-{:016x}", random_u64()), args };
    client.create(&workload.filter, &workload.spec()).await?;
    let measured =
        interrupted.run_until_cancelled(measure(&client, bare, &workload, &interrupted)).await;
    if let Err(error) = client.drop_filter(&workload.filter).await {
        output::warn(&format!("the filter {} is left on the server: {error}", workload.filter));
    }
    let report = measured.filter(|_| !interrupted.is_cancelled());
    print(
        &workload.args,
        &report.ok_or(Error::Failed("the benchmark was interrupted".into()))??,
        global,
    )
}

async fn measure(
    client: &Client,
    bare: Option<Arc<Bare>>,
    workload: &Workload,
    interrupted: &CancellationToken,
) -> Result<Report, Error> {
    workload.fill(client).await?;
    // Filling the filter makes a snapshot due, so take it now and not during the load. A server
    // without a data folder refuses, and so does one whose token covers only some filters.
    let refusals = [ErrorKind::FailedPrecondition, ErrorKind::PermissionDenied];
    if let Err(error) = client.snapshot().await
        && !refusals.contains(&error.kind())
    {
        return Err(error.into());
    }
    let tally = Arc::new(Tally::new()?);
    load::send_load(client, bare, workload, &tally, interrupted).await
}

/// Errors are part of the result, so the exit code is 0 unless a key was lost.
fn print(args: &Args, report: &Report, global: &Global) -> Result<(), Error> {
    let Report { requests, errors, false_absents, achieved_rate, false_positive_rate, .. } =
        *report;
    let [p50, p99, p999, max] = report.latency_ms;
    let [lookups, inserts] = report.p99_ms_by_kind;
    if global.json {
        output::json(&json!({
            "target_rate": args.rate,
            "achieved_rate": achieved_rate,
            "requests": requests,
            "errors": errors,
            "p50_ms": p50,
            "p99_ms": p99,
            "p999_ms": p999,
            "max_ms": max,
            "lookup_p99_ms": lookups,
            "insert_p99_ms": inserts,
            "false_absents": false_absents,
            "false_positive_rate": false_positive_rate,
        }))?;
    } else {
        let rates = [achieved_rate.round() as u64, args.rate].map(show::count);
        let mut fields = vec![
            ("requests", show::count(requests)),
            ("rate", format!("{} a second, of {}", rates[0], rates[1])),
            ("errors", show::count(errors)),
        ];
        let latencies = [
            ("p50", p50),
            ("p99", p99),
            ("p99.9", p999),
            ("max", max),
            ("p99 of lookups", lookups),
            ("p99 of inserts", inserts),
        ];
        fields.extend(
            latencies
                .map(|(label, ms)| (label, ms.map_or("none".into(), |ms| format!("{ms:.3} ms")))),
        );
        fields.extend(false_positive_rate.map(|rate| ("false positives", show::rate(rate))));
        output::line(&output::fields(fields))?;
    }
    if let Some(error) = &report.first_error {
        output::warn(&format!(
            "{} failed, the first with: {error}",
            show::counted(errors, "request")
        ));
    }
    match false_absents {
        0 => Ok(()),
        lost => Err(Error::Failed(format!(
            "{} answered \"absent\"",
            show::counted(lost, "inserted key")
        ))),
    }
}
