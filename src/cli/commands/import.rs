//! `bloomgate import`.

use tokio::task::JoinSet;

use crate::client::{self, Client, RowsInserted};

use crate::cli::args::source_flags::SourceFlags;
use crate::cli::output::dry_run;
use crate::cli::output::load::{Load, warn_if_undated};
use crate::cli::{Error, Global, output, show};

/// Each call waits for the server's disk, so reading goes on meanwhile.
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
    if flags.dry_run {
        return dry_run::run(&source, global);
    }
    let client = global.connect().await?;
    let retention = client.info(&name).await?.spec.and_then(|spec| spec.retention);
    warn_if_undated(&name, retention, &source);
    let mut load = Load::open(&source)?;
    let mut calls = Calls::default();
    let sent = calls.send_all(&client, &name, &mut load).await;
    // Even after a failure, so that the count is of all that went in.
    let answered = calls.finish().await;
    let Calls { inserted, expired, .. } = calls;
    match sent.and(answered) {
        Err(error) if inserted == 0 => return Err(error),
        Err(error) => {
            return Err(Error::Failed(format!(
                "{error} ({} already inserted; importing again is safe)",
                show::counted(inserted, "row"),
            )));
        }
        Ok(()) => {}
    }
    let report = load.report(&name, inserted, expired);
    if global.json { output::json(&report.json.into()) } else { output::line(&report.text) }
}

#[derive(Default)]
struct Calls {
    in_flight: JoinSet<Result<RowsInserted, client::Error>>,
    inserted: u64,
    expired: u64,
}

impl Calls {
    async fn send_all(
        &mut self,
        client: &Client,
        name: &str,
        load: &mut Load,
    ) -> Result<(), Error> {
        while let Some(rows) = load.next_rows()? {
            if self.in_flight.len() == CALLS_IN_FLIGHT {
                self.count_one().await?;
            }
            let (client, name) = (client.clone(), name.to_owned());
            self.in_flight.spawn(async move { client.insert_rows(&name, rows).await });
        }
        Ok(())
    }

    /// Waits for every call, and returns the first failure.
    async fn finish(&mut self) -> Result<(), Error> {
        let mut result = Ok(());
        while !self.in_flight.is_empty() {
            result = result.and(self.count_one().await);
        }
        result
    }

    async fn count_one(&mut self) -> Result<(), Error> {
        if let Some(joined) = self.in_flight.join_next().await {
            let reply = joined.map_err(|cause| Error::Failed(cause.to_string()))??;
            self.inserted += reply.inserted;
            self.expired += reply.skipped_expired;
        }
        Ok(())
    }
}
