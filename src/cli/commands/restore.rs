//! `bloomgate restore`.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use tokio::io::AsyncReadExt;

use super::{Error, Global, describe, output, show};
use crate::cli::args::export_file::{ExportFile, is_standard_input, shown};
use crate::cli::backup::{Entry, LIST_FILE, List, State};
use crate::cli::output::progress;
use crate::client::{Client, ErrorKind, FilterInfo};

const PIPED: &str = "restore NAME -";

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The filter to make, or alone, a folder from `bloomgate backup` to make all its filters
    #[arg(value_name = "NAME|DIR")]
    target: PathBuf,
    /// A file from `bloomgate export`, a snapshot, or a backup's folder; - is standard input
    file: Option<PathBuf>,
    /// Replace a filter of that name, and lose its keys
    #[arg(long)]
    replace: bool,
}

pub(crate) async fn run(
    Args { target, file, replace }: Args,
    global: &Global,
) -> Result<(), Error> {
    let source = file.as_ref().unwrap_or(&target);
    let result = match &file {
        Some(file) => restore_one(&target.to_string_lossy(), file, replace, global).await,
        None => restore_all(&target, replace, global).await,
    };
    result.map_err(|error| error.during(format_args!("cannot restore from {}", shown(source))))
}

async fn restore_one(name: &str, path: &Path, replace: bool, global: &Global) -> Result<(), Error> {
    let is_backup = path.is_dir() && !is_standard_input(path);
    let path = if is_backup { file_in_backup(name, path)? } else { path.into() };
    let file = ExportFile::open(&path, PIPED)?;
    let info = upload(&global.connect().await?, name, file, replace).await?;
    global.print(&describe::json(&info), &summary(&info))
}

fn file_in_backup(name: &str, dir: &Path) -> Result<PathBuf, Error> {
    let Some(entry) = read_list(dir)?.filters.into_iter().find(|entry| entry.name == name) else {
        return Err(Error::Failed(format!("the backup has no filter named {name:?}")));
    };
    let path = dir.join(&entry.file);
    match entry.problem(dir) {
        None => Ok(path),
        Some(problem) if !matches!(entry.state, State::Saved(_)) && path.exists() => {
            Err(Error::Failed(format!("{problem}; {} is an older export of it", path.display())))
        }
        Some(problem) => Err(Error::Failed(problem)),
    }
}

/// Prints only after the last filter, so that a closed standard output cannot stop the work.
async fn restore_all(dir: &Path, replace: bool, global: &Global) -> Result<(), Error> {
    if !dir.is_dir() {
        let forms = "restore takes NAME FILE, or a backup's folder alone";
        return Err(if dir.exists() || is_standard_input(dir) {
            Error::Usage(format!("{} is not a folder; {forms}", shown(dir)))
        } else {
            Error::Failed(format!("there is no such folder; {forms}"))
        });
    }
    let List { taken, filters } = read_list(dir)?;
    let saved: Vec<_> = filters.iter().filter(|it| matches!(it.state, State::Saved(_))).collect();
    refuse_if_any(saved.iter().filter_map(|entry| entry.problem(dir)).collect())?;
    let client = global.connect().await?;
    if !replace {
        let names: HashSet<_> = client.list().await?.into_iter().map(|info| info.name).collect();
        let clashes = saved.iter().filter(|entry| names.contains(&entry.name));
        refuse_if_any(clashes.map(|entry| name_is_taken(&entry.name)).collect())?;
    }

    let mut restored = Vec::new();
    for Entry { name, file, .. } in &saved {
        let one = async {
            upload(&client, name, ExportFile::open(&dir.join(file), PIPED)?, replace).await
        };
        restored.push(one.await.map_err(|error| {
            let (done, all) = (restored.len(), show::counted(saved.len() as u64, "filter"));
            Error::Failed(format!("{file}: {error} ({done} of {all} already restored)"))
        })?);
    }
    let count = show::counted(restored.len() as u64, "filter");
    let total = format!("restored {count} from the backup of {taken}");
    let text = restored.iter().map(summary).chain([total]).collect::<Vec<_>>().join("\n");
    let printed = global.print(&restored.iter().map(describe::json).collect(), &text);

    let lacked = filters.iter().filter(|entry| entry.state == State::Unavailable);
    let lacked: Vec<_> = lacked.map(|entry| &entry.name[..]).collect();
    if lacked.is_empty() {
        return printed;
    }
    Err(Error::Failed(format!(
        "it lacks what was unavailable at the backup: {} (all else is restored)",
        lacked.join(", ")
    )))
}

fn read_list(dir: &Path) -> Result<List, Error> {
    List::read(dir)?.ok_or_else(|| {
        Error::Failed(format!(
            "the directory has no {LIST_FILE}, so it is not a backup, or one that was cut short; \
             `bloomgate restore NAME FILE` takes a single export"
        ))
    })
}

/// Reports all the problems in one run.
fn refuse_if_any(mut problems: Vec<String>) -> Result<(), Error> {
    let Some(last) = problems.pop() else { return Ok(()) };
    problems.iter().for_each(|problem| output::note("error", problem));
    Err(Error::Failed(format!("{last} (nothing was restored)")))
}

async fn upload(
    client: &Client,
    name: &str,
    file: ExportFile,
    replace: bool,
) -> Result<FilterInfo, Error> {
    let bar = progress::bytes(file.bytes());
    // Read on another thread, so that a refusal does not wait for a slow pipe.
    let whole = file.head.as_slice().chain(tokio::fs::File::from_std(file.rest));
    let advance = move |sent| bar.set_position(sent);
    client.restore(name, replace, whole, advance).await.map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => Error::Failed(name_is_taken(name)),
        _ => error.into(),
    })
}

fn name_is_taken(name: &str) -> String {
    format!("filter {name:?} already exists; pass --replace to put the file in its place")
}

fn summary(info: &FilterInfo) -> String {
    format!("restored {}", describe::summary(info))
}
