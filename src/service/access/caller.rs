//! A caller: its role, and the filters that it may use.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use crate::limits::NAME_BYTES_MAX;
use crate::service::Error;
use crate::service::ErrorKind::{Denied, Unauthenticated};

/// Each role includes those before it.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(crate) enum Role {
    Read,
    Write,
    Remove,
    Admin,
}

impl Role {
    pub(super) const ALL: [Self; 4] = [Self::Read, Self::Write, Self::Remove, Self::Admin];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Remove => "remove",
            Self::Admin => "admin",
        }
    }
}

/// What one token allows.
pub(super) struct Grant {
    pub(super) role: Role,
    /// With none, it is for all filters.
    pub(super) prefixes: Vec<String>,
    /// It guards no other memory: `Relaxed`.
    pub(super) revoked: AtomicBool,
}

impl Grant {
    pub(super) fn is_like(&self, other: &Self) -> bool {
        self.role == other.role && self.prefixes == other.prefixes
    }
}

/// Who makes a call. The service asks it about every filter that the call names.
#[derive(Clone)]
pub(crate) struct Caller {
    /// `None` if the server asks for no tokens.
    pub(super) grant: Option<Arc<Grant>>,
    /// Its token, for other partitions to check again. Kept only by a server that may forward.
    pub(crate) token: Option<Arc<[u8]>>,
    /// Another server has passed the call on, so it goes no further.
    pub(crate) is_forwarded: bool,
    /// When it stops waiting, for the calls that are forwarded for it.
    pub(crate) deadline: Option<Instant>,
}

impl Caller {
    pub(crate) const UNRESTRICTED: Self =
        Self { grant: None, token: None, is_forwarded: false, deadline: None };

    #[inline]
    pub(crate) fn require(&self, needed: Role) -> Result<(), Error> {
        self.check_unrevoked()?;
        match &self.grant {
            Some(grant) if grant.role < needed => {
                let (has, needs) = (grant.role.name(), needed.name());
                Err(Denied
                    .with(format!("the call needs the {needs} role, and the token has only {has}")))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn sees(&self, filter: &str) -> bool {
        let prefixes = self.prefixes();
        prefixes.is_empty() || prefixes.iter().any(|prefix| filter.starts_with(prefix))
    }

    /// Checks the role, and then the filter. The answer is the same whether or not that exists.
    #[inline]
    pub(crate) fn may(&self, role: Role, filter: &str) -> Result<(), Error> {
        self.require(role)?;
        if self.sees(filter) { Ok(()) } else { Err(not_for(filter)) }
    }

    pub(crate) fn may_for_all(&self, role: Role) -> Result<(), Error> {
        self.require(role)?;
        let problem = "the call is about all filters, and the token is only for some";
        if self.prefixes().is_empty() { Ok(()) } else { Err(Denied.with(problem)) }
    }

    /// The error for a request about `filter` that a protocol cannot make sense of. A caller who
    /// may not use that filter is told so instead.
    pub(crate) fn malformed(&self, filter: &str, problem: impl Into<Error>) -> Error {
        if self.sees(filter) { problem.into() } else { not_for(filter) }
    }

    /// For calls that go on: fails once the token has been removed from the file, or changed there.
    pub(crate) fn check_unrevoked(&self) -> Result<(), Error> {
        match &self.grant {
            Some(grant) if grant.revoked.load(Relaxed) => {
                Err(Unauthenticated.with("the token was removed or changed during the call"))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn is_late(&self) -> bool {
        self.deadline.is_some_and(|deadline| Instant::now() >= deadline)
    }

    fn prefixes(&self) -> &[String] {
        self.grant.as_ref().map_or(&[], |grant| &grant.prefixes)
    }
}

fn not_for(filter: &str) -> Error {
    let shown: String = filter.chars().take(NAME_BYTES_MAX).collect();
    Denied.with(format!("the token is not for the filter {shown:?}"))
}
