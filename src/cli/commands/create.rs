//! `bloomgate create`.

use super::{Error, Global, describe};
use crate::cli::args::spec_flags::SpecFlags;
use crate::client::Created;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The filter: letters, digits, '_', '-', '.' and ':'
    name: String,
    #[command(flatten)]
    spec: SpecFlags,
    /// Start from another filter's settings, its seed included; other flags override them
    #[arg(long, value_name = "OTHER")]
    like: Option<String>,
}

pub(crate) async fn run(args: Args, global: &Global) -> Result<(), Error> {
    let (spec, client) = match &args.like {
        None => (args.spec.spec()?, global.connect().await?),
        Some(other) => {
            let client = global.connect().await?;
            let unknown = || Error::Failed(format!("the settings of {other:?} are not known"));
            (args.spec.over(client.info(other).await?.spec.ok_or_else(unknown)?)?, client)
        }
    };
    let Created { info, is_new, .. } = client.create(&args.name, &spec).await?;
    let mut json = describe::json(&info);
    json["created"] = is_new.into();
    let verb = if is_new { "created" } else { "already there:" };
    global.print(&json, &format!("{verb} {}", describe::summary(&info)))
}
