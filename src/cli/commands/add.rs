//! `bloomgate add`.

use std::time::SystemTime;

use serde_json::json;

use super::{Error, Global, output, parse, show};
use crate::cli::args::items::Items;
use crate::cli::output::skipped::Skipped;
use crate::model::merge_tokens;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    items: Items,
    /// When the items were seen, as RFC 3339 or Unix seconds [default: now]
    #[arg(long, value_name = "TIME", value_parser = parse::time, allow_hyphen_values = true)]
    event_time: Option<SystemTime>,
}

/// Prints only after the last insert, so that a closed standard output cannot stop the inserts.
pub(crate) async fn run(args: Args, global: &Global) -> Result<(), Error> {
    let batches = args.items.batches("`bloomgate import NAME FILE`, or `< FILE`")?;
    let client = global.connect().await?;
    let Items { name, scope, .. } = &args.items;
    let (mut added, mut skipped, mut token) = (0, Skipped::default(), String::new());
    let result: Result<(), Error> = async {
        for batch in batches {
            let batch = batch?;
            let reply = match args.event_time {
                Some(time) => client.insert_at(name, scope, &batch, time).await?,
                None => client.insert(name, scope, &batch).await?,
            };
            added +=
                (batch.len() as u64).saturating_sub(reply.skipped_expired + reply.skipped_removed);
            skipped.expired += reply.skipped_expired;
            skipped.removed += reply.skipped_removed;
            merge_tokens(&mut token, &reply.token);
        }
        Ok(())
    }
    .await;

    skipped.warn(name, "item", "added");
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
            "skipped_expired": skipped.expired,
            "skipped_removed": skipped.removed,
            "token": token,
        })),
        Ok(()) => output::line(&format!("added {} to {name}", show::counted(added, "item"))),
    }
}
