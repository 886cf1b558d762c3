//! `bloomgate verify`.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::describe::state;
use super::{Error, Global, output, show};
use crate::cli::args::export_file::{ExportFile, is_standard_input, shown};
use crate::cli::backup::{LIST_FILE, List, State};
use crate::server::{self, FilterCheck, Verification};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The data folder of a server that is not running, a backup's folder, or an export; - is
    /// standard input
    #[arg(value_name = "DIR|EXPORT")]
    path: Option<PathBuf>,
}

/// What a check has found.
struct Report {
    json: Value,
    lines: Vec<String>,
    /// Why it is not sound.
    fault: Option<String>,
}

pub(crate) fn run(args: &Args, global: &Global) -> Result<(), Error> {
    let ((Some(path), None) | (None, Some(path))) = (&args.path, &global.local.dir) else {
        return Err(Error::Usage("one DIR or EXPORT is required (see --help)".into()));
    };
    let is_export = is_standard_input(path) || path.metadata().is_ok_and(|it| !it.is_dir());
    let Report { json, mut lines, fault } = if is_export {
        check_export(path)?
    } else if path.join(LIST_FILE).exists() {
        check_backup(path)
    } else {
        check_data_folder(path)?
    };
    let Some(fault) = fault else {
        lines.push(format!("{} is sound", shown(path)));
        return global.print(&json, &lines.join("\n"));
    };
    if global.json || !lines.is_empty() {
        // An error in printing is ignored: a closed pipe would otherwise turn this into a success.
        let _ = global.print(&json, &lines.join("\n"));
    }
    Err(Error::Failed(format!("{} is not sound: {fault}", shown(path))))
}

fn check_export(path: &Path) -> Result<Report, Error> {
    let (partitions, fault) = match ExportFile::open(path, "verify -").and_then(|it| it.verify()) {
        Ok(partitions) => (Some(partitions), None),
        Err(Error::Failed(fault)) => (None, Some(fault)),
        Err(other) => return Err(other),
    };
    let note = partitions
        .filter(|&count| count > 1)
        .map(|count| format!("note: it can be restored only to a cluster of {count} partitions"));
    let json =
        json!({ "sound": fault.is_none(), "partitions": partitions, "damage": fault.as_slice() });
    Ok(Report { json, lines: Vec::from_iter(note), fault })
}

fn check_backup(dir: &Path) -> Report {
    let (list, unreadable) = match List::read(dir) {
        Ok(list) => (list, None),
        Err(error) => (None, Some(error.to_string())),
    };
    let (mut rows, mut filters, mut damage) = (Vec::new(), Vec::new(), Vec::new());
    for entry in list.iter().flat_map(|list| &list.filters).filter(|it| it.state != State::Dropped)
    {
        let problem = entry.problem(dir);
        filters.push(json!({ "name": entry.name, "file": entry.file, "problem": problem }));
        rows.push(vec![entry.name.clone(), problem.clone().unwrap_or("sound".into())]);
        damage.extend(problem);
    }
    let all = show::counted(rows.len() as u64, "filter");
    let lost =
        (!damage.is_empty()).then(|| format!("{} of {all} cannot be restored", damage.len()));
    let (fault, taken) = (unreadable.clone().or(lost), list.map(|list| list.taken));
    damage.extend(unreadable);
    let table = output::titled_table(&["NAME", "STATE"], rows.into_iter());
    Report {
        json: json!({ "sound": fault.is_none(), "taken": taken, "filters": filters, "damage": damage }),
        lines: taken
            .map_or_else(Vec::new, |taken| vec![table, format!("note: it was taken at {taken}")]),
        fault,
    }
}

fn check_data_folder(dir: &Path) -> Result<Report, Error> {
    let found = server::verify(dir).map_err(|error| match error {
        server::Error::FolderInUse(_) => Error::Failed(format!("{error}; stop that one first")),
        _ => Error::Failed(error.to_string()),
    })?;
    let unavailable = found.filters.iter().filter(|filter| filter.unavailable.is_some()).count();
    let all = show::counted(found.filters.len() as u64, "filter");
    let fault = (!found.is_sound()).then(|| format!("{unavailable} of {all} would be unavailable"));
    Ok(Report { json: json(&found), lines: lines(&found).collect(), fault })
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
