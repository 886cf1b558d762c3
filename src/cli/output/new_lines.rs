//! Printing the lines that `dedup` has found new, while its next call runs.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;

use bytes::Bytes;
use tokio::io::Interest;
use tokio::net::unix::pipe;
use tokio::task::JoinSet;

use crate::cli::{Error, output};
use crate::proto::{BatchRequest, Call};

/// As much as a pipe holds. It also stays in the cache between being filled and being written.
const WRITE_BYTES: usize = 64 << 10;

pub(crate) struct NewLines {
    /// At most one task, which keeps the lines in order.
    writing: JoinSet<Result<(), Failure>>,
    failure: Option<Failure>,
    /// Tells when a pipe's reader leaves, which a write would show only at the cost of its lines.
    watched: Option<pipe::Sender>,
}

pub(crate) struct Failure {
    pub(crate) error: Error,
    /// New lines that were not written, or only in part.
    pub(crate) unprinted: u64,
}

impl NewLines {
    pub(crate) fn new() -> Self {
        Self { writing: JoinSet::new(), failure: None, watched: watch_pipe() }
    }

    /// Waits for the previous batch to be written, and starts on this one.
    pub(crate) async fn print(&mut self, request: Bytes, is_new: Vec<bool>) {
        self.wait().await;
        match &mut self.failure {
            Some(failure) => failure.unprinted += count_new(&is_new),
            None => _ = self.writing.spawn_blocking(move || write(&request, &is_new)),
        }
    }

    /// Returns once nothing more can be printed. Cancelling this loses nothing.
    pub(crate) async fn until_broken(&mut self) {
        while self.failure.is_none() {
            let closed =
                async { self.watched.as_ref()?.ready(Interest::ERROR).await.ok().map(drop) };
            tokio::select! {
                Some(joined) = self.writing.join_next() => self.failure = failure_of(joined),
                Some(()) = closed => return,
                else => std::future::pending().await,
            }
        }
    }

    /// Waits until all is written.
    pub(crate) async fn finish(mut self) -> Result<(), Failure> {
        self.wait().await;
        self.failure.map_or(Ok(()), Err)
    }

    async fn wait(&mut self) {
        if let Some(joined) = self.writing.join_next().await {
            self.failure = failure_of(joined);
        }
    }
}

/// Standard output, if it is a pipe. Nothing is written through this, so it can stay blocking.
fn watch_pipe() -> Option<pipe::Sender> {
    let file = File::from(io::stdout().as_fd().try_clone_to_owned().ok()?);
    let is_pipe = file.metadata().ok()?.file_type().is_fifo();
    is_pipe.then(|| pipe::Sender::from_file_unchecked(file).ok()).flatten()
}

fn failure_of(joined: Result<Result<(), Failure>, tokio::task::JoinError>) -> Option<Failure> {
    let cut_short = |cause| Failure { error: Error::Failed(format!("{cause}")), unprinted: 0 };
    joined.map_err(cut_short).flatten().err()
}

fn count_new(is_new: &[bool]) -> u64 {
    is_new.iter().map(|&is_new| u64::from(is_new)).sum()
}

/// The lines are read back from the request, so that no second copy of them is kept.
fn write(request: &[u8], is_new: &[bool]) -> Result<(), Failure> {
    let failed = |error, from: usize| Failure { error, unprinted: count_new(&is_new[from..]) };
    let request = BatchRequest::decode(Call::Insert, request);
    let lines = request.map_err(|cause| failed(Error::Failed(cause.to_string()), 0))?.raw_items;
    let (mut text, mut written) = (Vec::new(), 0);
    for (place, (line, &is_new)) in lines.iter().zip(is_new).enumerate() {
        if is_new {
            text.extend_from_slice(line);
            text.push(b'\n');
        }
        if text.len() >= WRITE_BYTES {
            output::bytes(&text).map_err(|error| failed(error, written))?;
            text.clear();
            written = place + 1;
        }
    }
    output::bytes(&text).map_err(|error| failed(error, written))
}
