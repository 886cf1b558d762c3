//! The calls that the port serves, and the role that each needs.
//!
//! The service checks roles too. Checking here as well refuses a call before its messages are read.

use crate::service::Role;

/// The code that answers a call.
#[derive(Clone, Copy)]
pub(super) enum Route {
    Filters,
    Admin,
    /// Health and reflection.
    Standard,
}

pub(super) struct Method<'a> {
    pub(super) route: Route,
    pub(super) name: &'a str,
    /// `None` needs no token.
    pub(super) role: Option<Role>,
}

impl<'a> Method<'a> {
    /// A call that is not listed here is not served, to anyone.
    pub(super) fn at(path: &'a str) -> Option<Self> {
        const FILTERS: &str = "/bloomgate.v1.FilterService";
        const ADMIN: &str = "/bloomgate.v1.AdminService";
        let (service, name) = path.rsplit_once('/')?;
        let (route, role) = match (service, name) {
            (
                FILTERS,
                "Contains" | "ContainsStream" | "ContainsAny" | "ContainsAnyStream"
                | "ContainsRows" | "Explain" | "ReportOutcomes",
            ) => (Route::Filters, Some(Role::Read)),
            (FILTERS, "Insert" | "InsertMany" | "InsertNew" | "InsertRows" | "InsertStream") => {
                (Route::Filters, Some(Role::Write))
            }
            (ADMIN, "SetExpiry") => (Route::Admin, Some(Role::Write)),
            (FILTERS, "Remove" | "Forget") => (Route::Filters, Some(Role::Remove)),
            (ADMIN, "GetFilter" | "ListFilters" | "GetTopology") => {
                (Route::Admin, Some(Role::Read))
            }
            (
                ADMIN,
                "CreateFilter" | "UpdateFilter" | "ClearFilter" | "DropFilter" | "RebuildFilter"
                | "CancelRebuild" | "ExportFilter" | "RestoreFilter" | "MergeFilters"
                | "TakeSnapshot" | "ReserveFilter" | "RenameFilter" | "LoadLayers",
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
