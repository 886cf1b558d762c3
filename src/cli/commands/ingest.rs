//! `bloomgate ingest`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use serde_json::json;
use tokio_util::sync::CancellationToken;
use tracing::{error, info, warn};

use super::{Error, Global, output, parse, show};
use crate::cli::args::decoding_flags::DecodingFlags;
use crate::cli::args::source_flags::{ColumnFlags, invalid};
use crate::cli::output::reader::passed_over_clause;
use crate::cli::output::removals;
use crate::cli::signals::Signals;
use crate::client::{self, Client, ErrorKind};
use crate::model::Partition;
use crate::server::open_ingest_port;
use crate::source::{Ingest, Progress, Refusal, Topic};

const ASK_AGAIN_AFTER: Duration = Duration::from_secs(2);

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The filter
    name: String,
    /// Brokers of the Kafka cluster, as HOST:PORT with commas between
    #[arg(long, env = "BLOOMGATE_KAFKA_BROKERS", value_name = "LIST")]
    kafka_brokers: String,
    /// The topic, whose messages are JSON unless a schema is given
    #[arg(long)]
    topic: String,
    /// The consumer group. Its members share the events, so all must feed one filter [default:
    /// bloomgate-NAME-ID, with the id of the server's data folder or cluster]
    #[arg(long)]
    group: Option<String>,
    /// A file of librdkafka's properties, as lines NAME=VALUE, such as those for SASL and TLS
    #[arg(long, env = "BLOOMGATE_KAFKA_PROPERTIES", value_name = "FILE")]
    kafka_properties: Option<PathBuf>,
    /// Unreadable events in a row to skip in a partition; one more stops the ingest [default: 10]
    #[arg(long, value_name = "N")]
    max_unreadable: Option<String>,
    /// Go on from the earliest event if retention has passed the group; the keys between are lost
    #[arg(long)]
    accept_gaps: bool,
    /// Exit once the events that are there now have been inserted
    #[arg(long)]
    until_end: bool,
    /// Serve /metrics, /healthz and /readyz here, and stay up after a stop for bad events or a gap
    #[arg(long, value_name = "HOST:PORT", value_parser = parse::address)]
    admin_listen: Option<SocketAddr>,
    #[command(flatten, next_help_heading = "Event options")]
    columns: ColumnFlags,
    #[command(flatten, next_help_heading = "Event options")]
    decoding: DecodingFlags,
}

impl Args {
    fn topic(&self) -> Result<Topic, Error> {
        let mut topic = Topic::new("".as_ref());
        let own = [
            ("brokers", Some(&*self.kafka_brokers)),
            ("topic", Some(&*self.topic)),
            ("group", self.group.as_deref()),
            ("max_unreadable", self.max_unreadable.as_deref()),
            ("accept_gaps", self.accept_gaps.then_some("yes")),
        ];
        for (key, value) in
            own.into_iter().chain(self.columns.options()).chain(self.decoding.options())
        {
            let Some(value) = value else { continue };
            let flag = if key == "brokers" { "kafka_brokers" } else { key };
            // A URL may have a password.
            let shown = if key == "schema_registry" { "..." } else { value };
            topic.set(key, value).map_err(|reason| invalid(flag, shown, &reason))?;
        }
        topic.check().map_err(Error::Usage)?;
        topic.check_files().map_err(Error::Failed)?;
        if let Some(path) = &self.kafka_properties {
            topic.kafka.read_properties(path).map_err(Error::Failed)?;
        }
        topic.kafka.check_login().map_err(Error::Failed)?;
        Ok(topic)
    }
}

