//! Calls made frame by frame, for clients that stall or never read.

use std::future::poll_fn;

use bytes::Bytes;
use h2::SendStream;
use h2::client::{ResponseFuture, SendRequest};
use prost::Message;
use tokio::net::TcpStream;
use tokio::task::JoinHandle;
use tonic::Status;

use crate::support::PATIENCE;

/// One connection, which is never remade. Dropping it closes it.
pub(crate) struct Raw {
    sender: SendRequest<Bytes>,
    driver: JoinHandle<Result<(), h2::Error>>,
}

impl Raw {
    pub(crate) async fn connect(address: &str) -> Self {
        let stream = TcpStream::connect(address).await.unwrap();
        stream.set_nodelay(true).unwrap();
        let mut builder = h2::client::Builder::new();
        let (sender, connection) =
            builder.initial_connection_window_size(1 << 30).handshake(stream).await.unwrap();
        Self { sender, driver: tokio::spawn(connection) }
    }

    /// Opens a call of `FilterService`.
    pub(crate) async fn open(&self, method: &str) -> RawCall {
        self.open_with(&format!("bloomgate.v1.FilterService/{method}"), &[]).await
    }

    /// Opens a call of any service. The headers may replace its content type.
    pub(crate) async fn open_with(&self, path: &str, headers: &[(&'static str, &str)]) -> RawCall {
        let mut request = http::Request::post(format!("http://localhost/{path}")).body(()).unwrap();
        for &(name, value) in [("content-type", "application/grpc")].iter().chain(headers) {
            request.headers_mut().insert(name, value.parse().unwrap());
        }
        let mut sender = self.sender.clone().ready().await.unwrap();
        let (response, body) = sender.send_request(request, false).unwrap();
        RawCall { response, body }
    }

    /// Waits until the server has closed the connection.
    pub(crate) async fn closed(&mut self) {
        let _ = tokio::time::timeout(PATIENCE, &mut self.driver).await.expect("it stayed open");
    }
}

impl Drop for Raw {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

pub(crate) struct RawCall {
    response: ResponseFuture,
    body: SendStream<Bytes>,
}

impl RawCall {
    /// Queues bytes as frames of their own, whether or not the server has room for them.
    pub(crate) fn send(&mut self, bytes: impl Into<Bytes>) {
        // It fails if the server has ended the call, which `finish` tells of.
        let _ = self.body.send_data(bytes.into(), false);
    }

    pub(crate) fn end(mut self) -> Self {
        let _ = self.body.send_data(Bytes::new(), true);
        self
    }

    /// Waits, reading no reply, until the server resets the call.
    pub(crate) async fn reset(&mut self) -> h2::Reason {
        let reset = poll_fn(|context| self.body.poll_reset(context));
        tokio::time::timeout(PATIENCE, reset).await.expect("it was not reset").unwrap()
    }

    /// Waits for the HTTP status and the headers of the reply.
    pub(crate) async fn head(self) -> http::response::Parts {
        let response = tokio::time::timeout(PATIENCE, self.response).await.expect("no reply came");
        response.unwrap().into_parts().0
    }

    /// Reads to the end of the call, and returns the bytes of all its replies.
    pub(crate) async fn finish(self) -> Result<Vec<u8>, Status> {
        let (Self { response, body: _body }, mut bytes) = (self, Vec::new());
        let status = async {
            let (head, mut replies) = response.await?.into_parts();
            while let Some(chunk) = replies.data().await.transpose()? {
                replies.flow_control().release_capacity(chunk.len())?;
                bytes.extend(chunk);
            }
            let headers = replies.trailers().await?.unwrap_or(head.headers);
            Ok::<_, h2::Error>(Status::from_header_map(&headers).unwrap())
        };
        let status = tokio::time::timeout(PATIENCE, status).await.expect("the call did not end")?;
        if status.code() == tonic::Code::Ok { Ok(bytes) } else { Err(status) }
    }
}

pub(crate) fn framed(message: &impl Message) -> Bytes {
    [prefix(message.encoded_len()), message.encode_to_vec()].concat().into()
}

pub(crate) fn prefix(length: usize) -> Vec<u8> {
    [&[0][..], &(length as u32).to_be_bytes()].concat()
}
