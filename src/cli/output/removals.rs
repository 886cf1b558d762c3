//! What removed keys and forgotten scopes add to the output of several commands.

use std::time::SystemTime;

use serde_json::{Value, json};

use crate::cli::show;
use crate::client::Erasure;

/// A part of a list of counts. It is empty unless a row was skipped.
pub(crate) fn skipped_clause(skipped_removed: u64) -> String {
    match skipped_removed {
        0 => String::new(),
        rows => format!(", {} skipped as removed", show::count(rows)),
    }
}

pub(crate) fn revival_warning(revived: u64, noun: &str) -> String {
    format!(
        "{} without a time brought back removed keys or forgotten scopes; with --time-column, \
         those from before the removal are skipped",
        show::counted(revived, noun),
    )
}

/// What becomes of the bits of forgotten scopes. It follows "the old bits".
pub(crate) fn erasure(erasure: Erasure) -> String {
    match erasure {
        Erasure::By(time) if time < SystemTime::now() => {
            format!("were due to be gone by {}", show::time(time))
        }
        Erasure::By(time) => {
            format!("will be gone by {}, if a server runs until then", show::time(time))
        }
        Erasure::NeedsSnapshots => {
            "have no date to be gone by, since the server takes no snapshots by the clock".into()
        }
        Erasure::NeedsRebuild => "stay until the filter is rebuilt or cleared".into(),
    }
}

pub(crate) fn erasure_json(erasure: Erasure) -> Value {
    let (state, gone_by) = match erasure {
        Erasure::By(time) => ("scheduled", Some(show::time(time))),
        Erasure::NeedsSnapshots => ("needs_snapshots", None),
        Erasure::NeedsRebuild => ("needs_rebuild", None),
    };
    json!({ "state": state, "gone_by": gone_by })
}
