//! `bloomgate create`.

use crate::client::Created;

use crate::cli::args::spec_flags::SpecFlags;
use crate::cli::output::describe;
use crate::cli::{Error, Global, output};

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
            (args.spec.over(client.info(other).await?.spec.ok_or_else(unknown)?), client)
        }
    };
    let Created { info, is_new, .. } = client.create(&args.name, &spec).await?;
    if global.json {
        let mut value = describe::json(&info);
        value["created"] = is_new.into();
        output::json(&value)
    } else if is_new {
        output::line(&format!("created {}", describe::summary(&info)))
    } else {
        output::line(&format!("already there: {}", describe::summary(&info)))
    }
}
