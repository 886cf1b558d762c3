//! `bloomgate merge`.

use clap::ValueEnum;

use super::{Error, Global, describe, output, show};
use crate::filter::MergeOp;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The filter that changes; `create DEST --like SOURCE` makes one that fits
    #[arg(value_name = "DEST")]
    destination: String,
    /// The filters to combine it with, which do not change
    #[arg(value_name = "SOURCE", required = true)]
    sources: Vec<String>,
    /// Which keys DEST ends up with
    #[arg(long, ignore_case = true)]
    op: Op,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Op {
    /// Those in any of the filters
    Union,
    /// Those in all of them; DEST forgets the rest
    Intersection,
}

pub(crate) async fn run(args: Args, global: &Global) -> Result<(), Error> {
    let (op, word) = match args.op {
        Op::Union => (MergeOp::Union, "union"),
        Op::Intersection => (MergeOp::Intersection, "intersection"),
    };
    let info = global.connect().await?.merge(&args.destination, op, &args.sources).await?;
    if let (Some(spec), Some(stats)) = (&info.spec, &info.stats)
        && stats.estimated_false_positive_rate > spec.false_positive_rate
    {
        output::warn(&format!(
            "the estimated false-positive rate of {} is now {}, above its target of {}; filters \
             that are to be merged need the capacity for all their keys together",
            info.name,
            show::rate(stats.estimated_false_positive_rate),
            show::rate(spec.false_positive_rate),
        ));
    }
    let figures = info.stats.as_ref().map(|stats| {
        let rate = show::rate(stats.estimated_false_positive_rate);
        format!(" (estimated keys {}, rate {rate})", show::count(stats.estimated_keys))
    });
    let text = format!("merged into {} by {word}{}", info.name, figures.unwrap_or_default());
    global.print(&describe::json(&info), &text)
}
