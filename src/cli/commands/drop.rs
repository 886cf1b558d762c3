//! `bloomgate drop`.

use serde_json::json;

use super::{Error, Global};
use crate::cli::args::confirm::Confirm;

pub(crate) async fn run(args: Confirm, global: &Global) -> Result<(), Error> {
    let (name, client) = (&args.name, global.connect().await?);
    args.ask(&client, "Drop").await?;
    client.drop_filter(name).await?;
    global.print(&json!({ "name": name, "dropped": true }), &format!("dropped {name}"))
}
