//! Writing a filter's export to an open file.

use std::fs::File;
use std::io::{self, Write};
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::AsyncWrite;

use super::progress;
use crate::client::{self, Client};

pub(crate) enum Failure {
    Call(client::Error),
    Write(io::Error),
}

/// Shows its progress, and returns the export's length.
pub(crate) async fn download(client: &Client, name: &str, file: &File) -> Result<u64, Failure> {
    let (mut sink, bar) = (Sink { file, failure: None }, progress::bytes(Some(0)));
    let advance = |written, total| {
        bar.set_length(total);
        bar.set_position(written);
    };
    let exported = client.export(name, &mut sink, advance).await;
    exported.map_err(|error| sink.failure.map_or(Failure::Call(error), Failure::Write))
}

/// Blocking writes, which the command's own thread can afford. It keeps the system's error, since
/// the client passes on only its text.
struct Sink<'a> {
    file: &'a File,
    failure: Option<io::Error>,
}

impl AsyncWrite for Sink<'_> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Poll::Ready(match self.file.write_all(bytes) {
            Ok(()) => Ok(bytes.len()),
            Err(error) => Err(self.failure.insert(error).kind().into()),
        })
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
