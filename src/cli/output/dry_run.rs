//! `--dry-run`: how a source would be read.

use jiff::Timestamp;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::io::show::excerpt;
use crate::source::{Source, Summary};

use crate::cli::{Error, Global, output, show};

const KEYS_SHOWN: usize = 10;

/// Reads one message's worth of rows, so that it is quick on any source.
pub(crate) fn run(source: &Source, global: &Global) -> Result<(), Error> {
    let mut reader = source.open(CancellationToken::new())?;
    let rows = reader.next_rows();
    reader.take_warnings().iter().for_each(|warning| output::warn(warning));
    let rows = rows?.unwrap_or_default();
    let Summary { read, rejected, .. } = reader.summary();
    let format = reader.first_format.as_deref().unwrap_or("empty");
    let time = |millis| Some(Timestamp::from_millisecond(millis).ok()?.to_string());
    let keys = rows.iter().take(KEYS_SHOWN);
    let keys = keys.map(|(scope, item, millis)| (scope, item, millis.and_then(time)));

    if global.json {
        let text = String::from_utf8_lossy;
        let keys = keys.map(
            |(scope, item, time)| json!({ "scope": text(scope), "item": text(item), "time": time }),
        );
        return output::json(&json!({
            "format": format,
            "files": reader.total_files(),
            "bytes": reader.total_bytes,
            "read": read,
            "rejected": rejected,
            "keys": keys.collect::<Vec<_>>(),
        }));
    }
    let size = reader.total_bytes.map(|bytes| format!(", {}", show::bytes(bytes)));
    let extent = if rows.is_full() { "the first" } else { "all" };
    let facts = output::fields(vec![
        ("source", show::counted(reader.total_files(), "file") + &size.unwrap_or_default()),
        ("format", format.into()),
        ("checked", format!("{extent} {}, {rejected} rejected", show::counted(read, "row"))),
    ]);
    let quoted = |id| format!("\"{}\"", excerpt(id));
    let rows = keys.map(|(scope, item, time)| {
        vec![quoted(scope), quoted(item), time.unwrap_or_else(|| "now".into())]
    });
    output::line(&format!("{facts}\n\n{}", output::titled_table(&["SCOPE", "ITEM", "TIME"], rows)))
}
