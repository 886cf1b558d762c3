//! `bloomgate remove`.

use std::time::SystemTime;

use serde_json::json;

use super::{Error, Global, parse, show};
use crate::cli::args::from_flags::KeysFromFlags;
use crate::cli::args::items::{Items, USE_FROM};
use crate::cli::output::reader::{ReportingReader, Shown, dry_run};
use crate::cli::output::wrong_scope::{Given, ScopeWatch};
use crate::client::{Client, Removed};
use crate::model::merge_tokens;
use crate::source::Source;

const REMOVES_NOTHING: &str = "nothing is removed";

#[derive(Debug, clap::Args)]
#[command(mut_arg("from", |from| from.conflicts_with_all(["items", "raw"])))]
#[command(mut_arg("exec", |exec| exec.conflicts_with_all(["items", "raw"])))]
pub(crate) struct Args {
    #[command(flatten)]
    items: Items,
    /// From now on, skip these keys' events up to this time, as RFC 3339 or Unix seconds [default: now]
    #[arg(long, value_name = "TIME", value_parser = parse::time, allow_hyphen_values = true)]
    cut_off: Option<SystemTime>,
    #[command(flatten)]
    from: KeysFromFlags,
}

#[derive(Default)]
struct Totals {
    removed: u64,
    rejected: u64,
    token: String,
}

impl Totals {
    fn add(&mut self, keys: usize, reply: Removed) {
        self.removed += keys as u64;
        merge_tokens(&mut self.token, &reply.token);
    }
}

/// Prints only after the last call, so that a closed standard output cannot stop the removal.
pub(crate) async fn run(args: Args, global: &Global) -> Result<(), Error> {
    let (Items { name, scope, .. }, mut totals) = (&args.items, Totals::default());
    let result = match args.from.keys(scope)? {
        Some(source) if args.from.rest.is_dry_run() => {
            return dry_run(&source, Shown::Keys, global);
        }
        Some(source) => remove_rows(&args, &source, &global.connect().await?, &mut totals).await,
        None => remove_items(&args, global, &mut totals).await,
    };
    let Totals { removed, rejected, token } = totals;
    let items = show::counted(removed, "item");
    result.map_err(|error| match removed {
        0 => error,
        _ => Error::Failed(format!("{error} ({items} already removed; removing again is safe)")),
    })?;
    let json = json!({ "name": name, "removed": removed, "rejected": rejected, "token": token });
    global.print(&json, &format!("removed {items} from {name}"))
}

async fn remove_items(args: &Args, global: &Global, totals: &mut Totals) -> Result<(), Error> {
    let (Items { name, scope, .. }, batches) = (&args.items, args.items.batches(USE_FROM)?);
    let client = global.connect().await?;
    let mut watch = ScopeWatch::new(Given::Items, REMOVES_NOTHING);
    for batch in batches {
        let batch = batch?;
        totals.add(batch.len(), client.remove(name, scope, &batch, args.cut_off).await?);
        let scopes = batch.iter().map(|_| scope.as_bytes());
        watch.see(scopes, &[name], |_| client.info(name)).await;
    }
    Ok(())
}

async fn remove_rows(
    args: &Args,
    source: &Source,
    client: &Client,
    totals: &mut Totals,
) -> Result<(), Error> {
    let name = &args.items.name;
    // An empty call finds a wrong name, role or time, even if the source has no rows.
    totals.add(0, client.remove_rows(name, Default::default(), args.cut_off).await?);
    let mut reader = ReportingReader::open(source)?;
    let mut watch = ScopeWatch::new(Given::of_rows(source, &args.items.scope), REMOVES_NOTHING);
    while let Some(rows) = reader.next_rows()? {
        watch.see(rows.iter().map(|(scope, ..)| scope), &[name], |_| client.info(name)).await;
        totals.add(rows.len(), client.remove_rows(name, rows, args.cut_off).await?);
    }
    totals.rejected = reader.finish("whose keys were NOT removed").rejected;
    Ok(())
}
