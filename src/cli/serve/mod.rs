//! `bloomgate serve`.

mod cluster;
mod config_file;
mod declare;
mod filters;
mod settings;
mod table;

use std::path::{Path, PathBuf};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::json;
use tracing::{error, info, warn};

use super::signals::{self, Signals};
use super::{Error, Global, output, show};
use crate::bloom::Kernel;
use crate::limits::FILES_RESERVED;
use crate::server::{self, Config, Server};
use config_file::Loaded;
use settings::Settings;
use table::Mistake;

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// A TOML file of settings and filters, which SIGHUP reloads. Flags and variables come first
    #[arg(long, env = "BLOOMGATE_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// Only report the mistakes in the config file, the certificates and the tokens
    #[arg(long, requires = "config")]
    check: bool,
    #[command(flatten)]
    flags: Settings,
}

pub(super) async fn run(args: Args, global: &Global) -> Result<(), Error> {
    if args.flags.has_conflicting_storage() {
        let message =
            "--in-memory and --data-dir (or their environment variables) cannot both be set";
        return Err(Error::Usage(message.into()));
    }
    let Loaded { settings, config } = match &args.config {
        Some(path) if args.check => return check(path, &args.flags, global),
        Some(path) => config_file::load(path, &args.flags).map_err(|all| refuse(path, &all))?,
        None => {
            let cluster = args.flags.cluster_config().map_err(Error::Usage)?;
            let config = Config { cluster, ..args.flags.config() };
            Loaded { settings: args.flags.clone(), config }
        }
    };
    if let Some(name) = settings.general.kernel {
        Kernel::select(name).map_err(|error| Error::Failed(error.to_string()))?;
    }
    // Before anything else starts, so that whoever has seen a port open can rely on a clean stop.
    let (mut signals, mut hangups) = (Signals::install()?, signals::hangups()?);
    output::logging::start(global, settings.general.log_format, settings.general.log_level)?;
    raise_file_limit(config.max_connections);

    let server = tokio::select! {
        // A server that has started gets a proper shutdown, even if a signal is waiting too.
        biased;
        started = Server::start(config.clone()) => started.map_err(|error| explain(&error, &config))?,
        signal = signals.next() => {
            info!(signal, "stopped while starting");
            return Ok(());
        }
    };
    let signal = loop {
        tokio::select! {
            signal = signals.next() => break signal,
            _ = hangups.recv() => reload(&args, &settings, &server),
        }
    };
    info!(signal, "stopping");
    tokio::select! {
        stopped = server.shutdown() => stopped.map_err(|error| explain(&error, &config)),
        signal = signals.next() => {
            Err(Error::Failed(format!("a second signal, {signal}, cut the shutdown short")))
        }
    }
}

/// Raises the soft limit on open files, which is usually 1,024. If that fails, the server warns.
fn raise_file_limit(connections: usize) {
    let limit = getrlimit(Resource::Nofile);
    let wanted = connections.saturating_add(FILES_RESERVED) as u64;
    if limit.current.is_some_and(|current| current < wanted) {
        let current = Some(wanted.min(limit.maximum.unwrap_or(wanted)));
        let _ = setrlimit(Resource::Nofile, Rlimit { current, ..limit });
    }
}

fn check(path: &Path, flags: &Settings, global: &Global) -> Result<(), Error> {
    let loaded = config_file::load(path, flags).and_then(|loaded| {
        // A flag or a variable may have named the file, so there is no line to give.
        let mistake =
            |problem| Mistake { line: 0, message: format!("cannot be served: {problem}") };
        let mistakes: Vec<_> = loaded.config.check_files().into_iter().map(mistake).collect();
        if mistakes.is_empty() { Ok(loaded) } else { Err(mistakes) }
    });
    if global.json {
        let mistakes = loaded.as_ref().err().into_iter().flatten();
        let mistakes = mistakes.map(|it| json!({ "line": it.line, "message": it.message }));
        output::json(
            &json!({ "valid": loaded.is_ok(), "mistakes": mistakes.collect::<Vec<_>>() }),
        )?;
    }
    let filters = loaded.map_err(|mistakes| refuse(path, &mistakes))?.config.filters;
    filters.iter().filter_map(|filter| filter.warning()).for_each(|warning| output::warn(&warning));
    if global.json {
        return Ok(());
    }
    let sourced = filters.iter().filter(|filter| filter.build.is_some()).count();
    let filters = show::counted(filters.len() as u64, "filter");
    output::line(&format!("{} is valid: {filters}, {sourced} with a source", path.display()))
}

/// `FILE:LINE: MESSAGE`, which editors can jump to.
fn located(path: &Path, Mistake { line, message }: &Mistake) -> String {
    match line {
        0 => format!("{} {message}", path.display()),
        line => format!("{}:{line}: {message}", path.display()),
    }
}

fn refuse(path: &Path, mistakes: &[Mistake]) -> Error {
    if let [only] = mistakes {
        return Error::Failed(located(path, only));
    }
    mistakes.iter().for_each(|mistake| output::note("error", &located(path, mistake)));
    Error::Failed(format!(
        "{} has {}",
        path.display(),
        show::counted(mistakes.len() as u64, "mistake")
    ))
}

/// Applies the config file again, unless it has a mistake.
fn reload(args: &Args, running: &Settings, server: &Server) {
    let Some(path) = &args.config else {
        return warn!("SIGHUP: there is no config file to reload");
    };
    match config_file::load(path, &args.flags) {
        Ok(Loaded { settings, config }) => {
            if running.needs_restart(settings) {
                warn!("of the changes under [server], all but log_retention wait for a restart");
            }
            server.reload(Ok(config));
        }
        Err(mistakes) => {
            for mistake in &mistakes {
                error!(mistake = located(path, mistake), "the config file was not reloaded");
            }
            let first = mistakes.first().map(|first| located(path, first)).unwrap_or_default();
            server.reload(Err(match mistakes.len() {
                0 | 1 => first,
                count => format!("{first} (the first of {count} mistakes)"),
            }));
        }
    }
}

/// Adds the flag that would help, which the library does not know.
fn explain(error: &server::Error, config: &Config) -> Error {
    let advice = match error {
        server::Error::Listen { address, .. } if *address == config.admin_listen => {
            "; choose another address with --admin-listen"
        }
        server::Error::Listen { address, .. } if Some(*address) == config.resp_listen => {
            "; choose another address with --resp-listen"
        }
        server::Error::Listen { .. } => "; choose another address with --listen",
        server::Error::FolderInUse(_) => {
            "; stop that one, choose another folder with --data-dir, or pass --in-memory"
        }
        server::Error::Setting(problem) => return Error::Usage(problem.clone()),
        server::Error::UnknownMemory => " with --max-memory",
        _ => "",
    };
    Error::Failed(format!("{error}{advice}"))
}
