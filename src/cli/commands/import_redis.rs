//! `bloomgate import-redis`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use indicatif::ProgressBar;
use serde_json::json;

use super::{Error, Global, output, show};
use crate::cli::args::redis_flags::RedisFlags;
use crate::cli::output::progress;
use crate::cli::signals::Signals;
use crate::client::Client;
use crate::model::Dump;
use crate::source::redis::{self, Keys, Reader, Settings, Summary, Watcher};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The filter
    name: String,
    /// One key, as a layer for the items that have no scope
    #[arg(long, required_unless_present = "prefix", conflicts_with = "prefix")]
    key: Option<OsString>,
    /// Every key that starts with this, each as a layer for the scope that is the rest of its name
    #[arg(long)]
    prefix: Option<OsString>,
    #[command(flatten)]
    redis: RedisFlags,
}

/// The filter's side of an import, and what it has acknowledged.
struct Loader<'a> {
    client: Client,
    name: &'a str,
    bar: &'a ProgressBar,
    keys: u64,
    /// Scopes that had been forgotten.
    revived: u64,
}

pub(crate) async fn run(args: Args, global: &Global) -> Result<(), Error> {
    let Args { name, key, prefix, redis } = args;
    let settings = redis.settings()?;
    let keys = match key {
        Some(key) => Keys::One(key.into_vec()),
        None => Keys::Prefix(prefix.unwrap_or_default().into_vec()),
    };
    let client = global.connect().await?;
    let retention = client.info(&name).await?.spec.and_then(|spec| spec.retention);

    let (mut signals, bar) = (Signals::install()?, progress::share());
    let mut loader = Loader { client, name: &name, bar: &bar, keys: 0, revived: 0 };
    let result = tokio::select! {
        result = loader.import(&settings, &keys) => result,
        signal = signals.next() => Err(Error::Failed(format!("stopped by {signal}"))),
    };
    bar.finish_and_clear();
    if loader.revived > 0 {
        let scopes = show::counted(loader.revived, "forgotten scope");
        output::warn(&format!(
            "Redis still had the items of {scopes}, which are now back in {name}"
        ));
    }
    let summary = result.map_err(|error| loader.with_progress(error))?;
    warn(&summary, retention.is_some(), &name);
    if summary.unreadable > 0 {
        let keys = show::counted(summary.unreadable, "key");
        let problem = format!("could not read {keys}, whose items would be reported absent");
        return Err(loader.with_progress(Error::Failed(problem)));
    }
    let json = json!({
        "name": name,
        "keys": summary.keys,
        "items": summary.items,
        "bytes": summary.bytes,
        "with_ttl": summary.with_ttl,
        "changed": summary.changed,
        "other_types": summary.other_types,
        "vanished": summary.vanished,
        "too_long": summary.too_long,
        "revived": loader.revived,
    });
    global.print(&json, &text(&summary, &name))
}

impl Loader<'_> {
    /// Reads each batch while the one before it is loaded.
    async fn import(&mut self, settings: &Settings, keys: &Keys) -> Result<Summary, Error> {
        let failed = |error: redis::Error| {
            Error::Failed(format!("cannot import from {}: {error}", settings.address))
        };
        let mut reader = Reader::open(settings, keys, self.bar).await.map_err(failed)?;
        let mut dumps = reader.next_dumps().await.map_err(failed)?;
        while !dumps.is_empty() {
            let (loaded, next) = tokio::join!(self.load(dumps), reader.next_dumps());
            loaded?;
            dumps = next.map_err(failed)?;
        }
        reader.finish().await.map_err(failed)
    }

    async fn load(&mut self, dumps: Vec<Dump>) -> Result<(), Error> {
        let count = dumps.len() as u64;
        self.revived += self.client.load_layers(self.name, dumps).await?;
        self.keys += count;
        self.bar.set_message(format!("{} imported", show::counted(self.keys, "key")));
        Ok(())
    }

    fn with_progress(&self, error: Error) -> Error {
        let keys = show::counted(self.keys, "key");
        let problem = format!("{error} ({keys} already imported; importing again is safe)");
        if self.keys == 0 { error } else { Error::Failed(problem) }
    }
}

impl Watcher for ProgressBar {
    fn progress(&self, share: f64) {
        progress::set_share(self, share);
    }

    fn warn(&self, message: &str) {
        self.suspend(|| output::warn(message));
    }
}

fn warn(summary: &Summary, has_retention: bool, name: &str) {
    if summary.changed > 0 {
        output::warn(&format!(
            "{} took writes while being read; items added to Redis since the import began may be \
             absent, unless they were also added to {name}",
            show::counted(summary.changed, "key"),
        ));
    }
    if has_retention && summary.keys > summary.with_ttl {
        output::warn(&format!(
            "{} had no TTL, and will outlast the retention of {name}",
            show::counted(summary.keys - summary.with_ttl, "key"),
        ));
    }
}

fn text(summary: &Summary, name: &str) -> String {
    let mut text = format!(
        "imported {} into {name}: {}, {}, {} with a TTL",
        show::counted(summary.keys, "key"),
        show::counted(summary.items, "item"),
        show::bytes(summary.bytes),
        show::count(summary.with_ttl),
    );
    let skipped = [
        (summary.other_types, "of another type"),
        (summary.vanished, "that vanished"),
        (summary.too_long, "with too long a name"),
    ];
    let skipped = skipped.into_iter().filter(|&(count, _)| count > 0);
    let skipped: Vec<_> =
        skipped.map(|(count, why)| format!("{} {why}", show::count(count))).collect();
    if !skipped.is_empty() {
        text += &format!("; skipped {}", skipped.join(", "));
    }
    text
}
