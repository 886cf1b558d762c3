//! `bloomgate check`.

use std::ffi::OsString;
use std::path::PathBuf;

use super::{Error, Global};
use crate::cli::args::export_file::is_standard_input;
use crate::cli::args::from_flags::KeysFromFlags;
use crate::cli::args::items;
use crate::cli::args::lookup_target::LookupTarget;
use crate::cli::output::answers::{Answer, Answers, Key, Origin};
use crate::cli::output::reader::{ReportingReader, Shown, dry_run};
use crate::cli::output::wrong_scope::{Given, ScopeWatch};
use crate::limits::LOOKUP_FILTERS_MAX;
use crate::source::Source;

const FINDS_NOTHING: &str = "a lookup finds nothing there";

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The filter, or several with commas between, of which any may have an item. It is left out with --file
    #[arg(required_unless_present = "file", allow_negative_numbers = true)]
    name: Option<OsString>,
    /// The items. Without any, one per line is read from standard input
    #[arg(value_name = "ITEM", allow_negative_numbers = true)]
    items: Vec<OsString>,
    /// The scope of all the items, such as a user
    #[arg(long, default_value = "", hide_default_value = true, allow_negative_numbers = true)]
    scope: String,
    /// Take items as bytes: nothing is decoded, and only LF ends a line
    #[arg(long, conflicts_with_all = ["from", "exec"])]
    raw: bool,
    /// Look in this export, with no server; - is standard input
    #[arg(long, value_name = "EXPORT")]
    pub(super) file: Option<PathBuf>,
    /// Print only the items with this answer, and not the answer
    #[arg(long, value_name = "ANSWER")]
    only: Option<Answer>,
    /// Say why each item answers as it does. This is slow, so it is for a few items
    #[arg(long)]
    explain: bool,
    #[command(flatten)]
    from: KeysFromFlags,
}

pub(crate) async fn run(mut args: Args, global: &Global) -> Result<(), Error> {
    let source = args.from.keys(&args.scope)?;
    if let Some(file) = &args.file {
        // An export has no name, so the first argument is an item too.
        args.items.splice(..0, args.name.take());
        let are_items_piped = match source {
            Some(_) => args.from.rest.reads_standard_input(),
            None => args.items.is_empty(),
        };
        if are_items_piped && is_standard_input(file) {
            let problem = "the export and the items cannot both come from standard input";
            return Err(Error::Usage(problem.into()));
        }
    }
    match source {
        None => check_items(&args, global).await,
        Some(_) if !args.items.is_empty() => {
            Err(Error::Usage("give ITEM or --from, not both".into()))
        }
        Some(source) if args.from.rest.is_dry_run() => dry_run(&source, Shown::Keys, global),
        Some(source) => check_rows(&args, &source, global).await,
    }
}

async fn check_items(args: &Args, global: &Global) -> Result<(), Error> {
    let batches = items::batches(&args.items, args.raw)?;
    let target = open(args, "check --file - ITEM...", global).await?;
    let answers = args.answers(&target, Origin::Items, global);
    let (names, mut watch) = (target.names(), ScopeWatch::new(Given::Items, FINDS_NOTHING));
    for batch in batches {
        let batch = batch?;
        let keys = batch.iter().map(|item| (args.scope.as_bytes(), &item[..]));
        let scopes = keys.clone().map(|(scope, _)| scope);
        // An empty batch is sent to find a wrong name, which explaining no key would not do.
        if args.explain && !batch.is_empty() {
            explain(keys, &target, &answers).await?;
        } else {
            answers.print(keys, &target.contains(&args.scope, &batch, global.json).await?)?;
        }
        // After the answers, so that a call which fails is not made to fail twice.
        watch.see(scopes, &names, |nth| target.info(nth)).await;
    }
    Ok(())
}

async fn check_rows(args: &Args, source: &Source, global: &Global) -> Result<(), Error> {
    let target = open(args, "check --file - --from ROWS", global).await?;
    let answers = args.answers(&target, Origin::Rows { has_scopes: source.has_scopes() }, global);
    // An empty call finds a wrong name, even if the source has no rows.
    target.contains_rows(&Default::default()).await?;
    let mut reader = ReportingReader::open(source)?.without_bar();
    let given = Given::of_rows(source, &args.scope);
    let (names, mut watch) = (target.names(), ScopeWatch::new(given, FINDS_NOTHING));
    while let Some(rows) = reader.next_rows()? {
        watch.see(rows.iter().map(|(scope, ..)| scope), &names, |nth| target.info(nth)).await;
        let keys = rows.iter().map(|(scope, item, _)| (scope, item));
        if args.explain {
            explain(keys, &target, &answers).await?;
        } else {
            answers.print(keys, &target.contains_rows(&rows).await?)?;
        }
    }
    reader.finish("whose keys have no answer");
    Ok(())
}

async fn explain(
    keys: impl Iterator<Item = Key<'_>>,
    target: &LookupTarget,
    answers: &Answers<'_>,
) -> Result<(), Error> {
    for key @ (scope, item) in keys {
        answers.print_explained(key, &target.explain(scope, item).await?)?;
    }
    Ok(())
}

/// `piped` is how this command would read an export from standard input.
async fn open(args: &Args, piped: &str, global: &Global) -> Result<LookupTarget, Error> {
    if let Some(file) = &args.file {
        return LookupTarget::export(file, piped).await;
    }
    let list = args.name.as_deref().unwrap_or_default().to_string_lossy();
    let names: Vec<_> = list.split(',').collect();
    if names.len() > LOOKUP_FILTERS_MAX || (names.len() > 1 && names.contains(&"")) {
        return Err(Error::Usage(format!(
            "give up to {LOOKUP_FILTERS_MAX} names with only a comma between, like seen,blocked"
        )));
    }
    LookupTarget::named(&names, global).await
}

impl Args {
    fn answers<'a>(
        &self,
        target: &'a LookupTarget,
        origin: Origin,
        global: &Global,
    ) -> Answers<'a> {
        Answers { filters: target.names(), origin, only: self.only, json: global.json }
    }
}
