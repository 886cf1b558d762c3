//! `bloomgate completions`.

use clap::CommandFactory;
use clap_complete::Shell;

use super::{Error, output};
use crate::cli::Cli;

#[derive(Debug, clap::Args)]
#[command(after_help = "For bash, add this to ~/.bashrc: source <(bloomgate completions bash)")]
pub(crate) struct Args {
    /// The shell to write them for
    shell: Shell,
}

pub(crate) fn run(args: &Args) -> Result<(), Error> {
    // Not straight to standard output: the generator panics on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "bloomgate", &mut script);
    output::bytes(&script)
}
