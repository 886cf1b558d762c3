//! The commands about a connection itself: its token, its protocol and its name.

use super::arguments::{Words, integer, is, shown};
use super::commands::HandshakeAction::{self, *};
use super::failure::{Failure, Outcome, SYNTAX_ERROR};
use super::reply::{Reply, Version};
use super::server_info::{REDIS_VERSION, modules};
use crate::limits::REDIS_KEY_BYTES_MAX;
use crate::service::keyspace::Keyspace;
use crate::service::{Caller, Error, ErrorKind, Service};

const WRONG_PASSWORD: &str = "WRONGPASS invalid username-password pair or user is disabled.";
const NO_PASSWORD: &str = "ERR AUTH <password> called without any password configured for the \
    default user. Are you sure your configuration is correct?";

pub(super) struct Identity {
    id: i64,
    /// `None` until the client has given the token that the server asks for.
    pub(super) caller: Option<Caller>,
    needs_token: bool,
    pub(super) version: Version,
    name: Vec<u8>,
}

impl Identity {
    pub(super) fn new(id: i64, service: &Service) -> Self {
        let caller = service.access.authenticate(|| Err(no_token())).ok();
        Self {
            id,
            needs_token: caller.is_none(),
            caller,
            version: Version::Resp2,
            name: Vec::new(),
        }
    }

    #[inline]
    pub(super) fn caller(&self) -> Result<&Caller, Error> {
        self.caller.as_ref().ok_or_else(no_token)
    }

    pub(super) fn run(
        &mut self,
        action: HandshakeAction,
        words: Words<'_>,
        service: &Service,
        keyspace: &Keyspace,
    ) -> Outcome {
        match (action, &words[1..]) {
            (Hello, arguments) => return self.hello(arguments, service),
            (Auth, [_]) if !self.needs_token => return Err(NO_PASSWORD.into()),
            (Auth, [token]) => self.log_in(b"default", token, service)?,
            (Auth, [user, token]) => self.log_in(user, token, service)?,
            // Health checks use it, so it fails whenever lookups would.
            (Ping, []) => return Ok(keyspace.check_current().map(|()| Reply::Status("PONG"))?),
            (Ping | Echo, [message]) => return Ok(Reply::bulk(*message)),
            (Ping, _) => return Err(Failure::arity("ping")),
            (Select, [index]) if integer(index)? == 0 => {}
            (Select, _) => return Err("ERR DB index is out of range".into()),
            (ClientId, _) => return Ok(Reply::Integer(self.id)),
            (GetName, _) if self.name.is_empty() => return Ok(Reply::Null),
            (GetName, _) => return Ok(Reply::bulk(&*self.name)),
            (SetName, [_, name]) => self.name = plain("Client names", name)?.into(),
            (SetInfo, [_, field, value]) if is(field, "lib-name") || is(field, "lib-ver") => {
                plain(&shown(field), value)?;
            }
            (SetInfo, [_, field, _]) => {
                return Err(format!("ERR Unrecognized option '{}'", shown(field)).into());
            }
            _ => return Err(SYNTAX_ERROR.into()),
        }
        Ok(Reply::OK)
    }

    /// A token alone says who calls, so with tokens any user's name will do.
    fn log_in(&mut self, user: &[u8], token: &[u8], service: &Service) -> Result<(), Failure> {
        let caller = service.access.authenticate(|| Ok(token)).ok();
        let caller = caller.filter(|_| self.needs_token || user == b"default");
        self.caller = Some(caller.ok_or(WRONG_PASSWORD)?);
        Ok(())
    }

    fn hello(&mut self, mut arguments: Words<'_>, service: &Service) -> Outcome {
        let version = match arguments.split_off_first().map(|word| integer(word)) {
            None => self.version,
            Some(Ok(2)) => Version::Resp2,
            Some(Ok(3)) => Version::Resp3,
            Some(Ok(_)) => return Err("NOPROTO unsupported protocol version".into()),
            Some(Err(_)) => {
                return Err("ERR Protocol version is not an integer or out of range".into());
            }
        };
        let (mut login, mut name) = (None, None);
        loop {
            arguments = match arguments {
                [option, user, token, rest @ ..] if is(option, "AUTH") => {
                    login = Some((user, token));
                    rest
                }
                [option, new, rest @ ..] if is(option, "SETNAME") => {
                    name = Some(plain("Client names", new)?);
                    rest
                }
                [option, ..] => {
                    let option = shown(option);
                    return Err(format!("ERR Syntax error in HELLO option '{option}'").into());
                }
                [] => break,
            };
        }
        if let Some((user, token)) = login {
            self.log_in(user, token, service)?;
        }
        self.caller()?.check_unrevoked()?;
        self.version = version;
        name.into_iter().for_each(|name| self.name = name.into());
        // Clients choose what to send by the first two.
        Ok(Reply::fields([
            ("server", Reply::bulk("redis")),
            ("version", Reply::bulk(REDIS_VERSION)),
            ("proto", Reply::Integer(version as i64)),
            ("id", Reply::Integer(self.id)),
            ("mode", Reply::bulk("standalone")),
            ("role", Reply::bulk("master")),
            ("modules", modules()),
        ]))
    }
}

fn no_token() -> Error {
    ErrorKind::Unauthenticated.with("Authentication required. Send a token as the password")
}

fn plain<'a>(what: &str, text: &'a [u8]) -> Result<&'a [u8], Failure> {
    if text.len() > REDIS_KEY_BYTES_MAX {
        Err(format!("ERR {what} cannot have over {REDIS_KEY_BYTES_MAX} bytes").into())
    } else if text.iter().all(u8::is_ascii_graphic) {
        Ok(text)
    } else {
        Err(format!("ERR {what} cannot contain spaces, newlines or special characters.").into())
    }
}
