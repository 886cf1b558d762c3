//! `bloomgate list`.

use super::{Error, Global, describe, output, show};
use crate::client::FilterInfo;

const COLUMNS: [&str; 8] =
    ["NAME", "STATE", "CAPACITY", "KEYS", "TARGET", "RATE", "RETENTION", "MEMORY"];

pub(crate) async fn run(global: &Global) -> Result<(), Error> {
    let filters = global.connect().await?.list().await?;
    let table = output::titled_table(&COLUMNS, filters.iter().map(row));
    global.print(&filters.iter().map(describe::json).collect(), &table)
}

fn row(info: &FilterInfo) -> Vec<String> {
    let mut row = vec![info.name.clone(), describe::state(&info.unavailable).into()];
    match (&info.spec, &info.stats) {
        (Some(spec), Some(stats)) if info.unavailable.is_none() => row.extend([
            show::count(spec.capacity),
            show::count(stats.estimated_keys),
            show::rate(spec.false_positive_rate),
            show::rate(stats.estimated_false_positive_rate),
            describe::retention(spec),
            show::bytes(stats.memory_bytes),
        ]),
        _ => row.extend(info.unavailable.clone()),
    }
    row
}
