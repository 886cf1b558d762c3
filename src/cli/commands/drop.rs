//! `bloomgate drop`.

use serde_json::json;

use crate::cli::args::confirm::Confirm;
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
    confirm.ask(&client, "Drop", &name).await?;
    client.drop_filter(&name).await?;
    if global.json {
        output::json(&json!({ "name": name, "dropped": true }))
    } else {
        output::line(&format!("dropped {name}"))
    }
}
