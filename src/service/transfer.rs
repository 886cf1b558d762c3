//! Exports and restores: a blocking thread reads or writes the file, and a stream carries it.

use std::io::{self, BufWriter, Read, Write};
use std::sync::Arc;

use bytes::{Buf, Bytes};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use tokio_stream::wrappers::ReceiverStream;

use super::admission::TransferSlot;
use super::describe::describe;
use super::{Caller, Error, ErrorKind, Messages, Role, Service, forward};
use crate::model::{ExportPart, FilterInfo, RestorePart};

/// Small parts of a file are gathered up to this size.
const MESSAGE_BYTES: usize = 64 << 10;
/// Messages that an export may be ahead of its client.
const MESSAGES_AHEAD: usize = 4;

impl Service {
    pub(crate) async fn export(
        self: &Arc<Self>,
        caller: Caller,
        name: String,
    ) -> Result<Messages<ExportPart>, Error> {
        caller.may(Role::Admin, &name)?;
        if self.forwarder(&caller).is_some() {
            return forward::transfers::export(self, caller, name);
        }
        self.store()?.catch_up().await?;
        let (slot, image) = (self.admit_transfer()?, self.store()?.export(&name)?);
        let (parts, sent) = mpsc::channel(MESSAGES_AHEAD);
        let task = spawn_blocking(move || {
            let sink = ExportWriter { slot, parts, total_bytes: image.file_bytes() };
            let mut writer = BufWriter::with_capacity(MESSAGE_BYTES, sink);
            let result = image.write_to(&mut writer).and_then(|()| writer.flush());
            // Dropping it whole would flush again, and wait again.
            drop(writer.into_parts());
            result
        });
        // Only an export that got to its end may end cleanly.
        let failure = stream::once(task).filter_map(async |result| {
            let cause = match result {
                Ok(written) => written.err()?.downcast().ok(),
                Err(_panic) => None,
            };
            Some(Err(cause.unwrap_or_else(|| ErrorKind::Internal.with("the export failed"))))
        });
        Ok(ReceiverStream::new(sent).map(Ok).chain(failure).boxed())
    }

    pub(crate) async fn restore(
        &self,
        caller: Caller,
        parts: Messages<RestorePart>,
    ) -> Result<FilterInfo, Error> {
        caller.require(Role::Admin)?;
        if self.forwarder(&caller).is_some() {
            return forward::transfers::restore(self, &caller, parts).await;
        }
        let (slot, store) = (self.admit_transfer()?, self.store()?);
        let restored = spawn_blocking(move || {
            let mut reader = RestoreReader { slot, parts, chunk: Bytes::new(), failure: None };
            let first = reader.next()?.ok_or_else(|| {
                ErrorKind::Invalid.with("the stream is empty; it must carry a name and a file")
            })?;
            caller.may(Role::Admin, &first.name)?;
            reader.chunk = first.chunk;
            match store.restore(&first.name, first.replace, &mut reader) {
                Ok(entry) => Ok(describe(&store, &first.name, &entry)),
                Err(error) => Err(reader.failure.unwrap_or_else(|| error.into())),
            }
        });
        restored.await?
    }
}

struct ExportWriter {
    slot: TransferSlot,
    parts: mpsc::Sender<ExportPart>,
    total_bytes: u64,
}

impl Write for ExportWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let part =
            ExportPart { chunk: Bytes::copy_from_slice(bytes), total_bytes: self.total_bytes };
        let sent = self.slot.wait(self.parts.send(part)).map_err(io::Error::other)?;
        sent.map(|()| bytes.len()).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct RestoreReader {
    slot: TransferSlot,
    parts: Messages<RestorePart>,
    /// What is left of the last message.
    chunk: Bytes,
    /// Why the stream broke, which says more than what that did to the file.
    failure: Option<Error>,
}

impl RestoreReader {
    fn next(&mut self) -> Result<Option<RestorePart>, Error> {
        self.slot.wait(self.parts.try_next())?
    }
}

impl Read for RestoreReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.chunk.is_empty() {
            match self.next() {
                Ok(Some(part)) => self.chunk = part.chunk,
                Ok(None) => return Ok(0),
                Err(error) => return Err(io::Error::other(self.failure.insert(error).to_string())),
            }
        }
        let length = buffer.len().min(self.chunk.len());
        self.chunk.copy_to_slice(&mut buffer[..length]);
        Ok(length)
    }
}
