//! `bloomgate plan`.

mod estimates;
mod report;

use std::time::Duration;

use super::{Error, Global, parse, show};
use crate::cli::args::spec_flags::{self, SpecFlags};
use crate::filter::{Plan, Spec};
use crate::limits::{BATCH_KEYS_MAX, CAPACITY_MAX, RETENTION_MAX};
use estimates::{DAY_SECONDS, Estimates, Load, budget_within};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    spec: SpecFlags,
    #[command(flatten)]
    known: Known,
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Planning from traffic or memory")]
struct Known {
    /// The users who are active on a day
    #[arg(long, value_name = "N", value_parser = positive, requires = "views_per_day")]
    #[arg(conflicts_with_all = ["capacity", "memory"])]
    users: Option<u64>,
    /// The keys that are added in a day: by each user with --users, and otherwise in all
    #[arg(long, value_name = "N", value_parser = hundredths)]
    #[arg(conflicts_with_all = ["capacity", "memory"])]
    views_per_day: Option<u128>,
    /// The retention in days
    #[arg(long, value_name = "N", value_parser = days, conflicts_with = "retention")]
    days: Option<Duration>,
    /// The lookup requests a second, at the busiest time
    #[arg(long, value_name = "N", value_parser = positive)]
    requests_per_second: Option<u64>,
    /// The keys in each lookup request
    #[arg(long, value_name = "N", default_value = "120", value_parser = candidates)]
    candidates: u64,
    /// Find the largest capacity that fits a machine or a container with this much memory: 8GiB
    #[arg(long, value_name = "SIZE", value_parser = parse::size, conflicts_with = "capacity")]
    memory: Option<u64>,
}

fn positive(text: &str) -> Result<u64, String> {
    Some(parse::count(text)?).filter(|&count| count > 0).ok_or("it must be more than zero".into())
}

/// A count in hundredths, since an average such as 2.5 is not whole.
fn hundredths(text: &str) -> Result<u128, String> {
    match text.split_once('.') {
        Some((_, fraction)) if fraction.len() <= 2 && fraction.parse::<u8>().is_ok() => {
            positive(&format!("{text}e2")).map(Into::into)
        }
        _ => positive(text).map(|count| u128::from(count) * 100),
    }
}

fn days(text: &str) -> Result<Duration, String> {
    let most = RETENTION_MAX.as_secs() / DAY_SECONDS;
    let days = text.parse().ok().filter(|days| (1..=most).contains(days));
    days.map(|days: u64| Duration::from_secs(days * DAY_SECONDS)).ok_or_else(|| {
        format!("it must be a whole number from 1 to {most}; --retention takes other durations")
    })
}

fn candidates(text: &str) -> Result<u64, String> {
    let most = BATCH_KEYS_MAX as u64;
    let count = Some(positive(text)?).filter(|&count| count <= most);
    count.ok_or_else(|| format!("a request may have at most {} keys", show::count(most)))
}

pub(crate) fn run(Args { spec: flags, known }: &Args, global: &Global) -> Result<(), Error> {
    let mut spec = flags.over(Spec::new(1))?;
    spec.retention = spec.retention.or(known.days);
    let views = known.views_per_day.map(|it| it.saturating_mul(known.users.unwrap_or(1).into()));
    spec.capacity = match (flags.capacity, views, known.memory) {
        (Some(capacity), ..) => capacity,
        (_, Some(views), _) => capacity_for(views, &spec)?,
        (.., Some(memory)) => capacity_within(memory, &spec)?,
        _ => {
            let problem = "give the traffic, as in --users 1M --views-per-day 20 --days 30, or \
                --memory 8GiB, or --capacity 100M";
            return Err(Error::Usage(problem.into()));
        }
    };
    let plan = Plan::new(&spec)?;
    let load = Load {
        views_per_day: views.map(|hundredths| hundredths as f64 / 100.0),
        requests_per_second: known.requests_per_second,
        candidates: known.candidates,
    };
    let estimates = Estimates::new(&plan, load, known.memory);
    let command = format!("bloomgate create NAME {}", spec_flags::written(&spec));
    let json = report::to_json(&plan, &estimates, &command);
    global.print(&json, &report::to_text(&plan, &estimates, &command))
}

/// The views of one retention, each taken for a new key.
fn capacity_for(hundredths_per_day: u128, spec: &Spec) -> Result<u64, Error> {
    let Some(retention) = spec.retention else {
        let problem = "--views-per-day needs --days or --retention, to say how long a view is kept";
        return Err(Error::Usage(problem.into()));
    };
    // A retention outside its limits is reported as such, and not as the capacity that it gives.
    spec.checked()?;
    let divisor = u128::from(DAY_SECONDS) * 1_000 * 100;
    let views = hundredths_per_day.saturating_mul(retention.as_millis()).div_ceil(divisor);
    u64::try_from(views).ok().filter(|&views| views <= CAPACITY_MAX).ok_or_else(|| {
        let (retention, most) = (show::duration(retention), show::count(CAPACITY_MAX));
        Error::Failed(format!(
            "the views in {retention} come to more than the {most} keys that a filter may hold"
        ))
    })
}

/// The largest capacity, to three digits, that a server with this much memory has room for.
fn capacity_within(memory: u64, spec: &Spec) -> Result<u64, Error> {
    // A mistake in another flag must not pass for a lack of memory.
    Plan::new(spec)?;
    let budget = budget_within(memory);
    let fits = |&capacity: &u64| {
        Plan::new(&Spec { capacity, ..spec.clone() }).is_ok_and(|it| it.reserved_bytes() <= budget)
    };
    let rounded = (0..).flat_map(|power| (100..1_000).map(move |it| it * 10_u64.pow(power)));
    let capacities: Vec<_> = (1..100).chain(rounded).take_while(|&it| it <= CAPACITY_MAX).collect();
    let fitting = &capacities[..capacities.partition_point(fits)];
    fitting.iter().copied().rfind(fits).ok_or_else(|| {
        let memory = show::bytes(memory);
        Error::Failed(format!("--memory is {memory}, which holds no filter; write it like 8GiB"))
    })
}
