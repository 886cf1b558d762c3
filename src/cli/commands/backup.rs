//! `bloomgate backup`.
//!
//! No file takes its name until all are written and synced. A backup that fails or is stopped
//! before then leaves the folder's earlier backup whole.

use std::collections::HashSet;
use std::fs::{DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::{Error, Global, output, show};
use crate::cli::backup::{Entry, FileNames, LIST_FILE, List, Stamp, State};
use crate::cli::output::download::{Failure, download};
use crate::cli::signals::Signals;
use crate::client::{Client, ErrorKind, FilterInfo};
use crate::io::staged::{StagedFile, SyncedFile, sync_name};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The folder, which is created if need be. An earlier backup in it is replaced
    dir: PathBuf,
}

pub(crate) async fn run(Args { dir }: Args, global: &Global) -> Result<(), Error> {
    let (client, taken) = (global.connect().await?, show::time(SystemTime::now()));
    let filters = client.list().await?;
    let _lock = take_folder(&dir).map_err(|cause| cannot_write(&dir, &cause))?;
    let earlier = List::read(&dir)
        .map_err(|error| Error::Failed(format!("{error}; back up into another folder")))?
        .map_or_else(Vec::new, |list| list.filters);

    // Before the temporary files exist, so that neither signal leaves them behind.
    let mut signals = Signals::install()?;
    let (mut entries, files) = tokio::select! {
        biased;
        signal = signals.next() => {
            return Err(Error::Failed(format!("stopped by {signal}; {} is as it was", dir.display())));
        }
        staged = stage_all(&client, filters, &dir, &earlier) => staged?,
    };
    entries.extend(dropped(earlier, &entries, &dir));
    let list = List { taken, filters: entries };
    let list_file = list.stage(&dir).map_err(|cause| cannot_write(&dir.join(LIST_FILE), &cause))?;
    for file in files.into_iter().chain([list_file]) {
        file.commit().map_err(|cause| cannot_write(&dir, &cause))?;
    }
    report(&list, &dir, global)
}

/// Creates the folder, and locks it against another backup.
fn take_folder(dir: &Path) -> io::Result<File> {
    // `verify` could no longer tell which kind of folder it is.
    if dir.join("log").is_dir() && dir.join("snapshots").is_dir() {
        return Err(io::Error::other("it is a data folder; name another"));
    }
    if dir.is_file() {
        return Err(io::Error::other("it is a file; name a folder"));
    }
    DirBuilder::new().recursive(true).mode(0o700).create(dir)?;
    sync_name(dir)?;
    let folder = File::open(dir)?;
    match folder.try_lock() {
        Err(TryLockError::WouldBlock) => Err(io::Error::other("another backup is writing there")),
        // Some file systems lock no folders. A mix of two backups still fails the list's stamps.
        _ => Ok(folder),
    }
}

async fn stage_all(
    client: &Client,
    filters: Vec<FilterInfo>,
    dir: &Path,
    earlier: &[Entry],
) -> Result<(Vec<Entry>, Vec<SyncedFile>), Error> {
    let mut names = FileNames::new(dir, earlier).map_err(|cause| cannot_write(dir, &cause))?;
    let (mut entries, mut files) = (Vec::new(), Vec::new());
    for FilterInfo { name, unavailable, .. } in filters {
        let file = names.of(&name);
        let path = dir.join(&file);
        if let Some(reason) = unavailable {
            output::warn(&format!("{name} is unavailable, and is not saved: {reason}"));
            entries.push(Entry { name, file, state: State::Unavailable });
            continue;
        }
        match stage(client, &name, &path).await {
            Ok((synced, stamp)) => {
                files.push(synced);
                entries.push(Entry { name, file, state: State::Saved(stamp) });
            }
            // It has been dropped since the listing.
            Err(Failure::Call(error)) if error.kind() == ErrorKind::NotFound => {}
            Err(Failure::Call(error)) => {
                return Err(Error::from(error).during(format_args!("cannot back up {name}")));
            }
            Err(Failure::Write(cause)) => return Err(cannot_write(&path, &cause)),
        }
    }
    Ok((entries, files))
}

async fn stage(client: &Client, name: &str, path: &Path) -> Result<(SyncedFile, Stamp), Failure> {
    let staged = StagedFile::create(path).map_err(Failure::Write)?;
    download(client, name, staged.file()).await?;
    let synced = staged.sync().map_err(Failure::Write)?;
    let stamp = Stamp::of(synced.temporary_path()).map_err(Failure::Write)?;
    Ok((synced, stamp))
}

/// The earlier entries whose filters are gone. Their files stay: after a drop by mistake, or a
/// backup of the wrong server, they may be the only copies.
fn dropped(earlier: Vec<Entry>, present: &[Entry], dir: &Path) -> Vec<Entry> {
    let present: HashSet<_> = present.iter().map(|entry| &entry.name).collect();
    let is_left = |entry: &Entry| !present.contains(&entry.name) && dir.join(&entry.file).exists();
    let left = earlier.into_iter().filter(is_left);
    left.map(|entry| Entry { state: State::Dropped, ..entry }).collect()
}

fn report(list: &List, dir: &Path, global: &Global) -> Result<(), Error> {
    let (mut saved, mut bytes, mut unavailable, mut notes) = (0, 0, 0, String::new());
    for Entry { name, file, state } in &list.filters {
        match state {
            State::Saved(stamp) => (saved, bytes) = (saved + 1, bytes + stamp.bytes),
            State::Unavailable => unavailable += 1,
            State::Dropped => {
                notes += &format!("\nnote: {name} is gone; {file} stays, but is not in the backup");
            }
        }
    }
    let (saved, dir) = (show::counted(saved, "filter"), dir.display());
    let text = format!("backed up {saved} to {dir} ({}){notes}", show::bytes(bytes));
    let printed = global.print(&list.json(), &text);
    if unavailable == 0 {
        return printed;
    }
    // An error in printing is ignored: a closed pipe would otherwise turn this into a success.
    let lacked = show::counted(unavailable, "unavailable filter");
    Err(Error::Failed(format!("the backup in {dir} is not whole: it lacks {lacked}")))
}

fn cannot_write(path: &Path, cause: &io::Error) -> Error {
    Error::Failed(format!("cannot write {}: {cause}", path.display()))
}
