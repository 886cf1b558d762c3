//! `bloomgate bench`: a steady load on a filter of its own, for sizing a deployment.

mod load;
mod tally;
mod workload;

use std::sync::Arc;
use std::time::Duration;

use clap::ValueEnum;
use tokio_util::sync::CancellationToken;

use super::{Error, Global, output, parse, show};
use crate::cli::args::connection;
use crate::cli::signals::Signals;
use crate::client::ErrorKind;
use crate::filter::{Layout, random_u64};
use crate::limits::{
    BATCH_KEYS_MAX, BENCH_DURATION_MAX, BENCH_RATE_MAX, CAPACITY_MAX, SLOT_GENERATIONS_MAX,
};
use load::Target;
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
    #[arg(long, value_name = "N", default_value = "5", value_parser = within(SLOT_GENERATIONS_MAX.into()))]
    generations: u64,
    /// The filter's layout [default: slots above five generations]
    #[arg(long, value_name = "bloom|slots")]
    layout: Option<Layout>,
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
    let (bare, client) = (builder.bare(), connection::connect(builder).await?);
    let target = Arc::new(Target { client, bare, tally: Tally::new()? });
    let (mut signals, interrupted) = (Signals::install()?, CancellationToken::new());
    let interrupt = interrupted.clone();
    tokio::spawn(async move {
        signals.next().await;
        interrupt.cancel();
    });

    let workload = Workload { filter: format!("bench-{:016x}", random_u64()), args };
    target.client.create(&workload.filter, &workload.spec()).await?;
    let measured = interrupted.run_until_cancelled(measure(&target, &workload, &interrupted)).await;
    if let Err(error) = target.client.drop_filter(&workload.filter).await {
        output::warn(&format!("the filter {} is left on the server: {error}", workload.filter));
    }
    let report = measured.filter(|_| !interrupted.is_cancelled());
    let report = report.ok_or(Error::Failed("the benchmark was interrupted".into()))??;
    report.print(&workload.args, global)
}

async fn measure(
    target: &Arc<Target>,
    workload: &Workload,
    interrupted: &CancellationToken,
) -> Result<Report, Error> {
    workload.fill(&target.client).await?;
    // Filling the filter makes a snapshot due, so take it now and not during the load. A server
    // without a data folder refuses, and so does one whose token covers only some filters.
    let refusals = [ErrorKind::FailedPrecondition, ErrorKind::PermissionDenied];
    if let Err(error) = target.client.snapshot().await
        && !refusals.contains(&error.kind())
    {
        return Err(error.into());
    }
    load::send_load(target, workload, interrupted).await
}
