//! `bloomgate check`.

use std::ffi::OsString;
use std::path::PathBuf;

use serde_json::{Value, json};

use super::{Error, Global, output};
use crate::cli::args::export_file::is_standard_input;
use crate::cli::args::items;
use crate::cli::args::lookup_target::LookupTarget;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The filter. It is left out with --file
    #[arg(required_unless_present = "file", allow_negative_numbers = true)]
    name: Option<OsString>,
    /// The items. Without any, one per line is read from standard input
    #[arg(value_name = "ITEM", allow_negative_numbers = true)]
    items: Vec<OsString>,
    /// The scope of all the items, such as a user
    #[arg(long, default_value = "", hide_default_value = true, allow_negative_numbers = true)]
    scope: String,
    /// Take items as bytes: nothing is decoded, and only LF ends a line
    #[arg(long)]
    raw: bool,
    /// Look in this export, with no server; - is standard input
    #[arg(long, value_name = "EXPORT")]
    pub(super) file: Option<PathBuf>,
}

pub(crate) async fn run(mut args: Args, global: &Global) -> Result<(), Error> {
    if let Some(file) = &args.file {
        // An export has no name, so the first argument is an item too.
        args.items.splice(..0, args.name.take());
        if args.items.is_empty() && is_standard_input(file) {
            let problem = "the export and the items cannot both come from standard input";
            return Err(Error::Usage(problem.into()));
        }
    }
    let batches = items::batches(&args.items, args.raw)?;
    let target = match &args.file {
        Some(file) => LookupTarget::export(file, "check --file - ITEM...").await?,
        None => {
            LookupTarget::named(&args.name.unwrap_or_default().to_string_lossy(), global).await?
        }
    };
    for batch in batches {
        let batch = batch?;
        let answers = target.contains(&args.scope, &batch).await?;
        let mut lines = Vec::new();
        for (item, maybe) in batch.iter().zip(answers) {
            if global.json {
                lines.extend(answer_json(item, maybe).to_string().bytes());
            } else {
                lines.extend(item);
                lines.extend(if maybe { "\tmaybe" } else { "\tabsent" }.bytes());
            }
            lines.push(b'\n');
        }
        output::bytes(&lines)?;
    }
    Ok(())
}

/// JSON has no bytes, and a lossy spelling would name another key.
fn answer_json(item: &[u8], maybe: bool) -> Value {
    match str::from_utf8(item) {
        Ok(text) => json!({ "item": text, "maybe_present": maybe }),
        Err(_) => {
            let hex: String = item.iter().map(|byte| format!("{byte:02x}")).collect();
            json!({ "item_hex": hex, "maybe_present": maybe })
        }
    }
}
