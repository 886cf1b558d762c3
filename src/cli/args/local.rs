//! `--local`: a data folder that the command opens itself.

use std::path::PathBuf;

use tokio::sync::Mutex;

use super::parse;
use crate::cli::Error;
use crate::cli::output::logging;
use crate::client::Client;
use crate::filter::MemoryBudget;
use crate::server::{self, InProcess};
use crate::store::system_memory_limit;

/// The variable that `serve` reads, so that a folder's filters fit here if they fit there.
const MEMORY_VARIABLE: &str = "BLOOMGATE_MAX_MEMORY";

#[derive(clap::Args)]
pub(crate) struct Local {
    /// Work on this data folder, with no server. It is created if need be
    #[arg(id = "local", long = "local", global = true, value_name = "DIR")]
    pub(crate) dir: Option<PathBuf>,
    #[arg(skip)]
    opened: Mutex<Option<InProcess>>,
}

impl Local {
    /// Opens the folder at the first call. `None` without `--local`.
    pub(crate) async fn connect(&self) -> Result<Option<Client>, Error> {
        let Some(dir) = &self.dir else { return Ok(None) };
        let mut opened = self.opened.lock().await;
        if opened.is_none() {
            logging::show_store_warnings();
            *opened = Some(InProcess::open(dir, memory_budget()?).await.map_err(explain)?);
        }
        Ok(opened.as_ref().map(InProcess::client))
    }

    /// Closes the folder, if the command has opened it.
    pub(crate) async fn close(self) -> Result<(), Error> {
        let Some(opened) = self.opened.into_inner() else { return Ok(()) };
        let closed = opened.close().await;
        closed.map_err(|error| Error::Failed(format!("cannot close the data folder: {error}")))
    }
}

impl std::fmt::Debug for Local {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Local").field("dir", &self.dir).finish_non_exhaustive()
    }
}

/// The budget for filters in this process. The default is the most that a server takes by default.
pub(crate) fn memory_budget() -> Result<MemoryBudget, Error> {
    let Some(size) = std::env::var_os(MEMORY_VARIABLE).filter(|size| !size.is_empty()) else {
        let limit = system_memory_limit().map(|bytes| bytes / 4 * 3);
        return Ok(limit.map_or_else(MemoryBudget::unlimited, MemoryBudget::new));
    };
    let bytes = parse::size(&size.to_string_lossy());
    bytes
        .map(MemoryBudget::new)
        .map_err(|problem| Error::Usage(format!("{MEMORY_VARIABLE} is {size:?}: {problem}")))
}

fn explain(error: server::Error) -> Error {
    Error::Failed(match error {
        server::Error::FolderInUse(_) => format!(
            "{error}; if that is a server, call it with --server in place of --local, and if it is \
             another command, wait for its end"
        ),
        _ => error.to_string(),
    })
}
