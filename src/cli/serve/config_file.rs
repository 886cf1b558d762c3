//! Reading the config file: all of it, or a list of all that is wrong with it.

use std::path::Path;

use toml::de::DeTable;

use super::cluster::read_properties;
use super::filters;
use super::settings::Settings;
use super::table::{Mistake, Mistakes, Table};
use crate::io::kafka::Kafka;
use crate::io::text_file;
use crate::server::Config;

/// What a server is to run with.
pub(super) struct Loaded {
    /// The flags, and the file's settings where there is no flag.
    pub(super) settings: Settings,
    pub(super) config: Config,
}

/// Reads the file and nothing else: no source is opened. Line 0 stands for the whole file.
pub(super) fn load(path: &Path, flags: &Settings) -> Result<Loaded, Vec<Mistake>> {
    let whole = |cause| vec![Mistake { line: 0, message: format!("cannot be read: {cause}") }];
    let text = text_file::read(path).map_err(whole)?;
    let path = std::path::absolute(path).map_err(whole)?;
    let folder = path.parent().unwrap_or(&path);
    let (document, errors) = DeTable::parse_recoverable(&text);
    let mistakes = Mistakes::of(&text, &errors);

    let mut top = Table::top(document.get_ref(), folder, &mistakes);
    let mut file = top.table("server").map(Settings::read).unwrap_or_default();
    if let Some(table) = top.table("kafka") {
        read_properties(table, "", file.kafka.insert(Kafka::default()));
    }
    let settings = flags.clone().or(file);
    let mut config = settings.config();
    match settings.cluster_config() {
        Ok(cluster) => config.cluster = cluster,
        Err(problem) => top.reject("server", format_args!("has a mistake: {problem}")),
    }
    config.filters = top.table("filters").map_or(Vec::new(), |table| filters::read(table, &config));
    for problem in config.tls_mistake().map(Into::into).into_iter().chain(config.scopes().err()) {
        top.reject("server", format_args!("has a mistake: {problem}"));
    }
    top.finish();

    if mistakes.count() == 0 {
        Ok(Loaded { settings, config })
    } else {
        Err(mistakes.into_sorted())
    }
}
