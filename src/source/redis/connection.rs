//! A connection to Redis: logging in, and pipelines of commands.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use futures_util::TryFutureExt;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, BufReader, ReadHalf, WriteHalf};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::address::Address;
use super::error::Error;
use super::reply::Reply;
use crate::io::resp::put_command;
use crate::source::tls::TlsFiles;

const READ_BUFFER_BYTES: usize = 64 << 10;

pub(crate) struct Settings {
    pub(crate) address: Address,
    pub(crate) tls: TlsFiles,
    /// For connecting, and for each reply. Zero is none.
    pub(crate) timeout: Duration,
    /// Whether the keys of one node of a Redis Cluster are all that is wanted.
    pub(crate) is_cluster_node: bool,
}

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// Commands that are sent together.
#[derive(Default)]
pub(super) struct Pipeline {
    bytes: Vec<u8>,
    commands: usize,
}

impl Pipeline {
    pub(super) fn push(&mut self, words: &[&[u8]]) {
        put_command(&mut self.bytes, words);
        self.commands += 1;
    }
}

/// It must not be used again after an error, since replies may be left unread.
pub(super) struct Connection {
    input: BufReader<ReadHalf<Box<dyn Stream>>>,
    output: WriteHalf<Box<dyn Stream>>,
    timeout: Duration,
}

impl Connection {
    pub(super) async fn open(settings: &Settings) -> Result<Self, Error> {
        let Settings { address, timeout, .. } = settings;
        let (input, output) = tokio::io::split(connect(settings).await?);
        let input = BufReader::with_capacity(READ_BUFFER_BYTES, input);
        let mut connection = Self { input, output, timeout: *timeout };
        connection.greet(address).await.map_err(|error| match error {
            // In TLS 1.3, the refusal of a client's certificate comes after the handshake.
            Error::Broken(cause) if address.is_tls => Error::Tls(cause),
            Error::Closed | Error::Broken(_) | Error::NotRedis if !address.is_tls => {
                Error::NoGreeting
            }
            other => other,
        })?;
        Ok(connection)
    }

    async fn greet(&mut self, address: &Address) -> Result<(), Error> {
        // This comes first, so that the password goes only to something that answers as Redis does.
        let is_open = match self.call(&[b"PING"]).await? {
            Reply::Error(text) if text.starts_with("NOAUTH") => false,
            Reply::Error(text) if !text.starts_with("NOPERM") => {
                return Err(Error::refusal("PING", &text));
            }
            _ => true,
        };
        if let Some(password) = &address.password {
            let words = [Some(&b"AUTH"[..]), address.user.as_deref(), Some(password)];
            // The reply is never shown: a server that does not know `AUTH` quotes its arguments.
            if let Reply::Error(_) = self.call(&Vec::from_iter(words.into_iter().flatten())).await?
            {
                let takes_none = is_open && address.user.is_none();
                return Err(if takes_none { Error::TakesNoPassword } else { Error::Login });
            }
        }
        if address.database != 0 {
            let database = address.database.to_string();
            self.call(&[b"SELECT", database.as_bytes()]).await?.into_text("SELECT")?;
        }
        Ok(())
    }

    pub(super) async fn call(&mut self, words: &[&[u8]]) -> Result<Reply, Error> {
        let (mut pipeline, mut only) = (Pipeline::default(), Reply::Null);
        pipeline.push(words);
        let keep = |_, reply| {
            only = reply;
            Ok(())
        };
        self.run(&pipeline, keep).await?;
        Ok(only)
    }

    /// Hands each reply to `take` as it comes, with its command's index, so that only one is held.
    pub(super) async fn run(
        &mut self,
        pipeline: &Pipeline,
        mut take: impl FnMut(usize, Reply) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let Self { input, output, timeout } = self;
        // Both go on at once, in case the other side reads no more until its replies are taken.
        let send = async {
            output.write_all(&pipeline.bytes).await?;
            output.flush().await.map_err(Error::from)
        };
        let receive = async {
            for index in 0..pipeline.commands {
                take(index, within(*timeout, Reply::read(input)).await?)?;
            }
            Ok(())
        };
        tokio::select! {
            Err(error) = send => Err(error),
            result = receive => result,
        }
    }
}

async fn connect(settings: &Settings) -> Result<Box<dyn Stream>, Error> {
    let Settings { address, tls, timeout, .. } = settings;
    let config =
        address.is_tls.then(|| tls.client_config()).transpose().map_err(Error::TlsFiles)?;
    let connector = config.map(|config| TlsConnector::from(Arc::new(config)));
    let connecting = TcpStream::connect((&*address.host, address.port)).map_err(Error::Connect);
    let stream = within(*timeout, connecting).await?;
    stream.set_nodelay(true)?;
    let Some(connector) = connector else { return Ok(Box::new(stream)) };
    let name = ServerName::try_from(address.host.clone())
        .map_err(|cause| Error::Tls(io::Error::new(ErrorKind::InvalidInput, cause)))?;
    match within(*timeout, connector.connect(name, stream).map_err(Error::Tls)).await {
        // A Redis without TLS takes the handshake for the start of a command, and waits for more.
        Err(Error::TimedOut(timeout)) => Err(Error::NoHandshake(timeout)),
        stream => Ok(Box::new(stream?)),
    }
}

async fn within<T>(
    timeout: Duration,
    work: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    if timeout.is_zero() {
        return work.await;
    }
    tokio::time::timeout(timeout, work).await.map_err(|_| Error::TimedOut(timeout))?
}
