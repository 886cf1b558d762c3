//! `bloomgate check`.

use serde_json::{Value, json};

use super::{Error, Global, output};
use crate::cli::args::items::Items;

pub(crate) async fn run(items: Items, global: &Global) -> Result<(), Error> {
    let batches = items.batches()?;
    let client = global.connect().await?;
    for batch in batches {
        let batch = batch?;
        let answers = client.contains(&items.name, &items.scope, &batch).await?;
        let mut lines = Vec::new();
        for (item, maybe) in batch.iter().zip(answers) {
            if global.json {
                lines.extend(answer_json(item, maybe).to_string().bytes());
            } else {
                lines.extend(item);
                lines.extend(if maybe { "\tmaybe" } else { "\tabsent" }.bytes());
            }
            lines.push(b'\n');
        }
        output::bytes(&lines)?;
    }
    Ok(())
}

/// JSON has no bytes, and a lossy spelling would name another key.
fn answer_json(item: &[u8], maybe: bool) -> Value {
    match str::from_utf8(item) {
        Ok(text) => json!({ "item": text, "maybe_present": maybe }),
        Err(_) => {
            let hex: String = item.iter().map(|byte| format!("{byte:02x}")).collect();
            json!({ "item_hex": hex, "maybe_present": maybe })
        }
    }
}
