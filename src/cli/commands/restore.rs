//! `bloomgate restore`.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::os::fd::AsFd;
use std::path::PathBuf;

use tokio::io::AsyncReadExt;

use super::{Error, Global, describe};
use crate::cli::output::progress;
use crate::client::ErrorKind;
use crate::store::check_not_one_partition;

/// Enough to tell text from an export, whose header has zero bytes well before this.
const HEAD_BYTES: u64 = 64;
const EXPORT_MAGIC: &[u8] = b"BGFILTER";
/// What exports get packed with: the first bytes, the format, and a command that unpacks it.
const PACKED: [(&[u8], &str, &str); 5] = [
    (b"\x1f\x8b", "gzip", "gzip -dc"),
    (b"\x28\xb5\x2f\xfd", "zstd", "zstd -dc"),
    (b"\xfd7zXZ\0", "xz", "xz -dc"),
    (b"BZh", "bzip2", "bzip2 -dc"),
    (b"PK\x03\x04", "zip", "unzip -p"),
];

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The filter to make
    name: String,
    /// A file from `bloomgate export`, or a snapshot; - is standard input
    file: PathBuf,
    /// Replace a filter of that name, and lose its keys
    #[arg(long)]
    replace: bool,
}

pub(crate) async fn run(args: Args, global: &Global) -> Result<(), Error> {
    let file = args.open().map_err(|cause| args.failed(cause))?;
    if file.is_terminal() {
        let problem = "an export cannot be typed at a terminal; name a file, or pipe one in";
        return Err(Error::Usage(problem.into()));
    }
    let path = args.file.canonicalize().unwrap_or_else(|_| args.file.clone());
    check_not_one_partition(&path).map_err(|problem| args.failed(problem))?;
    let mut head = Vec::new();
    (&file).take(HEAD_BYTES).read_to_end(&mut head).map_err(|cause| args.failed(cause))?;
    if let Some(problem) = mistaken_file(&head) {
        return Err(args.failed(problem));
    }

    let client = global.connect().await?;
    let length = file.metadata().ok().filter(|file| file.is_file()).map(|file| file.len());
    let bar = progress::bytes(length);
    // Read on another thread, so that a refusal does not wait for a slow pipe.
    let whole = AsyncReadExt::chain(&head[..], tokio::fs::File::from_std(file));
    let advance = move |sent| bar.set_position(sent);
    let restored = client.restore(&args.name, args.replace, whole, advance).await;
    let info = restored.map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => args.failed(format_args!(
            "filter {:?} already exists; pass --replace to put the file in its place",
            args.name
        )),
        _ => args.failed(Error::from(error)),
    })?;
    global.print(&describe::json(&info), &format!("restored {}", describe::summary(&info)))
}

impl Args {
    fn is_standard_input(&self) -> bool {
        self.file.as_os_str() == "-"
    }

    fn open(&self) -> io::Result<File> {
        if self.is_standard_input() {
            io::stdin().as_fd().try_clone_to_owned().map(File::from)
        } else {
            File::open(&self.file)
        }
    }

    fn failed(&self, problem: impl Display) -> Error {
        let file = self.file.to_string_lossy();
        let source = if self.is_standard_input() { "standard input" } else { &file };
        Error::Failed(format!("cannot restore from {source}: {problem}"))
    }
}

/// Explains a file that is not an export at all, which the server would only call damaged.
fn mistaken_file(head: &[u8]) -> Option<String> {
    if head.is_empty() {
        return Some("it is empty".into());
    }
    if head.iter().zip(EXPORT_MAGIC).all(|(found, expected)| found == expected) {
        return None;
    }
    if let Some((_, format, unpack)) = PACKED.iter().find(|(magic, ..)| head.starts_with(magic)) {
        return Some(format!(
            "it is compressed with {format}; unpack it with `{unpack} FILE | bloomgate restore NAME -`"
        ));
    }
    let utf16 = head.starts_with(b"\xff\xfe") || head.starts_with(b"\xfe\xff");
    let plain = head.iter().all(|byte| !byte.is_ascii_control() || byte.is_ascii_whitespace());
    (utf16 || plain).then(|| {
        "it is text, not a file from `bloomgate export`; to load one item per line, use \
         `bloomgate add NAME < FILE`"
            .into()
    })
}
