//! A feed service that asks bloomgate before it asks its exact store.
//!
//! ```text
//! cargo run --release --example feed [FILE]
//! ```
//!
//! FILE has a `user::item::rating::unix_time` row per view; without it, views are generated. The
//! example starts a server, loads the views, and screens 120 candidates per request over gRPC.
//! It checks every answer against an exact set, and fails on a false "absent" or a rate over the
//! target. All but the timings is the same in every run.

mod reader;
mod report;
mod requests;
mod views;

use std::error::Error;
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Instant;

use bloomgate::client::{self, Batch, Client};
use bloomgate::filter::Spec;
use bloomgate::server::{Config, Server};
use tokio::task::JoinSet;

use report::{Report, Tally};
use requests::Request;
use views::Views;

const USAGE: &str = "usage: feed [FILE], where FILE has user::item::rating::unix_time rows";
const FILTER: &str = "seen";
const TARGET_RATE: f64 = 0.01;
/// A smaller filter, when full, strays from its target by luck.
const CAPACITY_MIN: usize = 10_000;
const REQUESTS: usize = 20_000;
const IN_FLIGHT: usize = 32;
const SEED: u64 = 1;

#[tokio::main]
async fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let file = match &arguments[..] {
        [] => None,
        [file] if !file.as_encoded_bytes().starts_with(b"-") => Some(Path::new(file)),
        _ => {
            eprintln!("{USAGE}");
            return ExitCode::from(2);
        }
    };
    match run(file).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("feed: {error}");
            ExitCode::FAILURE
        }
    }
}

async fn run(file: Option<&Path>) -> Result<(), Box<dyn Error>> {
    let mut random = fastrand::Rng::with_seed(SEED);
    let views = Arc::new(match file {
        Some(file) => reader::read_file(file)?,
        None => Views::generate(&mut random),
    });
    let requests = requests::draw(&views, REQUESTS, &mut random);

    let server = Server::start(Config::ephemeral()).await?;
    let client = Client::connect(&server.address().to_string()).await?;
    load(&client, &views).await?;

    let started = Instant::now();
    let screened = screen(&client, &views, requests).await?;
    let elapsed = started.elapsed();
    // The candidates are a sample, and one lost view is too many.
    let audited = screen(&client, &views, requests::every_view(&views)).await?;
    let stats = client.info(FILTER).await?.stats.ok_or("the filter is unavailable")?;
    drop(client);
    server.shutdown().await?;

    let report = Report { views: &views, stats, screened, audited, elapsed };
    match write!(io::stdout(), "{report}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(report::verdict(screened, audited)?),
    }
}

async fn load(client: &Client, views: &Views) -> Result<(), client::Error> {
    let capacity = views.len().max(CAPACITY_MIN) as u64;
    let spec = Spec::new(capacity).with_false_positive_rate(TARGET_RATE).with_seed(SEED);
    client.create(FILTER, &spec).await?;

    let histories: Vec<_> =
        views.users().map(|user| (views.user(user), views.items(views.seen_by(user)))).collect();
    let batches: Vec<_> = histories.iter().map(|(user, items)| Batch::new(user, items)).collect();
    client.insert_many(FILTER, &batches).await.map(drop)
}

/// Sends the requests, several at a time, and compares the answers with the exact set.
async fn screen(
    client: &Client,
    views: &Arc<Views>,
    requests: Vec<Request>,
) -> Result<Tally, client::Error> {
    let requests = Arc::new(requests);
    let mut workers = JoinSet::new();
    for first in 0..IN_FLIGHT {
        let (client, views, requests) = (client.clone(), Arc::clone(views), Arc::clone(&requests));
        workers.spawn(async move {
            let mut tally = Tally::default();
            for Request { user, candidates } in requests.iter().skip(first).step_by(IN_FLIGHT) {
                let items = views.items(candidates);
                let maybe_seen = client.contains(FILTER, views.user(*user), &items).await?;
                // A service would look up only the maybes. The rest are looked up to check them.
                let seen = candidates.iter().map(|&item| views.has_seen(*user, item));
                tally.record(maybe_seen.into_iter().zip(seen));
            }
            Ok(tally)
        });
    }
    workers.join_all().await.into_iter().try_fold(Tally::default(), |sum, tally| Ok(sum + tally?))
}
