//! Exports and restores, streamed in chunks.

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;

use super::admin::described;
use super::{Client, Error, FilterInfo};
use crate::proto::admin_service_client::AdminServiceClient;
use crate::proto::{ExportFilterRequest, RestoreFilterRequest};

const CHUNK_BYTES: usize = 256 << 10;
/// Chunks that a restore reads ahead of the network.
const CHUNKS_AHEAD: usize = 4;

impl Client {
    /// Writes a filter to `file` and flushes it, and returns the file's length. It has every key
    /// acknowledged before the call. `progress` is told the bytes so far and the bytes in all.
    pub async fn export(
        &self,
        name: &str,
        mut file: impl AsyncWrite + Unpin,
        mut progress: impl FnMut(u64, u64),
    ) -> Result<u64, Error> {
        let mut admin = AdminServiceClient::new(self.choose_server().await?);
        let mut chunks =
            self.reply(admin.export_filter(ExportFilterRequest { name: name.into() }).await)?;
        let (mut written, mut total) = (0, None);
        while let Some(message) = chunks.message().await.map_err(|status| self.error(status))? {
            file.write_all(&message.chunk).await.map_err(|error| Error::io("write", &error))?;
            written += message.chunk.len() as u64;
            progress(written, *total.insert(message.total_bytes));
        }
        if total != Some(written) {
            return Err(Error::bad_reply(format_args!(
                "the export ended after {written} bytes, which is not its length"
            )));
        }
        file.flush().await.map_err(|error| Error::io("write", &error))?;
        Ok(written)
    }

    /// Makes a filter from an exported file. A name that is taken is refused unless `replace` is
    /// set. A file that is cut or damaged changes nothing. `progress` is told the bytes so far.
    pub async fn restore(
        &self,
        name: &str,
        replace: bool,
        mut file: impl AsyncRead + Unpin,
        mut progress: impl FnMut(u64),
    ) -> Result<FilterInfo, Error> {
        let (sender, chunks) = mpsc::channel(CHUNKS_AHEAD);
        let upload = async move {
            // The name goes first and alone, so that a refusal does not wait for the file.
            let mut request =
                RestoreFilterRequest { name: name.into(), replace, ..Default::default() };
            let mut sent = 0;
            while sender.send(request).await.is_ok() {
                progress(sent);
                let mut chunk = Vec::with_capacity(CHUNK_BYTES);
                match file.read_buf(&mut chunk).await.map_err(|error| Error::io("read", &error))? {
                    0 => break,
                    read => sent += read as u64,
                }
                request = RestoreFilterRequest { chunk: chunk.into(), ..Default::default() };
            }
            Ok::<_, Error>(())
        };
        let mut admin = AdminServiceClient::new(self.choose_server().await?);
        tokio::select! {
            // A file that cannot be read is the cause of whatever the server then says.
            biased;
            Err(error) = upload => Err(error),
            response = admin.restore_filter(ReceiverStream::new(chunks)) => described(self.reply(response)?.filter),
        }
    }
}
