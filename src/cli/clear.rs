//! `bloomgate clear`.

use super::confirm::Confirm;
use super::{Error, Global, describe, output};

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// The filter
    name: String,
    #[command(flatten)]
    confirm: Confirm,
}

pub(super) async fn run(Args { name, confirm }: Args, global: &Global) -> Result<(), Error> {
    let client = global.connect().await?;
    confirm.ask(&client, "Clear", &name).await?;
    let info = client.clear(&name).await?;
    if global.json {
        output::json(&describe::json(&info))
    } else {
        output::line(&format!("cleared {name}"))
    }
}
