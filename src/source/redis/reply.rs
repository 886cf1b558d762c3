//! Replies in RESP2, read within limits.

use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};

use super::error::Error;
use crate::limits::{
    REDIS_LINE_BYTES_MAX, REDIS_REPLY_BYTES_MAX, REDIS_REPLY_DEPTH_MAX, REDIS_REPLY_VALUES_MAX,
};

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Reply {
    /// A simple or a bulk string.
    Bytes(Vec<u8>),
    Integer(i64),
    Array(Vec<Reply>),
    Error(String),
    Null,
}

impl Reply {
    pub(super) async fn read(input: &mut (impl AsyncBufRead + Unpin)) -> Result<Self, Error> {
        let (mut bytes_left, mut values_left) = (REDIS_REPLY_BYTES_MAX, REDIS_REPLY_VALUES_MAX);
        // The arrays that are not whole yet, each with its length.
        let mut open: Vec<(Vec<Self>, usize)> = Vec::new();
        let mut line = Vec::new();
        loop {
            let (kind, text) = read_line(input, &mut line).await?;
            take(&mut bytes_left, text.len())?;
            let mut value = match kind {
                b'+' => Self::Bytes(text.into()),
                b'-' => Self::Error(String::from_utf8_lossy(text).into()),
                b':' => Self::Integer(number(text)?),
                _ if text == b"-1" => Self::Null,
                b'$' => Self::Bytes(read_bulk(input, take(&mut bytes_left, number(text)?)?).await?),
                _ if text == b"0" => Self::Array(Vec::new()),
                _ if open.len() == REDIS_REPLY_DEPTH_MAX => return Err(Error::ReplyTooLarge),
                _ => {
                    open.push((Vec::new(), take(&mut values_left, number(text)?)?));
                    continue;
                }
            };
            loop {
                let Some((mut values, length)) = open.pop() else { return Ok(value) };
                values.push(value);
                if values.len() < length {
                    open.push((values, length));
                    break;
                }
                value = Self::Array(values);
            }
        }
    }

    /// The error for a reply to `command` that is not of the expected kind.
    pub(super) fn unexpected(self, command: &'static str) -> Error {
        match self {
            Self::Error(text) => Error::refusal(command, &text),
            _ => Error::NotRedis,
        }
    }

    pub(super) fn into_text(self, command: &'static str) -> Result<String, Error> {
        match self {
            Self::Bytes(bytes) => Ok(String::from_utf8_lossy(&bytes).into()),
            other => Err(other.unexpected(command)),
        }
    }

    pub(super) fn into_pair(self, command: &'static str) -> Result<[Self; 2], Error> {
        match self {
            Self::Array(values) => values.try_into().map_err(|_| Error::NotRedis),
            other => Err(other.unexpected(command)),
        }
    }
}

pub(super) fn number<T: std::str::FromStr>(text: &[u8]) -> Result<T, Error> {
    str::from_utf8(text).ok().and_then(|text| text.parse().ok()).ok_or(Error::NotRedis)
}

fn take(left: &mut usize, count: usize) -> Result<usize, Error> {
    *left = left.checked_sub(count).ok_or(Error::ReplyTooLarge)?;
    Ok(count)
}

/// A line's first byte, and the rest without its end.
async fn read_line<'a>(
    input: &mut (impl AsyncBufRead + Unpin),
    line: &'a mut Vec<u8>,
) -> Result<(u8, &'a [u8]), Error> {
    let kind = *input.fill_buf().await?.first().ok_or(Error::Closed)?;
    // Another protocol might never send a line's end.
    if !b"+-:$*".contains(&kind) {
        return Err(Error::NotRedis);
    }
    input.consume(1);
    line.clear();
    let length = input.take(REDIS_LINE_BYTES_MAX as u64).read_until(b'\n', line).await?;
    match line.strip_suffix(b"\r\n") {
        Some(text) => Ok((kind, text)),
        None if line.ends_with(b"\n") => Err(Error::NotRedis),
        None if length == REDIS_LINE_BYTES_MAX => Err(Error::ReplyTooLarge),
        None => Err(Error::Closed),
    }
}

async fn read_bulk(
    input: &mut (impl AsyncBufRead + Unpin),
    length: usize,
) -> Result<Vec<u8>, Error> {
    let mut bytes = vec![0; length + 2];
    input.read_exact(&mut bytes).await.map_err(|cause| match cause.kind() {
        std::io::ErrorKind::UnexpectedEof => Error::Closed,
        _ => cause.into(),
    })?;
    if !bytes.ends_with(b"\r\n") {
        return Err(Error::NotRedis);
    }
    bytes.truncate(length);
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    const NESTED: &[u8] = b"*2\r\n:-7\r\n*5\r\n$3\r\na\r\n\r\n$-1\r\n*0\r\n+OK\r\n-ERR no\r\n";

    async fn read(mut bytes: &[u8]) -> Result<Reply, Error> {
        Reply::read(&mut bytes).await
    }

    #[tokio::test]
    async fn a_reply_is_whole_or_an_error() {
        use Reply::{Array, Bytes, Integer, Null};
        let error = Reply::Error("ERR no".into());
        let inner = vec![Bytes(b"a\r\n".into()), Null, Array(vec![]), Bytes(b"OK".into()), error];
        assert_eq!(read(NESTED).await.unwrap(), Array(vec![Integer(-7), Array(inner)]));
        for length in 0..NESTED.len() {
            assert!(matches!(read(&NESTED[..length]).await, Err(Error::Closed)), "{length}");
        }
        for text in ["HTTP/1.1 400", "$-2\r\n", ":x\r\n", "+OK\n", "$1\r\nabc\r\n"] {
            assert!(matches!(read(text.as_bytes()).await, Err(Error::NotRedis)), "{text}");
        }
    }

    #[tokio::test]
    async fn sizes_are_refused_before_their_bytes_come() {
        let long_line = "+".repeat(REDIS_LINE_BYTES_MAX + 1);
        let deep = "*1\r\n".repeat(REDIS_REPLY_DEPTH_MAX + 1);
        for text in ["$18446744073709551615\r\n", "*4000000000\r\n", &long_line, &deep] {
            assert!(matches!(read(text.as_bytes()).await, Err(Error::ReplyTooLarge)));
        }
    }

    #[tokio::test]
    async fn no_damage_causes_a_panic() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let mut bytes = NESTED.to_vec();
            for _ in 0..3 {
                bytes[random.usize(..NESTED.len())] = *random.choice(b"+-:$*019\r\n\xff").unwrap();
            }
            let _ = read(&bytes).await;
        }
    }
}
