//! `bloomgate snapshot`.

use serde_json::json;

use super::{Error, Global, show};
use crate::client::SnapshotReport;

pub(crate) async fn run(global: &Global) -> Result<(), Error> {
    let SnapshotReport { filters_written, filters_unchanged, bytes_written, .. } =
        global.connect().await?.snapshot().await?;
    let json = json!({
        "filters_written": filters_written,
        "filters_unchanged": filters_unchanged,
        "bytes_written": bytes_written,
    });
    let written = show::counted(filters_written.into(), "filter");
    let (size, unchanged) = (show::bytes(bytes_written), show::count(filters_unchanged.into()));
    global
        .print(&json, &format!("snapshot taken: {written} written ({size}), {unchanged} unchanged"))
}
