//! How calls have ended and how long they took. These are plain atomics, named only in a scrape.

mod histogram;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use prost::Message;
use prost_types::FileDescriptorSet;
use tonic::Code;

pub(super) use histogram::BOUNDS_MICROS;

use crate::proto::{Call, DESCRIPTORS};
use crate::server::Error;
use crate::service::Counter;
use histogram::Histogram;

/// gRPC's names for its codes, in the order of their numbers.
const CODES: [&str; 17] = [
    "OK",
    "CANCELLED",
    "UNKNOWN",
    "INVALID_ARGUMENT",
    "DEADLINE_EXCEEDED",
    "NOT_FOUND",
    "ALREADY_EXISTS",
    "PERMISSION_DENIED",
    "RESOURCE_EXHAUSTED",
    "FAILED_PRECONDITION",
    "ABORTED",
    "OUT_OF_RANGE",
    "UNIMPLEMENTED",
    "INTERNAL",
    "UNAVAILABLE",
    "DATA_LOSS",
    "UNAUTHENTICATED",
];

/// One server's counts. Nothing is global, so several servers can share a process.
pub(crate) struct Calls {
    /// Only known paths: others are not recorded, so callers cannot invent labels.
    by_path: HashMap<String, Arc<Outcomes>>,
    pub(crate) contains_batches: Outcomes,
    contains_any_batches: Outcomes,
    pub(crate) insert_batches: Outcomes,
    /// The Redis port's, if it is open.
    commands: Vec<Outcomes>,
}

impl Calls {
    pub(crate) fn new(commands: &[String]) -> Result<Self, Error> {
        let mut by_path = HashMap::new();
        for file in FileDescriptorSet::decode(DESCRIPTORS).map_err(Error::failed)?.file {
            for service in &file.service {
                for method in service.method.iter().map(|method| method.name()) {
                    let path = format!("/{}.{}/{method}", file.package(), service.name());
                    by_path.insert(path, Arc::new(Outcomes::new(method)));
                }
            }
        }
        Ok(Self {
            by_path,
            contains_batches: Outcomes::new("ContainsStream"),
            contains_any_batches: Outcomes::new("ContainsAnyStream"),
            insert_batches: Outcomes::new("InsertStream"),
            commands: commands.iter().map(|name| Outcomes::new(name)).collect(),
        })
    }

    pub(crate) fn at(&self, path: &str) -> Option<Arc<Outcomes>> {
        self.by_path.get(path).cloned()
    }

    /// By the command's place in the list that [`Calls::new`] was given.
    pub(crate) fn of_command(&self, place: usize) -> Option<&Outcomes> {
        self.commands.get(place)
    }

    pub(crate) fn all_calls(&self) -> impl Iterator<Item = &Outcomes> {
        self.by_path.values().map(Arc::as_ref).chain(&self.commands)
    }

    pub(crate) fn all_batches(&self) -> impl Iterator<Item = &Outcomes> {
        [&self.contains_batches, &self.contains_any_batches, &self.insert_batches].into_iter()
    }

    pub(crate) fn lookup_batches(&self, call: Call) -> &Outcomes {
        if call == Call::ContainsAny { &self.contains_any_batches } else { &self.contains_batches }
    }

    /// Lookups of one batch, as calls and on streams.
    pub(crate) fn lookups(&self) -> impl Iterator<Item = &Outcomes> {
        const LOOKUPS: [&str; 5] =
            ["Contains", "ContainsAny", "BF.EXISTS", "BF.MEXISTS", "BG.EXISTSANY"];
        let calls = self.all_calls().filter(|calls| LOOKUPS.contains(&&*calls.method));
        calls.chain([&self.contains_batches, &self.contains_any_batches])
    }
}

/// How one method's calls have ended, and how long they took.
pub(crate) struct Outcomes {
    pub(crate) method: String,
    by_code: [Counter; CODES.len()],
    pub(crate) duration: Histogram,
}

impl Outcomes {
    fn new(method: &str) -> Self {
        Self { method: method.into(), by_code: Default::default(), duration: Histogram::default() }
    }

    pub(crate) fn record(&self, code: Code, started: Instant) {
        self.by_code[code as usize].increment(1);
        self.duration.record(started.elapsed());
    }

    /// The count for "OK", and then those of the other codes that have occurred.
    pub(crate) fn by_code(&self) -> impl Iterator<Item = (&'static str, u64)> {
        let counts = CODES.into_iter().zip(self.by_code.iter().map(Counter::get));
        counts.filter(|&(code, count)| code == "OK" || count > 0)
    }
}
