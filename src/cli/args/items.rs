//! The arguments that name a filter and its items, and the items that they stand for.

use std::ffi::OsString;
use std::io::{self, IsTerminal};

use super::lines::ItemLines;
use crate::cli::{Error, output};

pub(crate) const USE_FROM: &str = "--from FILE";

#[derive(Debug, clap::Args)]
pub(crate) struct Items {
    /// The filter
    pub(crate) name: String,
    /// The items. Without any, one per line is read from standard input
    #[arg(value_name = "ITEM", allow_negative_numbers = true)]
    items: Vec<OsString>,
    /// The scope of all the items, such as a user
    #[arg(long, default_value = "", hide_default_value = true, allow_negative_numbers = true)]
    pub(crate) scope: String,
    /// Take items as bytes: nothing is decoded, and only LF ends a line
    #[arg(long)]
    raw: bool,
}

/// Text is the same key as its bytes, so all items travel as bytes.
type Batches = Box<dyn Iterator<Item = Result<Vec<Vec<u8>>, Error>>>;

impl Items {
    /// `file_advice` says how the command reads a file of items.
    pub(crate) fn batches(&self, file_advice: &str) -> Result<Batches, Error> {
        read(&self.items, self.raw, file_advice)
    }
}

/// As [`Items::batches`], for a command that has `--from`.
pub(crate) fn batches(items: &[OsString], raw: bool) -> Result<Batches, Error> {
    read(items, raw, USE_FROM)
}

/// The items that were given as arguments, or without any, those of standard input.
fn read(items: &[OsString], raw: bool, file_advice: &str) -> Result<Batches, Error> {
    if items.is_empty() {
        return Ok(standard_input(raw));
    }
    // Taken as an item, it would succeed and leave the piped items unread.
    if items == ["-"] {
        let problem = "to read standard input, give no ITEM; the item \"-\" can be piped in";
        return Err(Error::Usage(problem.into()));
    }
    if let Some(index) = items.iter().position(|item| !raw && item.to_str().is_none()) {
        let problem = format!("item {} is not UTF-8; --raw takes it as bytes", index + 1);
        return Err(Error::Usage(problem));
    }
    // Only a warning, since file names are items like any others.
    if let [only] = items
        && std::fs::metadata(only).is_ok_and(|file| !file.is_dir())
    {
        output::warn(&format!(
            "{only:?} is taken as one item, and the file of that name is not read; to read it, \
             use {file_advice}"
        ));
    }
    let items = items.iter().map(|item| item.as_encoded_bytes().to_vec()).collect();
    Ok(Box::new(std::iter::once(Ok(items))))
}

fn standard_input(raw: bool) -> Batches {
    let mut lines = ItemLines::new(Box::new(io::stdin()), raw);
    let (mut at_terminal, mut warned) = (io::stdin().is_terminal(), false);
    let read = std::iter::from_fn(move || {
        if std::mem::take(&mut at_terminal) {
            output::note("note", "type one item per line, and Ctrl-D to end");
        }
        let batch = lines.next()?;
        if let Some((line, oddity)) = lines.first_oddity.filter(|_| !warned) {
            warned = true;
            output::warn(&format!("line {line} {oddity}; every line is taken whole, as one item"));
        }
        Some(batch.map_err(Error::Failed))
    });
    // An empty batch first finds a wrong name or time at once, even if no input ever comes.
    Box::new(std::iter::once(Ok(Vec::new())).chain(read))
}
