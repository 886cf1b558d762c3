//! `bloomgate add`.

use std::time::SystemTime;

use serde_json::json;

use super::{Error, Global, output, parse, show};
use crate::cli::args::items::Items;
use crate::client::Client;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    items: Items,
    /// When the items were seen, as RFC 3339 or Unix seconds [default: now]
    #[arg(long, value_name = "TIME", value_parser = parse::time, allow_hyphen_values = true)]
    event_time: Option<SystemTime>,
}

#[derive(Default)]
struct Totals {
    added: u64,
    skipped_expired: u64,
    token: String,
}

/// Prints only after the last insert, so that a closed standard output cannot stop the inserts.
pub(crate) async fn run(args: Args, global: &Global) -> Result<(), Error> {
    let batches = args.items.batches()?;
    let client = global.connect().await?;
    let mut totals = Totals::default();
    let result = add_all(&client, &args, batches, &mut totals).await;

    let Totals { added, skipped_expired, token } = totals;
    let name = &args.items.name;
    if skipped_expired > 0 {
        output::warn(&format!(
            "{} NOT added: the event time is older than the retention of {name}",
            show::counted(skipped_expired, "item"),
        ));
    }
    match result {
        // No token means that the very first call failed, so nothing was added.
        Err(error) if token.is_empty() => Err(error),
        Err(error) => Err(Error::Failed(format!(
            "{error} ({} already added; adding items again is safe)",
            show::counted(added, "item"),
        ))),
        Ok(()) if global.json => output::json(&json!({
            "name": name,
            "added": added,
            "skipped_expired": skipped_expired,
            "token": token,
        })),
        Ok(()) => output::line(&format!("added {} to {name}", show::counted(added, "item"))),
    }
}

async fn add_all(
    client: &Client,
    args: &Args,
    batches: impl Iterator<Item = Result<Vec<Vec<u8>>, Error>>,
    totals: &mut Totals,
) -> Result<(), Error> {
    let Items { name, scope, .. } = &args.items;
    for batch in batches {
        let batch = batch?;
        let reply = match args.event_time {
            Some(time) => client.insert_at(name, scope, &batch, time).await?,
            None => client.insert(name, scope, &batch).await?,
        };
        totals.added += (batch.len() as u64).saturating_sub(reply.skipped_expired);
        totals.skipped_expired += reply.skipped_expired;
        crate::model::partition::merge_tokens(&mut totals.token, &reply.token);
    }
    Ok(())
}
