//! A blocking client for RESP2 and RESP3, which shares no code with the server.

use std::fmt;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};

use crate::support::{PATIENCE, assert_has, words};

/// Bytes that print as text.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Text(pub(crate) Vec<u8>);

impl AsRef<[u8]> for Text {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Text {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "\"{}\"", self.0.escape_ascii())
    }
}

/// A reply, with every difference that the wire makes.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Reply {
    Status(String),
    Error(String),
    Integer(i64),
    Bulk(Text),
    Array(Vec<Reply>),
    NullBulk,
    NullArray,
    // The rest are RESP3's.
    Null,
    Boolean(bool),
    Verbatim(Text),
    Set(Vec<Reply>),
    Map(Vec<(Reply, Reply)>),
}

impl Reply {
    fn read(input: &mut impl BufRead) -> io::Result<Self> {
        let mut line = Vec::new();
        input.read_until(b'\n', &mut line)?;
        if !line.ends_with(b"\n") {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        let [kind, rest @ .., b'\r', b'\n'] = &line[..] else {
            panic!("{:?} is not RESP", Text(line))
        };
        let rest = String::from_utf8_lossy(rest);
        let number = || rest.parse::<i64>().unwrap();
        let mut many =
            |count| (0..count).map(|_| Self::read(input)).collect::<io::Result<Vec<_>>>();
        Ok(match (kind, &*rest) {
            (b'+', _) => Self::Status(rest.into()),
            (b'-', _) => Self::Error(rest.into()),
            (b':', _) => Self::Integer(number()),
            (b'$', "-1") => Self::NullBulk,
            (b'*', "-1") => Self::NullArray,
            (b'_', "") => Self::Null,
            (b'#', "t" | "f") => Self::Boolean(rest == "t"),
            (b'*', _) => Self::Array(many(number())?),
            (b'~', _) => Self::Set(many(number())?),
            (b'%', _) => Self::Map(pairs(&many(2 * number())?)),
            (b'$' | b'=', _) => {
                let mut bytes = vec![0; number() as usize + 2];
                input.read_exact(&mut bytes)?;
                assert_eq!(bytes.split_off(bytes.len() - 2), b"\r\n");
                if *kind == b'$' { Self::Bulk(Text(bytes)) } else { Self::Verbatim(Text(bytes)) }
            }
            _ => panic!("{:?} is not RESP", Text(line.clone())),
        })
    }

    /// Asserts `+OK`.
    #[track_caller]
    pub(crate) fn ok(&self) {
        assert_eq!(self, &Self::Status("OK".into()));
    }

    /// Asserts an error that has all of `parts`.
    #[track_caller]
    pub(crate) fn fails(&self, parts: &[&str]) {
        let Self::Error(message) = self else { panic!("{self:?} is no error with {parts:?}") };
        assert_has(message, parts);
    }

    /// An error's first word, such as `NOAUTH`.
    pub(crate) fn code(&self) -> Option<&str> {
        if let Self::Error(message) = self { message.split(' ').next() } else { None }
    }

    #[track_caller]
    pub(crate) fn integer(&self) -> i64 {
        let Self::Integer(integer) = self else { panic!("{self:?} is no integer") };
        *integer
    }

    /// A yes or no, in either protocol.
    #[track_caller]
    pub(crate) fn flag(&self) -> bool {
        match *self {
            Self::Boolean(flag) => flag,
            Self::Integer(flag @ (0 | 1)) => flag == 1,
            _ => panic!("{self:?} is no flag"),
        }
    }

    #[track_caller]
    pub(crate) fn flags(&self) -> Vec<bool> {
        self.items().iter().map(Self::flag).collect()
    }

    #[track_caller]
    pub(crate) fn items(&self) -> &[Self] {
        let (Self::Array(items) | Self::Set(items)) = self else { panic!("{self:?} is no array") };
        items
    }

    #[track_caller]
    pub(crate) fn bytes(&self) -> &[u8] {
        match self {
            Self::Status(text) => text.as_bytes(),
            Self::Bulk(Text(bytes)) => bytes,
            Self::Verbatim(Text(bytes)) => &bytes["txt:".len()..],
            _ => panic!("{self:?} is no string"),
        }
    }

    #[track_caller]
    pub(crate) fn text(&self) -> &str {
        str::from_utf8(self.bytes()).unwrap()
    }

    /// A value of a map, or of the flat array that RESP2 has in its place.
    #[track_caller]
    pub(crate) fn field(&self, name: &str) -> Self {
        let fields = if let Self::Map(map) = self { map.clone() } else { pairs(self.items()) };
        let found = fields.into_iter().find(|(key, _)| key.text() == name);
        found.unwrap_or_else(|| panic!("{self:?} has no {name}")).1
    }
}

fn pairs(flat: &[Reply]) -> Vec<(Reply, Reply)> {
    flat.chunks(2).map(|pair| (pair[0].clone(), pair[1].clone())).collect()
}

/// A command as clients send it.
pub(crate) fn encode(args: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut bytes = format!("*{}\r\n", args.len()).into_bytes();
    for arg in args.iter().map(AsRef::as_ref) {
        bytes.extend(format!("${}\r\n", arg.len()).bytes());
        bytes.extend(arg);
        bytes.extend(b"\r\n");
    }
    bytes
}

/// One connection, which is never remade. Dropping it closes it.
pub(crate) struct Resp<S = TcpStream>(BufReader<S>);

/// A connection that fails where it would hang.
pub(crate) fn socket(address: impl ToSocketAddrs) -> io::Result<TcpStream> {
    let socket = TcpStream::connect(address)?;
    socket.set_nodelay(true)?;
    socket.set_read_timeout(Some(PATIENCE))?;
    socket.set_write_timeout(Some(PATIENCE))?;
    Ok(socket)
}

impl Resp {
    #[track_caller]
    pub(crate) fn connect(address: impl ToSocketAddrs) -> Self {
        Self::over(socket(address).unwrap())
    }

