//! `bloomgate snapshot`.

use serde_json::json;

use super::{Error, Global, output, show};
use crate::client::SnapshotReport;

pub(crate) async fn run(global: &Global) -> Result<(), Error> {
    let SnapshotReport { filters_written, filters_unchanged, bytes_written, .. } =
        global.connect().await?.snapshot().await?;
    if global.json {
        return output::json(&json!({
            "filters_written": filters_written,
            "filters_unchanged": filters_unchanged,
            "bytes_written": bytes_written,
        }));
    }
    output::line(&format!(
        "snapshot taken: {} written ({}), {} unchanged",
        show::counted(filters_written.into(), "filter"),
        show::bytes(bytes_written),
        show::count(filters_unchanged.into()),
    ))
}
