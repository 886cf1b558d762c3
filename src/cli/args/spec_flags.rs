//! The flags that describe a filter. Their limits are the library's to check.

use std::time::Duration;

use crate::filter::{Layout, Spec};

use super::parse;
use crate::cli::{Error, show};

// Hyphens are let through so that a negative value gets the parser's message, with its examples.
#[derive(Debug, clap::Args)]
pub(crate) struct SpecFlags {
    /// Distinct keys, in all or per retention: 100M, 1e8, 100_000_000
    #[arg(long, value_name = "N", value_parser = parse::count, allow_hyphen_values = true)]
    pub(crate) capacity: Option<u64>,
    /// The false-positive rate of the whole filter: 1%, 0.001, 1e-4 [default: 1%]
    #[arg(long, value_name = "RATE", value_parser = parse::rate, allow_hyphen_values = true)]
    #[arg(alias = "false-positive-rate")]
    fpr: Option<f64>,
    /// How long a key is kept: 24h, 1h30m, 7d [default: for ever]
    #[arg(long, value_name = "DURATION", value_parser = parse::duration)]
    #[arg(allow_hyphen_values = true)]
    retention: Option<Duration>,
    /// How long a key may linger past the retention [default: a quarter of it]
    #[arg(long, value_name = "DURATION", value_parser = parse::duration)]
    #[arg(allow_hyphen_values = true)]
    rotate_every: Option<Duration>,
    /// bloom: a Bloom filter for each generation. slots: one table for the whole window [default:
    /// slots above five generations]
    #[arg(long, value_name = "bloom|slots")]
    layout: Option<Layout>,
    #[command(flatten)]
    growth: GrowthFlags,
    /// Shards per segment [default: by size and core count]
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    shards: Option<u32>,
    /// The seed of the hashes [default: random]
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    seed: Option<u64>,
}

impl SpecFlags {
    /// The spec of the flags alone.
    pub(crate) fn spec(&self) -> Result<Spec, Error> {
        let missing = || Error::Usage("--capacity is required, such as --capacity 100M".into());
        self.over(Spec::new(self.capacity.ok_or_else(missing)?))
    }

    /// `base`, with the flags that were given in place of its own values.
    pub(crate) fn over(&self, base: Spec) -> Result<Spec, Error> {
        let mut spec = base.clone();
        spec.capacity = self.capacity.unwrap_or(spec.capacity);
        spec.false_positive_rate = self.fpr.unwrap_or(spec.false_positive_rate);
        spec.retention = self.retention.or(spec.retention);
        spec.rotate_every = self.rotate_every;
        spec.layout = self.layout.or(spec.layout);
        spec.no_grow = self.growth.no_grow().unwrap_or(spec.no_grow);
        spec.shards = self.shards.or(spec.shards);
        spec.seed = self.seed.or(spec.seed);
        Ok(spec.with_period_of(&base)?)
    }
}

/// The flags that give this spec, without those that would only repeat a default.
pub(crate) fn written(spec: &Spec) -> String {
    let (factor, suffix) = [(1_000_000_000, "B"), (1_000_000, "M"), (1_000, "K")]
        .into_iter()
        .find(|&(factor, _)| spec.capacity.is_multiple_of(factor))
        .unwrap_or((1, ""));
    let rate = Some(spec.false_positive_rate).filter(|&it| it != Spec::DEFAULT_FALSE_POSITIVE_RATE);
    let flags = [
        Some(format!("--capacity {}{suffix}", spec.capacity / factor)),
        rate.map(|rate| format!("--fpr {rate:?}")),
        spec.retention.map(|span| format!("--retention {}", show::duration(span))),
        spec.rotate_every.map(|span| format!("--rotate-every {}", show::duration(span))),
        spec.layout.map(|layout| format!("--layout {layout}")),
        spec.no_grow.then(|| "--no-grow".into()),
        spec.shards.map(|shards| format!("--shards {shards}")),
        spec.seed.map(|seed| format!("--seed {seed}")),
    ];
    flags.into_iter().flatten().collect::<Vec<_>>().join(" ")
}

#[derive(Debug, clap::Args)]
pub(crate) struct GrowthFlags {
    /// Past capacity, let the false-positive rate rise in place of the memory
    #[arg(long, conflicts_with = "grow")]
    no_grow: bool,
    /// Past capacity, take more memory and keep the rate, as new filters do
    #[arg(long)]
    grow: bool,
}

impl GrowthFlags {
    pub(crate) fn no_grow(&self) -> Option<bool> {
        (self.no_grow || self.grow).then_some(self.no_grow)
    }
}
