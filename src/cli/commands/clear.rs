//! `bloomgate clear`.

use crate::cli::args::confirm::Confirm;
use crate::cli::output::describe;
use crate::cli::{Error, Global, output};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The filter
    name: String,
    #[command(flatten)]
    confirm: Confirm,
}

pub(crate) async fn run(Args { name, confirm }: Args, global: &Global) -> Result<(), Error> {
    let client = global.connect().await?;
    confirm.ask(&client, "Clear", &name).await?;
    let info = client.clear(&name).await?;
    if global.json {
        output::json(&describe::json(&info))
    } else {
        output::line(&format!("cleared {name}"))
    }
}
