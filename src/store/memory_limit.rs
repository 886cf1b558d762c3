//! The default memory budget: 75% of the container's limit, or else of the machine's memory.

use std::fs::read_to_string;
use std::path::Path;

use sysinfo::{MemoryRefreshKind, System};

/// `None` if the system does not say how much memory it has.
pub(crate) fn default_memory_budget() -> Option<u64> {
    let mut system = System::new();
    system.refresh_memory_specifics(MemoryRefreshKind::nothing().with_ram());
    let machine = Some(system.total_memory()).filter(|&bytes| bytes > 0);
    let memberships = read_to_string("/proc/self/cgroup").unwrap_or_default();
    budget(machine, &memberships, Path::new("/sys/fs/cgroup"))
}

/// The last quarter is for requests, the log's queue and each filter's bookkeeping.
fn budget(machine: Option<u64>, memberships: &str, mount: &Path) -> Option<u64> {
    let limits = memberships.lines().filter_map(|line| cgroup_limit(line, mount));
    limits.chain(machine).min().map(|bytes| bytes / 4 * 3)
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
    groups
        .filter_map(|group| {
            read_to_string(hierarchy.join(group).join(file)).ok()?.trim().parse().ok()
        })
        .min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_budget_is_three_quarters_of_the_tightest_limit() {
        let mount = tempfile::tempdir().unwrap();
        let write = |path: &str, limit: &str| {
            let path = mount.path().join(path);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, limit).unwrap();
        };
        write("pod/memory.max", "4000\n");
        write("pod/container/memory.max", "max\n");
        write("memory/memory.limit_in_bytes", "2000\n");

        let budget = |memberships| budget(Some(8000), memberships, mount.path());
        assert_eq!(budget("0::/pod/container\n"), Some(3000));
        assert_eq!(budget("5:cpu:/pod\n4:memory:/only/on/the/host\n0::/\n"), Some(1500));
        assert_eq!(budget("0::/\n"), Some(6000));
        assert_eq!(budget(""), Some(6000));
    }
}
