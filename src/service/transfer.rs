//! Exports and restores: a blocking thread reads or writes the file, and a stream carries it.

use std::io::{self, BufWriter, Read, Write};

use bytes::{Buf, Bytes};
use futures_util::{StreamExt, stream};
use tokio::sync::{mpsc, oneshot};
use tokio::task::spawn_blocking;
use tokio_stream::wrappers::ReceiverStream;
use tonic::codegen::BoxStream;
use tonic::{Status, Streaming};

use super::access::Caller;
use super::admission::TransferSlot;
use super::describe::describe;
use crate::proto::{ExportFilterResponse, FilterInfo, RestoreFilterRequest};
use crate::server::App;

/// Small parts of a file are gathered up to this size.
const MESSAGE_BYTES: usize = 64 << 10;
/// Messages that an export may be ahead of its client.
const MESSAGES_AHEAD: usize = 4;

pub(crate) fn export(app: &App, name: &str) -> Result<BoxStream<ExportFilterResponse>, Status> {
    let (slot, image) = (TransferSlot::new(app)?, app.store()?.export(name)?);
    let ((messages, receiver), (end, ended)) = (mpsc::channel(MESSAGES_AHEAD), oneshot::channel());
    spawn_blocking(move || {
        let sink = ExportWriter { slot, messages, total_bytes: image.file_bytes() };
        let mut writer = BufWriter::with_capacity(MESSAGE_BYTES, sink);
        let result = image.write_to(&mut writer).and_then(|()| writer.flush());
        // Dropping it whole would flush again, and wait again.
        drop(writer.into_parts());
        let _ = end.send(result.err().map(|error| {
            Status::from_error(error.into_inner().unwrap_or_else(|| "the export failed".into()))
        }));
    });
    // Only an export that got to its end may end cleanly.
    let failure = async {
        stream::iter(
            ended.await.unwrap_or_else(|_| Some(Status::internal("the export failed"))).map(Err),
        )
    };
    Ok(Box::pin(ReceiverStream::new(receiver).map(Ok).chain(stream::once(failure).flatten())))
}

pub(crate) async fn restore(
    app: &App,
    caller: Caller,
    requests: Streaming<RestoreFilterRequest>,
) -> Result<FilterInfo, Status> {
    let (slot, store) = (TransferSlot::new(app)?, app.store()?);
    let restored = spawn_blocking(move || {
        let mut reader = RestoreReader { slot, requests, chunk: Bytes::new(), failure: None };
        let first = reader.next()?.ok_or_else(|| {
            Status::invalid_argument("the stream is empty; it must carry a name and a file")
        })?;
        caller.may_use(&first.name)?;
        reader.chunk = first.chunk;
        match store.restore(&first.name, first.replace, &mut reader) {
            Ok(entry) => Ok(describe(&store, &first.name, &entry)),
            Err(error) => Err(reader.failure.unwrap_or_else(|| error.into())),
        }
    });
    restored.await.map_err(|error| Status::internal(error.to_string()))?
}

struct ExportWriter {
    slot: TransferSlot,
    messages: mpsc::Sender<ExportFilterResponse>,
    total_bytes: u64,
}

impl Write for ExportWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let message = ExportFilterResponse {
            chunk: Bytes::copy_from_slice(bytes),
            total_bytes: self.total_bytes,
        };
        let sent = self.slot.wait(self.messages.send(message)).map_err(io::Error::other)?;
        sent.map(|()| bytes.len()).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct RestoreReader {
    slot: TransferSlot,
    requests: Streaming<RestoreFilterRequest>,
    /// What is left of the last message.
    chunk: Bytes,
    /// Why the stream broke, which says more than what that did to the file.
    failure: Option<Status>,
}

impl RestoreReader {
    fn next(&mut self) -> Result<Option<RestoreFilterRequest>, Status> {
        self.slot.wait(self.requests.message())?
    }
}

impl Read for RestoreReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.chunk.is_empty() {
            match self.next() {
                Ok(Some(request)) => self.chunk = request.chunk,
                Ok(None) => return Ok(0),
                Err(status) => return Err(io::Error::other(self.failure.insert(status).message())),
            }
        }
        let length = buffer.len().min(self.chunk.len());
        self.chunk.copy_to_slice(&mut buffer[..length]);
        Ok(length)
    }
}
