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

fn bar(total: Option<u64>, template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template);
    ProgressBar::with_draw_target(total, ProgressDrawTarget::stderr())
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
        .with_finish(ProgressFinish::AndClear)
}
