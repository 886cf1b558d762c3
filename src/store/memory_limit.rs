//! The default memory budget: what the container or the machine has left for filters.

use std::fs::read_to_string;
use std::path::Path;

use sysinfo::{MemoryRefreshKind, System};

use crate::limits::IN_FLIGHT_BYTES_MIN;

// The terms of the formula in docs/deployment.md. The chart's `_config.tpl` has the same.
const PROCESS_BYTES: u64 = 128 << 20;
const CONNECTION_BYTES: u64 = 50 << 10;
const INGEST_BYTES: u64 = 96 << 20;

/// A small container's limit on connections is lowered no further than this.
const CONNECTIONS_MIN: u64 = 256;

/// The settings that decide how much memory a server needs beside its filters.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct MemoryPlan {
    pub(crate) max_in_flight: u64,
    pub(crate) max_connections: u64,
    pub(crate) ingests: u64,
}

impl MemoryPlan {
    /// The bytes of `limit` that the formula leaves for filters.
    pub(crate) fn left_for_filters(self, limit: u64) -> u64 {
        let ingests = self.ingests.saturating_mul(INGEST_BYTES);
        let terms = [self.in_flight_bytes(), self.connection_bytes(), ingests, PROCESS_BYTES];
        terms.into_iter().fold(limit, u64::saturating_sub)
    }

    /// At most three quarters of `limit`, which leaves a large server room for the bookkeeping of
    /// many filters. At least a quarter, so that a server in a tiny container still works.
    pub(crate) fn default_budget(self, limit: u64) -> u64 {
        self.left_for_filters(limit).clamp(limit / 4, limit / 4 * 3)
    }

    /// A limit in whole MiB whose default budget is at least `budget`, as is that of any higher one.
    pub(crate) fn limit_for(self, budget: u64) -> u64 {
        let beside = u64::MAX - self.left_for_filters(u64::MAX);
        let limit = budget.saturating_add(beside).max(budget.div_ceil(3).saturating_mul(4));
        limit.checked_next_multiple_of(1 << 20).unwrap_or(limit)
    }

    /// Halves the costlier of the two limits on load, until a quarter of `limit` is left for
    /// filters or both are at their least.
    pub(crate) fn fitted_to(mut self, limit: u64) -> Self {
        while self.left_for_filters(limit) < limit / 4 {
            let has_spare_bytes = self.max_in_flight > IN_FLIGHT_BYTES_MIN;
            let has_spare_connections = self.max_connections > CONNECTIONS_MIN;
            let bytes_cost_more = self.in_flight_bytes() >= self.connection_bytes();
            if has_spare_bytes && (bytes_cost_more || !has_spare_connections) {
                self.max_in_flight = IN_FLIGHT_BYTES_MIN.max(self.max_in_flight / 2);
            } else if has_spare_connections {
                self.max_connections = CONNECTIONS_MIN.max(self.max_connections / 2);
            } else {
                break;
            }
        }
        self
    }

    fn in_flight_bytes(self) -> u64 {
        self.max_in_flight.saturating_add(self.max_in_flight / 2)
    }

    fn connection_bytes(self) -> u64 {
        self.max_connections.saturating_mul(CONNECTION_BYTES)
    }
}

/// The container's limit, or else the machine's memory. `None` if the system does not say.
pub(crate) fn system_memory_limit() -> Option<u64> {
    let mut system = System::new();
    system.refresh_memory_specifics(MemoryRefreshKind::nothing().with_ram());
    let machine = Some(system.total_memory()).filter(|&bytes| bytes > 0);
    let memberships = read_to_string("/proc/self/cgroup").unwrap_or_default();
    tightest_limit(machine, &memberships, Path::new("/sys/fs/cgroup"))
}

fn tightest_limit(machine: Option<u64>, memberships: &str, mount: &Path) -> Option<u64> {
    memberships.lines().filter_map(|line| cgroup_limit(line, mount)).chain(machine).min()
}

/// The tightest limit on a cgroup and its ancestors. sysinfo reads only the root, which misses a
/// systemd unit's limit and a container that shares the host's cgroup namespace.
fn cgroup_limit(membership: &str, mount: &Path) -> Option<u64> {
    let (controllers, group) = membership.split_once(':')?.1.split_once(':')?;
    let (hierarchy, file) = match controllers {
        "" => (mount.to_owned(), "memory.max"),
        _ if controllers.split(',').any(|name| name == "memory") => {
            (mount.join("memory"), "memory.limit_in_bytes")
        }
        _ => return None,
    };
    let groups = Path::new(group.trim_start_matches('/')).ancestors();
    let limits = groups.filter_map(|group| read_to_string(hierarchy.join(group).join(file)).ok());
    limits.filter_map(|limit| limit.trim().parse().ok()).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    /// The budget, the bytes in flight (both in MiB) and the connections, from the default flags.
    fn defaults_within(limit_mib: u64, ingests: u64) -> (u64, u64, u64) {
        let limit = limit_mib * MIB;
        let asked = MemoryPlan { max_in_flight: 256 * MIB, max_connections: 2_048, ingests };
        let plan = asked.fitted_to(limit);
        (plan.default_budget(limit) / MIB, plan.max_in_flight / MIB, plan.max_connections)
    }

    #[test]
    fn the_default_budget_leaves_room_for_load_and_ingests() {
        assert_eq!(defaults_within(1_024, 0), (412, 256, 2_048));
        assert_eq!(defaults_within(2_048, 0), (1_436, 256, 2_048));
        assert_eq!(defaults_within(2_048, 2), (1_244, 256, 2_048));
        assert_eq!(defaults_within(16_384, 2), (12_288, 256, 2_048));
    }

    #[test]
    fn a_small_container_takes_less_load() {
        assert_eq!(defaults_within(512, 0), (188, 64, 2_048));
        assert_eq!(defaults_within(256, 0), (67, 32, 256));
        assert_eq!(defaults_within(128, 0), (32, 32, 256));
        let absurd = MemoryPlan { max_in_flight: u64::MAX, max_connections: u64::MAX, ingests: 0 };
        assert!(absurd.fitted_to(2_048 * MIB).left_for_filters(2_048 * MIB) >= 512 * MIB);
    }

    #[test]
    fn the_tightest_limit_counts() {
        let mount = tempfile::tempdir().unwrap();
        let write = |path: &str, limit: &str| {
            let path = mount.path().join(path);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, limit).unwrap();
        };
        write("pod/memory.max", "4000\n");
        write("pod/container/memory.max", "max\n");
        write("memory/memory.limit_in_bytes", "2000\n");

        let limit = |memberships| tightest_limit(Some(8000), memberships, mount.path());
        assert_eq!(limit("0::/pod/container\n"), Some(4000));
        assert_eq!(limit("5:cpu:/pod\n4:memory:/only/on/the/host\n0::/\n"), Some(2000));
        assert_eq!(limit("0::/\n"), Some(8000));
        assert_eq!(limit(""), Some(8000));
    }
}
