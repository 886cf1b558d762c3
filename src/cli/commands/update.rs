//! `bloomgate update`.

use std::time::Duration;

use super::{Error, Global, describe, parse};
use crate::cli::args::spec_flags::GrowthFlags;
use crate::client::Update;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The filter
    name: String,
    /// A shorter retention. Keys outside it leave at once
    #[arg(long, value_name = "DURATION", value_parser = parse::duration)]
    #[arg(allow_hyphen_values = true)]
    retention: Option<Duration>,
    #[command(flatten)]
    growth: GrowthFlags,
    /// Shards for segments opened from now on
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    shards: Option<u32>,
}

pub(crate) async fn run(args: Args, global: &Global) -> Result<(), Error> {
    let update =
        Update { retention: args.retention, no_grow: args.growth.no_grow(), shards: args.shards };
    if update == Update::default() {
        let problem = "nothing to change: give --retention, --no-grow, --grow or --shards";
        return Err(Error::Usage(problem.into()));
    }
    let info = global.connect().await?.update(&args.name, &update).await?;
    global.print(&describe::json(&info), &format!("updated {}", describe::summary(&info)))
}
