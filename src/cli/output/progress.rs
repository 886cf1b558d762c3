//! The progress of a transfer.

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};

const WITH_TOTAL: &str = "{wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left";
const WITHOUT_TOTAL: &str = "{bytes}, {bytes_per_sec}";

/// A bar on standard error, if that is a terminal. Dropping it wipes it.
pub(crate) fn bytes(total: Option<u64>) -> ProgressBar {
    bar(total, if total.is_some() { WITH_TOTAL } else { WITHOUT_TOTAL })
}

pub(crate) fn keys(total: u64) -> ProgressBar {
    bar(Some(total), "{wide_bar} {human_pos} of {human_len} keys, {eta} left")
}

/// A bar for work of unknown size. It shows only its message until [`set_share`] is called.
pub(crate) fn share() -> ProgressBar {
    bar(None, "{msg}")
}

/// Sets the share of the work that is done, from 0 to 1.
pub(crate) fn set_share(bar: &ProgressBar, share: f64) {
    const STEPS: u64 = 1_000_000;
    if bar.length().is_none() {
        bar.set_length(STEPS);
        bar.set_style(style("{wide_bar} {percent}%, {eta} left  {msg}"));
    }
    bar.set_position((share * STEPS as f64) as u64);
}

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar())
}

fn bar(total: Option<u64>, template: &str) -> ProgressBar {
    ProgressBar::with_draw_target(total, ProgressDrawTarget::stderr())
        .with_style(style(template))
        .with_finish(ProgressFinish::AndClear)
}
