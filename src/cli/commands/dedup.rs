//! `bloomgate dedup`.
//!
//! Reading, calling and printing overlap, but only one call is in flight: of two, the later could
//! be applied first, and a line would come out at its second place. A line that is inserted and not
//! printed is lost, since no later run finds it new.

use std::io::{self, IsTerminal};
use std::pin::pin;
use std::time::SystemTime;

use tokio_util::sync::CancellationToken;

use super::{Error, Global, output, parse, show};
use crate::cli::args::line_batches::{Batch, LineBatches};
use crate::cli::output::new_lines::{Failure, NewLines};
use crate::cli::output::skipped::Skipped;
use crate::cli::signals::Signals;
use crate::client::Client;
use crate::limits::KEY_BYTES_MAX;
use crate::proto::EncodedBatch;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The filter
    name: String,
    /// The scope of all the lines, such as a crawl
    #[arg(long, default_value = "", hide_default_value = true, allow_negative_numbers = true)]
    scope: String,
    /// Take lines as bytes: nothing is decoded, and only LF ends a line
    #[arg(long)]
    raw: bool,
    /// Leave out lines of over 8,192 bytes, with a warning, and do not stop at the first
    #[arg(long)]
    skip_long_lines: bool,
    /// When the lines were seen, as RFC 3339 or Unix seconds [default: now]
    #[arg(long, value_name = "TIME", value_parser = parse::time, allow_hyphen_values = true)]
    event_time: Option<SystemTime>,
}

pub(crate) async fn run(args: Args, global: &Global) -> Result<(), Error> {
    if global.json {
        return Err(Error::Usage("dedup prints the lines as they are, so it has no --json".into()));
    }
    let (printer, client) = (NewLines::new(), global.connect().await?);
    let empty = EncodedBatch::insert(&args.name, &args.scope, args.event_time);
    // An empty call first finds a wrong name or time at once, even if no input ever comes.
    client.insert_new_encoded(&args.scope, empty.0.clone().into(), 0).await?;
    if io::stdin().is_terminal() {
        output::note("note", "type one item per line, and Ctrl-D to end");
    }
    let (mut signals, stop) = (Signals::install()?, CancellationToken::new());
    let input = LineBatches::start(empty, args.raw, args.skip_long_lines)?;
    let mut running = pin!(pass_on(&args, &client, &input, printer, &stop));
    loop {
        tokio::select! {
            result = &mut running => return result,
            signal = signals.next() => {
                if stop.is_cancelled() {
                    let problem = "cut the stop short, so lines may be inserted and not printed";
                    return Err(Error::Failed(format!("a second signal, {signal}, {problem}")));
                }
                stop.cancel();
            }
        }
    }
}

/// However it ends, the lines that were acknowledged are printed before an error is reported.
async fn pass_on(
    args: &Args,
    client: &Client,
    input: &LineBatches,
    mut printer: NewLines,
    stop: &CancellationToken,
) -> Result<(), Error> {
    let mut skipped = Skipped::default();
    let inserted = async {
        loop {
            let batch = tokio::select! {
                biased;
                () = printer.until_broken() => None,
                () = stop.cancelled() => return Err(Error::Failed("stopped by a signal".into())),
                batch = input.next() => batch?,
            };
            let Some(batch) = batch else { return Ok(()) };
            let reply = client.insert_new_encoded(&args.scope, batch.request.clone(), batch.count);
            let reply = reply.await.map_err(|error| in_doubt(&error.into(), &batch))?;
            skipped.expired += reply.skipped_expired;
            skipped.removed += reply.skipped_removed;
            printer.print(batch.request, reply.is_new).await;
        }
    }
    .await;
    let printed = printer.finish().await;

    skipped.warn(&args.name, "line", "added or printed");
    let long_lines = input.long_lines();
    if let Some(first) = long_lines.first {
        let lines = show::counted(long_lines.count, "line");
        output::warn(&format!(
            "skipped {lines} of over {KEY_BYTES_MAX} bytes; the first is line {first}"
        ));
    }
    let Err(Failure { error, unprinted }) = printed else { return inserted };
    if let Err(other) = inserted {
        output::note("error", &other.to_string());
    }
    Err(Error::Failed(format!(
        "{error} (up to {} inserted but not printed, which will not be new again)",
        show::counted(unprinted, "new line"),
    )))
}

fn in_doubt(error: &Error, batch: &Batch) -> Error {
    let (first, last) = (batch.lines.start(), batch.lines.end());
    let lines =
        if first == last { format!("line {first}") } else { format!("lines {first} to {last}") };
    Error::Failed(format!("{error} ({lines} may have been inserted without being printed)"))
}
