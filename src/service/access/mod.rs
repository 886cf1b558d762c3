//! What callers may do: tokens, their roles and their prefixes.

mod caller;
mod tokens;

use std::path::PathBuf;

pub(crate) use caller::{Caller, Role};

use super::Error;
use crate::io::watched::Watched;
use tokens::Tokens;

pub(crate) struct Access {
    /// `None` lets everyone do everything.
    tokens: Option<Watched<Tokens>>,
    /// Only a server that forwards calls has a use for a caller's token after checking it.
    keeps_tokens: bool,
}

impl Access {
    pub(super) fn load(auth_file: Option<PathBuf>, keeps_tokens: bool) -> Result<Self, String> {
        let files = auth_file.into_iter().collect();
        Ok(Self { tokens: Watched::load("the tokens", files, Tokens::parse)?, keeps_tokens })
    }

    /// Finds out who is calling. `token` is asked only if the server has an auth file. Its error
    /// says how the protocol expects a token to be sent.
    #[inline]
    pub(crate) fn authenticate<'a>(
        &self,
        token: impl FnOnce() -> Result<&'a [u8], Error>,
    ) -> Result<Caller, Error> {
        let Some(tokens) = &self.tokens else { return Ok(Caller::UNRESTRICTED) };
        let token = token()?;
        let grant = Some(tokens.current.load().find(token)?);
        Ok(Caller { grant, token: self.keeps_tokens.then(|| token.into()), ..Caller::UNRESTRICTED })
    }

    /// Reads the auth file again if it has changed. Blocks.
    pub(crate) fn refresh(&self) {
        self.tokens.iter().for_each(Watched::refresh);
    }

    /// Why a changed auth file was refused. It quotes no secret.
    pub(crate) fn reload_failure(&self) -> Option<String> {
        self.tokens.as_ref()?.failure()
    }
}
