//! `--from`: files of keys or scopes, for the commands that also take those as arguments.

use super::source_flags::{FileFlags, IdFlags, Setting};
use crate::cli::Error;
use crate::source::Source;

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Source options")]
pub(crate) struct FromFlags {
    /// Read this file, folder, glob or URL, as `import` would; - is standard input. May be repeated
    #[arg(long, value_name = "FILE")]
    from: Vec<String>,
    /// The scopes' column: a name, a dotted path or a number from 1
    #[arg(long, value_name = "COLUMN")]
    scope_column: Option<String>,
    #[command(flatten)]
    ids: IdFlags,
    #[command(flatten)]
    files: FileFlags,
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Source options")]
pub(crate) struct KeysFromFlags {
    /// The items' column: a name, a dotted path or a number from 1; ids[] or views[].id for a list [default: each whole line]
    #[arg(long, value_name = "COLUMN")]
    item_column: Option<String>,
    /// Spell items as an application would send them: integer, uuid or objectid
    #[arg(long, value_name = "KIND")]
    item_as: Option<String>,
    #[command(flatten)]
    pub(crate) rest: FromFlags,
}

impl FromFlags {
    pub(crate) fn is_dry_run(&self) -> bool {
        self.files.dry_run
    }

    fn is_given(&self) -> bool {
        !self.from.is_empty() || self.files.exec.is_some()
    }

    pub(crate) fn reads_standard_input(&self) -> bool {
        self.from.iter().any(|input| input == "-")
    }

    /// A source whose rows are scopes. `None` without `--from` or `--exec`.
    pub(crate) fn scopes(&self) -> Result<Option<Source>, Error> {
        let mut source = Source::default();
        source.is_of_scopes = true;
        self.source(source, &[])
    }

    fn source(&self, source: Source, more: &[Setting<'_>]) -> Result<Option<Source>, Error> {
        let column = ("scope_column", self.scope_column.as_deref());
        let mut settings = more.iter().copied().chain([column]).chain(self.ids.options());
        if self.is_given() {
            return self.files.complete(source, &self.from, settings).map(Some);
        }
        // If such a flag were ignored, each whole row of a piped table would be taken as an item.
        match settings.find_map(|(key, value)| value.and(Some(key))).or(self.files.any_given()) {
            None => Ok(None),
            Some(key) => Err(Error::Usage(format!(
                "--{} needs --from FILE, --from - for standard input, or --exec",
                key.replace('_', "-")
            ))),
        }
    }
}

impl KeysFromFlags {
    /// A source of keys, all within `scope` unless that is empty. `None` without `--from` or `--exec`.
    pub(crate) fn keys(&self, scope: &str) -> Result<Option<Source>, Error> {
        let scope = Some(scope).filter(|scope| !scope.is_empty() && self.rest.is_given());
        let settings = [
            ("item_column", self.item_column.as_deref()),
            ("item_as", self.item_as.as_deref()),
            ("scope", scope),
        ];
        self.rest.source(Source::default(), &settings)
    }
}
