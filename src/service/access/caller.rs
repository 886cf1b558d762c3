//! The role that each call needs, and the filters that a caller may use.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderValue};
use tonic::Status;

use crate::limits::NAME_BYTES_MAX;

/// Each role includes those before it.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(crate) enum Role {
    Read,
    Write,
    Admin,
}

impl Role {
    pub(crate) const ALL: [Self; 3] = [Self::Read, Self::Write, Self::Admin];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Admin => "admin",
        }
    }
}

/// The code that answers a call.
#[derive(Clone, Copy)]
pub(crate) enum Route {
    Filters,
    Admin,
    /// Health and reflection.
    Standard,
}

pub(crate) struct Method<'a> {
    pub(crate) route: Route,
    pub(crate) name: &'a str,
    /// `None` needs no token.
    pub(crate) role: Option<Role>,
}

impl<'a> Method<'a> {
    /// A call that is not listed here is not served, to anyone.
    pub(crate) fn at(path: &'a str) -> Option<Self> {
        const FILTERS: &str = "/bloomgate.v1.FilterService";
        const ADMIN: &str = "/bloomgate.v1.AdminService";
        let (service, name) = path.rsplit_once('/')?;
        let (route, role) = match (service, name) {
            (FILTERS, "Contains" | "ContainsStream" | "ReportOutcomes") => {
                (Route::Filters, Some(Role::Read))
            }
            (FILTERS, "Insert" | "InsertMany" | "InsertRows" | "InsertStream") => {
                (Route::Filters, Some(Role::Write))
            }
            (ADMIN, "GetFilter" | "ListFilters" | "GetTopology") => {
                (Route::Admin, Some(Role::Read))
            }
            (
                ADMIN,
                "CreateFilter" | "UpdateFilter" | "ClearFilter" | "DropFilter" | "RebuildFilter"
                | "CancelRebuild" | "ExportFilter" | "RestoreFilter" | "MergeFilters"
                | "TakeSnapshot",
            ) => (Route::Admin, Some(Role::Admin)),
            (
                "/grpc.reflection.v1.ServerReflection"
                | "/grpc.reflection.v1alpha.ServerReflection",
                "ServerReflectionInfo",
            ) => (Route::Standard, Some(Role::Read)),
            ("/grpc.health.v1.Health", "Check" | "Watch") => (Route::Standard, None),
            _ => return None,
        };
        Some(Self { route, name, role })
    }
}

/// What one token allows.
pub(crate) struct Grant {
    pub(crate) role: Role,
    /// With none, it is for all filters.
    pub(crate) prefixes: Vec<String>,
    /// It guards no other memory: `Relaxed`.
    pub(crate) revoked: AtomicBool,
}

impl Grant {
    pub(crate) fn is_like(&self, other: &Self) -> bool {
        self.role == other.role && self.prefixes == other.prefixes
    }
}

/// Someone whose role allows the call. Its handler must still ask about each filter.
#[derive(Clone)]
pub(crate) struct Caller {
    grant: Option<Arc<Grant>>,
    /// The header with its token, for other servers to check again.
    pub(crate) authorization: Option<HeaderValue>,
    /// Another server has passed the call on, so it goes no further.
    pub(crate) is_forwarded: bool,
    /// When it stops waiting, for the calls that are forwarded for it.
    pub(crate) deadline: Option<Instant>,
}

impl Caller {
    pub(crate) const UNRESTRICTED: Self =
        Self { grant: None, authorization: None, is_forwarded: false, deadline: None };

    pub(crate) fn with(
        grant: Arc<Grant>,
        needed: Role,
        headers: &HeaderMap,
    ) -> Result<Self, Status> {
        if grant.role < needed {
            let (has, needs) = (grant.role.name(), needed.name());
            let problem = format!("the call needs the {needs} role, and the token has only {has}");
            return Err(Status::permission_denied(problem));
        }
        Ok(Self {
            grant: Some(grant),
            authorization: headers.get(AUTHORIZATION).cloned(),
            is_forwarded: false,
            deadline: None,
        })
    }

    pub(crate) fn sees(&self, filter: &str) -> bool {
        let prefixes = self.prefixes();
        prefixes.is_empty() || prefixes.iter().any(|prefix| filter.starts_with(prefix))
    }

    /// The answer is the same whether or not the filter exists.
    pub(crate) fn may_use(&self, filter: &str) -> Result<(), Status> {
        if self.sees(filter) {
            return Ok(());
        }
        let shown: String = filter.chars().take(NAME_BYTES_MAX).collect();
        Err(Status::permission_denied(format!("the token is not for the filter {shown:?}")))
    }

    pub(crate) fn may_use_all(&self) -> Result<(), Status> {
        let problem = "the call is about all filters, and the token is only for some";
        self.prefixes().is_empty().then_some(()).ok_or_else(|| Status::permission_denied(problem))
    }

    /// For calls that go on: fails once the token has been removed from the file, or changed there.
    pub(crate) fn check_unrevoked(&self) -> Result<(), Status> {
        match &self.grant {
            Some(grant) if grant.revoked.load(Relaxed) => {
                Err(Status::unauthenticated("the token was removed or changed during the call"))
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
