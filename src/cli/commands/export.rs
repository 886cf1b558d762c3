//! `bloomgate export`.

use std::fs::{self, File, Metadata, OpenOptions};
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use serde_json::json;

use super::{Error, Global, show};
use crate::cli::output::download::{Failure, download};
use crate::cli::signals::Signals;
use crate::io::staged::StagedFile;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The filter
    name: String,
    /// The file to write or replace; - is standard output
    file: PathBuf,
}

pub(crate) async fn run(args: Args, global: &Global) -> Result<(), Error> {
    let existing = fs::metadata(&args.file).ok();
    if args.file.as_os_str() == "-" || existing.as_ref().is_some_and(is_standard_output) {
        if global.json {
            let problem = "the export and --json cannot both go to standard output; name a file";
            return Err(Error::Usage(problem.into()));
        }
        let stdout = standard_output().map_err(|cause| args.failed(&cause))?;
        return args.download(&stdout, global).await.map(drop);
    }
    if existing.as_ref().is_some_and(Metadata::is_dir) || ends_with_slash(&args.file) {
        return Err(args.failed(&io::Error::other("it names a folder; add a file name")));
    }
    let bytes = if existing.is_some_and(|existing| !existing.is_file()) {
        // A rename would put a file in the place of the pipe or the device.
        let stream = OpenOptions::new().write(true).open(&args.file);
        args.download(&stream.map_err(|cause| args.failed(&cause))?, global).await?
    } else {
        args.replace_file(global).await?
    };

    let Args { name, file } = args;
    let text = format!("exported {name} to {} ({})", file.display(), show::bytes(bytes));
    global.print(&json!({ "name": name, "file": file.to_string_lossy(), "bytes": bytes }), &text)
}

impl Args {
    async fn replace_file(&self, global: &Global) -> Result<u64, Error> {
        // Before the temporary file exists, so that neither signal leaves it behind.
        let mut signals = Signals::install()?;
        let staged = StagedFile::create(&self.file).map_err(|cause| self.failed(&cause))?;
        let bytes = tokio::select! {
            biased;
            signal = signals.next() => {
                let file = self.file.display();
                return Err(Error::Failed(format!("stopped by {signal}; {file} was not written")));
            }
            bytes = self.download(staged.file(), global) => bytes?,
        };
        staged.commit().map_err(|cause| self.failed(&cause))?;
        Ok(bytes)
    }

    async fn download(&self, file: &File, global: &Global) -> Result<u64, Error> {
        if file.is_terminal() {
            let problem =
                "an export is binary and does not go to a terminal; name a file, or pipe it";
            return Err(Error::Usage(problem.into()));
        }
        let client = global.connect().await?;
        download(&client, &self.name, file).await.map_err(|failure| match failure {
            Failure::Call(error) => error.into(),
            Failure::Write(cause) => self.failed(&cause),
        })
    }

    fn failed(&self, cause: &io::Error) -> Error {
        match cause.kind() {
            io::ErrorKind::BrokenPipe => Error::OutputCut,
            _ if self.file.as_os_str() == "-" => {
                Error::Failed(format!("cannot write to standard output: {cause}"))
            }
            _ => Error::Failed(format!("cannot write {}: {cause}", self.file.display())),
        }
    }
}

/// Standard output without the line buffer of `io::stdout`.
fn standard_output() -> io::Result<File> {
    io::stdout().as_fd().try_clone_to_owned().map(File::from)
}

/// True of `/dev/stdout`, where a summary would end up inside the export.
fn is_standard_output(file: &Metadata) -> bool {
    let stdout = standard_output().and_then(|stdout| stdout.metadata());
    stdout.is_ok_and(|stdout| (stdout.dev(), stdout.ino()) == (file.dev(), file.ino()))
}

fn ends_with_slash(path: &Path) -> bool {
    path.as_os_str().as_encoded_bytes().ends_with(b"/")
}
