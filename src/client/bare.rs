//! Unary calls straight on `h2`, for `bloomgate bench`. tonic's channel costs more per call than
//! the server does, so a load that is sent through it measures mostly itself.

use std::error::Error as StdError;

use bytes::Bytes;
use h2::client::SendRequest;
use http::header::{AUTHORIZATION, CONTENT_TYPE, TE};
use http::uri::{Authority, PathAndQuery, Scheme};
use http::{HeaderMap, HeaderValue, Method, Request, Uri};
use prost::Message;
use tokio::net::TcpStream;
use tokio::sync::Mutex;
use tonic::metadata::GRPC_CONTENT_TYPE;
use tonic::{Code, Status};

use super::Error;
use super::encoded::unary_path;
use crate::proto::{Call, ContainsResponse, EncodedBatch, PREFIX_BYTES, frame};

type Broken = Box<dyn StdError + Send + Sync>;

/// One connection in plain text, which is remade when it has ended.
pub(crate) struct Bare {
    address: Authority,
    headers: HeaderMap,
    sender: Mutex<Option<SendRequest<Bytes>>>,
}

impl Bare {
    pub(super) fn new(address: Authority, authorization: Option<HeaderValue>) -> Self {
        let usual = [(CONTENT_TYPE, GRPC_CONTENT_TYPE), (TE, HeaderValue::from_static("trailers"))];
        let headers =
            usual.into_iter().chain(authorization.map(|it| (AUTHORIZATION, it))).collect();
        Self { address, headers, sender: Mutex::default() }
    }

    /// Both replies have their answers as field 1.
    pub(crate) async fn send(&self, call: Call, keys: &EncodedBatch) -> Result<Vec<bool>, Error> {
        let address = self.address.as_str();
        let (reply, status) = self
            .exchange(call, keys)
            .await
            .map_err(|cause| Error::unreachable(address, &*cause))?;
        if let Some(status) = status.filter(|status| status.code() != Code::Ok) {
            return Err(Error::from_status(address, &status));
        }
        let message = reply.get(PREFIX_BYTES..).ok_or_else(|| Error::bad_reply("it is empty"))?;
        Ok(ContainsResponse::decode(message).map_err(Error::bad_reply)?.maybe_present)
    }

    async fn exchange(
        &self,
        call: Call,
        keys: &EncodedBatch,
    ) -> Result<(Vec<u8>, Option<Status>), Broken> {
        let path = PathAndQuery::from_static(unary_path(call));
        let uri = Uri::builder()
            .scheme(Scheme::HTTP)
            .authority(self.address.clone())
            .path_and_query(path);
        let mut request = Request::builder().method(Method::POST).uri(uri.build()?).body(())?;
        *request.headers_mut() = self.headers.clone();
        let mut message = Vec::new();
        frame(&mut message, keys.0.len(), |message| message.extend_from_slice(&keys.0));

        let (response, mut body) = self.ready().await?.send_request(request, false)?;
        // If the server has refused the call already, its response says why.
        let _ = body.send_data(message.into(), true);
        let ((head, mut body), mut reply) = (response.await?.into_parts(), Vec::new());
        while let Some(chunk) = body.data().await.transpose()? {
            body.flow_control().release_capacity(chunk.len())?;
            reply.extend_from_slice(&chunk);
        }
        Ok((reply, Status::from_header_map(&body.trailers().await?.unwrap_or(head.headers))))
    }

    async fn ready(&self) -> Result<SendRequest<Bytes>, Broken> {
        let mut current = self.sender.lock().await;
        if let Some(sender) = current.clone()
            && let Ok(sender) = sender.ready().await
        {
            return Ok(sender);
        }
        let socket = TcpStream::connect(self.address.as_str()).await?;
        socket.set_nodelay(true)?;
        let mut builder = h2::client::Builder::new();
        let (sender, connection) =
            builder.initial_connection_window_size(16 << 20).handshake(socket).await?;
        tokio::spawn(connection);
        Ok(current.insert(sender).clone())
    }
}
