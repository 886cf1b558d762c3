//! `bloomgate forget`.

use std::collections::HashSet;
use std::time::SystemTime;

use serde_json::{Value, json};

use super::{Error, Global, parse, show};
use crate::cli::args::from_flags::FromFlags;
use crate::cli::output::reader::{ReportingReader, Shown, dry_run};
use crate::cli::output::{removals, wrong_scope};
use crate::client::{Client, Removed};
use crate::limits::KEY_BYTES_MAX;
use crate::source::Source;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The filters
    #[arg(required = true, value_name = "NAME", value_delimiter = ',')]
    names: Vec<String>,
    /// A scope to forget, such as a user. May be repeated
    #[arg(long, value_parser = scope, allow_negative_numbers = true)]
    #[arg(required_unless_present_any = ["from", "exec"], conflicts_with_all = ["from", "exec"])]
    scope: Vec<String>,
    /// From now on, skip these scopes' events up to this time, as RFC 3339 or Unix seconds [default: now]
    #[arg(long, value_name = "TIME", value_parser = parse::time, allow_hyphen_values = true)]
    cut_off: Option<SystemTime>,
    #[command(flatten)]
    from: FromFlags,
}

fn scope(text: &str) -> Result<String, String> {
    match text.len() {
        0 => {
            Err("a scope cannot be empty; `bloomgate clear` forgets all of a filter's keys".into())
        }
        1..=KEY_BYTES_MAX => Ok(text.into()),
        _ => Err(format!("a scope may have at most {KEY_BYTES_MAX} bytes")),
    }
}

/// What one filter has acknowledged.
struct Done<'a> {
    name: &'a str,
    scopes: u64,
    reply: Removed,
}

struct Forgetting<'a> {
    client: Client,
    cut_off: Option<SystemTime>,
    filters: Vec<Done<'a>>,
}

/// Prints only after the last call, so that a closed standard output cannot stop an erasure.
pub(crate) async fn run(args: Args, global: &Global) -> Result<(), Error> {
    let source = args.from.scopes()?;
    if let Some(source) = source.as_ref().filter(|_| args.from.is_dry_run()) {
        return dry_run(source, Shown::Scopes, global);
    }
    let mut named = HashSet::new();
    let names = args.names.iter().filter(|&name| named.insert(name));
    let filters = names.map(|name| Done { name, scopes: 0, reply: Removed::default() }).collect();
    let mut work = Forgetting { client: global.connect().await?, cut_off: args.cut_off, filters };

    // Empty calls find a wrong name, role or time before any filter has changed.
    work.forget(&[])
        .await
        .map_err(|error| Error::Failed(format!("{error} (nothing was forgotten)")))?;
    // Asked first, since a forget may drop the only layers that have scopes.
    for Done { name, .. } in &work.filters {
        wrong_scope::before_forget(name, work.client.info(name)).await;
    }
    let result = match &source {
        Some(source) => work.forget_rows(source).await,
        None => {
            let scopes: Vec<_> = args.scope.iter().map(String::as_bytes).collect();
            work.forget(&scopes).await.map(|()| 0)
        }
    };
    let rejected = result.map_err(|error| work.with_progress(&error))?;
    let filters: Vec<_> = work.filters.iter().map(Done::json).collect();
    let lines: Vec<_> = work.filters.iter().map(Done::text).collect();
    global.print(&json!({ "filters": filters, "rejected": rejected }), &lines.join("\n"))
}

impl Forgetting<'_> {
    async fn forget(&mut self, scopes: &[&[u8]]) -> Result<(), Error> {
        for done in &mut self.filters {
            let reply = self.client.forget(done.name, scopes, self.cut_off).await;
            let action = format!("cannot forget in {}", done.name);
            done.reply.absorb(reply.map_err(|error| Error::from(error).during(action))?);
            done.scopes += scopes.len() as u64;
        }
        Ok(())
    }

    /// Returns the number of bad rows that `--max-bad-rows` has allowed.
    async fn forget_rows(&mut self, source: &Source) -> Result<u64, Error> {
        let mut reader = ReportingReader::open(source)?;
        while let Some(rows) = reader.next_rows()? {
            let scopes: Vec<_> = rows.iter().map(|(scope, ..)| scope).collect();
            self.forget(&scopes).await?;
        }
        Ok(reader.finish("whose scopes were NOT forgotten").rejected)
    }

    fn with_progress(&self, error: &Error) -> Error {
        let counts: Vec<_> = self.filters.iter().map(Done::count).collect();
        let counts = counts.join(", ");
        Error::Failed(format!("{error} (forgotten so far: {counts}; forgetting again is safe)"))
    }
}

impl Done<'_> {
    fn count(&self) -> String {
        format!("{} in {}", show::counted(self.scopes, "scope"), self.name)
    }

    fn text(&self) -> String {
        let erasure = self.reply.erasure.map(removals::erasure);
        let erasure = erasure.map(|erasure| format!("; the old bits {erasure}"));
        format!("forgot {}{}", self.count(), erasure.unwrap_or_default())
    }

    fn json(&self) -> Value {
        json!({
            "name": self.name,
            "forgotten": self.scopes,
            "erasure": self.reply.erasure.map(removals::erasure_json),
            "token": self.reply.token,
        })
    }
}