    /// A second handle, for writing from another thread.
    pub(crate) fn writer(&self) -> TcpStream {
        self.0.get_ref().try_clone().unwrap()
    }
}

impl<S: Read + Write> Resp<S> {
    pub(crate) fn over(stream: S) -> Self {
        Self(BufReader::new(stream))
    }

    /// Switches to RESP2 or RESP3.
    #[track_caller]
    pub(crate) fn speaking(mut self, protocol: i64) -> Self {
        assert_eq!(self.run(&format!("HELLO {protocol}")).field("proto").integer(), protocol);
        self
    }

    /// Sends a command, given as [`words`], and reads its reply.
    #[track_caller]
    pub(crate) fn run(&mut self, line: &str) -> Reply {
        self.call(&words(line))
    }

    #[track_caller]
    pub(crate) fn call(&mut self, args: &[impl AsRef<[u8]>]) -> Reply {
        self.try_call(args).unwrap()
    }

    pub(crate) fn try_call(&mut self, args: &[impl AsRef<[u8]>]) -> io::Result<Reply> {
        self.write(&encode(args))?;
        self.read()
    }

    /// Sends the commands in one write, and then reads their replies.
    #[track_caller]
    pub(crate) fn pipeline(&mut self, lines: &[impl AsRef<str>]) -> Vec<Reply> {
        let bytes: Vec<_> = lines.iter().flat_map(|line| encode(&words(line.as_ref()))).collect();
        self.write(&bytes).unwrap();
        lines.iter().map(|_| self.read().unwrap()).collect()
    }

    pub(crate) fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.get_mut().write_all(bytes)?;
        self.0.get_mut().flush()
    }

    pub(crate) fn read(&mut self) -> io::Result<Reply> {
        Reply::read(&mut self.0)
    }

    /// Waits until the server has closed the connection, and returns the replies before that.
    #[track_caller]
    pub(crate) fn closed(&mut self) -> Vec<Reply> {
        let mut replies = Vec::new();
        loop {
            match self.read() {
                Ok(reply) => replies.push(reply),
                Err(error) if error.kind() == ErrorKind::WouldBlock => panic!("it stayed open"),
                Err(_) => return replies,
            }
        }
    }
}

impl<S: Read + Write> Resp<S> {
    /// Runs the lines of a script, each a command, ` => ` and its reply as [`Reply`] displays it. A
    /// reply that ends in `...` may go on.
    #[track_caller]
    pub(crate) fn expect(&mut self, script: &str) {
        for line in script.lines().map(str::trim).filter(|line| !line.is_empty()) {
            let (command, expected) = line.split_once(" => ").expect(line);
            let reply = self.run(command).to_string();
            let fits = expected.strip_suffix("...").is_some_and(|start| reply.starts_with(start));
            assert!(fits || reply == expected, "{command} => {reply}, not {expected}");
        }
    }
}

/// Much as on the wire, but on one line.
impl fmt::Display for Reply {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let join = |parts: &mut dyn Iterator<Item = String>| Vec::from_iter(parts).join(" ");
        formatter.write_str(&match self {
            Self::Status(text) => text.clone(),
            Self::Error(text) => format!("-{text}"),
            Self::Integer(number) => number.to_string(),
            Self::Boolean(flag) => flag.to_string(),
            Self::Bulk(text) | Self::Verbatim(text) => format!("{text:?}"),
            Self::NullBulk | Self::NullArray => "nil".into(),
            Self::Null => "null".into(),
            Self::Array(all) | Self::Set(all) => {
                format!("[{}]", join(&mut all.iter().map(Self::to_string)))
            }
            Self::Map(all) => {
                format!(
                    "{{{}}}",
                    join(&mut all.iter().map(|(key, value)| format!("{key}: {value}")))
                )
            }
        })
    }
}
