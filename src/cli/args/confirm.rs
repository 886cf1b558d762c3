//! The arguments of the commands that destroy keys, and the question that those ask first.

use std::io::{self, IsTerminal, Write};

use crate::cli::{Error, show};
use crate::client::Client;

#[derive(Debug, clap::Args)]
pub(crate) struct Confirm {
    /// The filter
    pub(crate) name: String,
    /// Do not ask first
    #[arg(long, short)]
    yes: bool,
}

impl Confirm {
    /// Asks only where a person can both see the question and answer it.
    pub(crate) async fn ask(&self, client: &Client, verb: &str) -> Result<(), Error> {
        if self.yes || !io::stdin().is_terminal() || !io::stderr().is_terminal() {
            return Ok(());
        }
        let name = &self.name;
        let keys = client.info(name).await?.stats.map_or(String::new(), |stats| {
            format!(" (estimated keys: {})", show::count(stats.estimated_keys))
        });
        let mut answer = String::new();
        write!(io::stderr(), "{verb} {name}{keys}? This cannot be undone. [y/N] ")
            .and_then(|()| io::stdin().read_line(&mut answer))
            .map_err(|cause| Error::Failed(format!("cannot ask: {cause}; pass --yes")))?;
        match answer.trim().to_ascii_lowercase().as_str() {
            "y" | "yes" => Ok(()),
            _ => Err(Error::Failed(format!("not confirmed; {name} is unchanged"))),
        }
    }
}
