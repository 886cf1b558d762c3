//! The messages of the three calls that stream: export, restore and rebuild.

use std::time::SystemTime;

use bytes::Bytes;

use super::admin::Rebuilt;
use super::rebuild::RebuildOptions;
use super::rows::Rows;

pub(crate) struct ExportPart {
    pub(crate) chunk: Bytes,
    /// The size of the whole file.
    pub(crate) total_bytes: u64,
}

/// Only the first part's `name` and `replace` count.
pub(crate) struct RestorePart {
    pub(crate) name: String,
    pub(crate) replace: bool,
    pub(crate) chunk: Bytes,
}

/// What the caller of a rebuild sends: a beginning, rows and checks, and then a commit.
pub(crate) enum RebuildStep {
    Begin {
        name: String,
        options: RebuildOptions,
    },
    Rows(Rows),
    /// Asks whether the rows so far would be accepted as the whole source.
    Check(RowCounts),
    Commit(RowCounts),
    /// A step that this release does not know.
    Unknown,
}

#[derive(Clone, Copy)]
pub(crate) struct RowCounts {
    /// The rows that the caller has sent on this stream.
    pub(crate) rows: u64,
    /// The rows that a forwarding server has sent to other partitions.
    pub(crate) rows_elsewhere: u64,
}

pub(crate) enum RebuildEvent {
    Begun { last_insert: Option<SystemTime> },
    Checked,
    Done(Box<Rebuilt>),
}

impl RebuildStep {
    pub(crate) const NO_BEGIN: &str = "the first message must be `begin`";
    pub(crate) const NO_COMMIT: &str = "the client's stream ended without a commit";

    /// Why this step cannot come once the rebuild has begun and has had `carried` rows.
    pub(crate) fn out_of_turn(&self, carried: u64) -> String {
        let (step, RowCounts { rows, .. }) = match self {
            Self::Commit(counts) => ("commit", counts),
            Self::Check(counts) => ("check", counts),
            _ => return "after `begin`, each message must be `rows`, `check` or `commit`".into(),
        };
        format!("{step}.rows is {rows}, but the stream has carried {carried}")
    }
}
