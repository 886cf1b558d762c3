//! `bloomgate import`.

use tokio::task::JoinSet;

use super::{Error, Global, show};
use crate::cli::args::source_flags::SourceFlags;
use crate::cli::output::reader::{ReportingReader, Shown, dry_run, warn_if_undated};
use crate::client::{self, Client, Rows, RowsInserted};

/// Each call waits for the server's disk, so several run while reading goes on.
const CALLS_IN_FLIGHT: usize = 8;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The filter
    name: String,
    #[command(flatten)]
    source: SourceFlags,
}

pub(crate) async fn run(Args { name, source: flags }: Args, global: &Global) -> Result<(), Error> {
    let source = flags.source()?;
    if flags.files.dry_run {
        return dry_run(&source, Shown::Events, global);
    }
    let client = global.connect().await?;
    let retention = client.info(&name).await?.spec.and_then(|spec| spec.retention);
    warn_if_undated(&name, retention, &source);
    let mut reader = ReportingReader::open(&source)?;
    let mut calls = InsertCalls::default();
    let sent: Result<(), Error> = async {
        while let Some(rows) = reader.next_rows()? {
            calls.send(&client, &name, rows).await?;
        }
        Ok(())
    }
    .await;
    // Also after a failure, so that the message counts every row that was inserted.
    let answered = calls.finish().await;
    let inserted = calls.done.inserted;
    sent.and(answered).map_err(|error| {
        let rows = show::counted(inserted, "row");
        let problem = format!("{error} ({rows} already inserted; importing again is safe)");
        if inserted == 0 { error } else { Error::Failed(problem) }
    })?;
    let report = reader.report(&name, &calls.done);
    global.print(&report.json, &report.text)
}

/// `InsertRows` calls that run side by side, and the totals of those that have been answered.
#[derive(Default)]
pub(super) struct InsertCalls {
    in_flight: JoinSet<Result<RowsInserted, client::Error>>,
    done: RowsInserted,
}

impl InsertCalls {
    /// Starts a call, after waiting for an earlier one if too many are in flight.
    pub(super) async fn send(
        &mut self,
        client: &Client,
        name: &str,
        rows: Rows,
    ) -> Result<(), Error> {
        if self.in_flight.len() == CALLS_IN_FLIGHT {
            self.count_one().await?;
        }
        let (client, name) = (client.clone(), name.to_owned());
        self.in_flight.spawn(async move { client.insert_rows(&name, rows).await });
        Ok(())
    }

    /// Waits for every call, and returns the first failure.
    pub(super) async fn finish(&mut self) -> Result<(), Error> {
        let mut result = Ok(());
        while !self.in_flight.is_empty() {
            result = result.and(self.count_one().await);
        }
        result
    }

    async fn count_one(&mut self) -> Result<(), Error> {
        if let Some(joined) = self.in_flight.join_next().await {
            let reply = joined.map_err(|cause| Error::Failed(cause.to_string()))??;
            self.done.absorb(reply);
        }
        Ok(())
    }
}