pub(crate) async fn run(args: Args, global: &Global) -> Result<(), Error> {
    let (topic, progress) = (args.topic()?, Arc::new(Progress::new()));
    let mut signals = Signals::install()?;
    output::logging::start(global, None, None)?;
    let (client, deployment) = tokio::select! {
        connected = connect(&args.name, global) => connected?,
        _ = signals.next() => return report(&args.name, &progress, global),
    };
    let ingest = Ingest {
        topic: topic.with_group_for(&args.name, deployment, Partition::WHOLE),
        filter: args.name,
        progress,
        until_end: args.until_end,
        stop: CancellationToken::new(),
    };
    let Ingest { filter, topic, progress, stop, .. } = ingest.clone();
    let mut admin_address = None;
    if let Some(address) = args.admin_listen {
        let (address, serving) =
            open_ingest_port(address, &ingest).map_err(|error| Error::Failed(error.to_string()))?;
        tokio::spawn(serving);
        admin_address = Some(address.to_string());
    }
    info!(filter, topic = topic.name, group = topic.group, admin_address, "the ingest starts");

    let name = filter.clone();
    let mut running = std::pin::pin!(
        ingest.run(async move |rows| { client.insert_rows(&name, rows).await.map_err(refusal) })
    );
    let result = loop {
        tokio::select! {
            result = &mut running => break result,
            signal = signals.next() => {
                if stop.is_cancelled() {
                    return Err(Error::Failed(format!("a second signal, {signal}, cut the stop short")));
                }
                info!(signal, "stopping");
                stop.cancel();
            }
        }
    };
    let Err(failure) = result else {
        report(&filter, &progress, global)?;
        if progress.found_nothing_readable() {
            let problem =
                "no event was readable; check the event options against the reasons above";
            return Err(Error::Failed(problem.into()));
        }
        if progress.chose_nothing() {
            let problem = "no event was chosen; check --where and the columns. The group has not \
                moved past these events";
            return Err(Error::Failed(problem.into()));
        }
        return Ok(());
    };
    // Stay up, so that the metrics show the failure. A restart would stop at the same events.
    if failure.would_lose_keys() && admin_address.is_some() && !stop.is_cancelled() {
        error!(filter, problem = %failure, "the ingest has stopped");
        signals.next().await;
    }
    Err(Error::Failed(failure.to_string()))
}

/// Also returns the deployment's id. An empty insert makes a wrong name or token fail now, and not
/// at the first event, which may be hours away.
async fn connect(filter: &str, global: &Global) -> Result<(Client, u64), Error> {
    let client = global.connect().await?;
    let is_temporary = |error: &client::Error| matches!(refusal(error.clone()), Refusal::ForNow(_));
    loop {
        if let Err(error) = client.insert_rows(filter, Default::default()).await
            && !is_temporary(&error)
        {
            return Err(error.into());
        }
        match client.info(filter).await {
            Ok(info) => return Ok((client, info.deployment)),
            Err(error) if is_temporary(&error) => warn!(%error, "the ingest waits for the server"),
            Err(error) => return Err(error.into()),
        }
        tokio::time::sleep(ASK_AGAIN_AFTER).await;
    }
}

fn refusal(error: client::Error) -> Refusal {
    use ErrorKind::{FailedPrecondition, NotFound, PermissionDenied, Unauthenticated};
    let refusal = match error.kind() {
        NotFound | Unauthenticated | PermissionDenied | FailedPrecondition => Refusal::ForGood,
        ErrorKind::InvalidArgument => Refusal::Invalid,
        _ => Refusal::ForNow,
    };
    refusal(error.to_string())
}

fn report(name: &str, progress: &Progress, global: &Global) -> Result<(), Error> {
    let [events, expired, unreadable] =
        [&progress.events, &progress.expired, &progress.unreadable].map(|it| it.load(Relaxed));
    let [removed, revived] =
        [&progress.skipped_removed, &progress.revived].map(|it| it.load(Relaxed));
    let passed_over = progress.passed_over.load(Relaxed);
    let (read, inserted) =
        (events + unreadable + passed_over, events.saturating_sub(expired + removed));
    if revived > 0 {
        warn!(revived, "{}", removals::revival_warning(revived, "event"));
    }
    if unreadable > 0 {
        warn!(unreadable, "the keys of unreadable events may be reported absent");
    }
    let json = json!({
        "name": name, "read": read, "inserted": inserted, "expired": expired,
        "unreadable": unreadable, "skipped_removed": removed, "revived": revived,
        "passed_over": passed_over,
    });
    let [inserted, expired, unreadable] = [inserted, expired, unreadable].map(show::count);
    let read = show::counted(read, "event");
    let skipped = removals::skipped_clause(removed) + &passed_over_clause(passed_over);
    let text = format!(
        "read {read}: {inserted} inserted, {expired} expired{skipped}, {unreadable} unreadable"
    );
    global.print(&json, &text)
}
