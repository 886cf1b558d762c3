//! `bloomgate clear`.

use super::{Error, Global, describe};
use crate::cli::args::confirm::Confirm;

pub(crate) async fn run(args: Confirm, global: &Global) -> Result<(), Error> {
    let (name, client) = (&args.name, global.connect().await?);
    args.ask(&client, "Clear").await?;
    let info = client.clear(name).await?;
    global.print(&describe::json(&info), &format!("cleared {name}"))
}
