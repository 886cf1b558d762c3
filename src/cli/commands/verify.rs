//! `bloomgate verify`.

use std::path::PathBuf;

use serde_json::{Value, json};

use super::describe::state;
use super::{Error, Global, output, show};
use crate::server::{self, FilterCheck, Verification};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The data folder of a server that is not running
    dir: PathBuf,
}

pub(crate) fn run(Args { dir }: &Args, global: &Global) -> Result<(), Error> {
    let found = server::verify(dir).map_err(|error| match error {
        server::Error::FolderInUse(_) => Error::Failed(format!("{error}; stop that one first")),
        _ => Error::Failed(error.to_string()),
    })?;
    let verdict = found.is_sound().then(|| format!("{} is sound", dir.display()));
    let text = lines(&found).chain(verdict).collect::<Vec<_>>().join("\n");
    let printed = global.print(&json(&found), &text);
    if found.is_sound() {
        return printed;
    }
    // An error in printing is ignored: a closed pipe would otherwise turn this into a success.
    let unavailable = found.filters.iter().filter(|filter| filter.unavailable.is_some()).count();
    Err(Error::Failed(format!(
        "{} is not sound: {unavailable} of {} would be unavailable",
        dir.display(),
        show::counted(found.filters.len() as u64, "filter"),
    )))
}

fn lines(found: &Verification) -> impl Iterator<Item = String> {
    let rows = found.filters.iter().map(|FilterCheck { name, unavailable, .. }| {
        let reason = unavailable.as_ref().map(|reason| format!(": {reason}"));
        vec![name.clone(), format!("{}{}", state(unavailable), reason.unwrap_or_default())]
    });
    let damage = found.damage.iter().map(|problem| format!("damage: {problem}"));
    let torn = (found.torn_bytes > 0).then(|| {
        format!(
            "note: the log ends in a torn write of {}, as is normal after a crash; the next start \
             leaves it out",
            show::bytes(found.torn_bytes),
        )
    });
    [output::titled_table(&["NAME", "STATE"], rows)].into_iter().chain(damage).chain(torn)
}

fn json(found: &Verification) -> Value {
    let filter = |filter: &FilterCheck| {
        let FilterCheck { name, unavailable, .. } = filter;
        json!({ "name": name, "state": state(unavailable), "unavailable_reason": unavailable })
    };
    json!({
        "sound": found.is_sound(),
        "filters": found.filters.iter().map(filter).collect::<Value>(),
        "damage": found.damage,
        "torn_bytes": found.torn_bytes,
    })
}
