//! The series that requests update. Those read from the store at each scrape are in `scrape`.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use metrics::{
    Counter, Histogram, counter, describe_counter, describe_histogram, histogram,
    with_local_recorder,
};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle, PrometheusRecorder};
use prost::Message;
use prost_types::FileDescriptorSet;
use tonic::Code;

use super::Error;
use crate::proto::DESCRIPTORS;

const LATENCY_BUCKETS_SECONDS: [f64; 18] = [
    0.000_01, 0.000_025, 0.000_05, 0.000_1, 0.000_25, 0.000_5, 0.001, 0.002_5, 0.005, 0.01, 0.025,
    0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0,
];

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

/// A counter by code, and its histogram.
type Family = (&'static str, &'static str);
const CALLS: Family = ("bloomgate_requests_total", "bloomgate_request_duration_seconds");
const BATCHES: Family =
    ("bloomgate_stream_batches_total", "bloomgate_stream_batch_duration_seconds");

/// One server's recorder. It is not the global one, so several servers can share a process.
pub(super) struct Metrics {
    pub(super) handle: PrometheusHandle,
    /// By request path. Other paths are not recorded, so callers cannot invent labels.
    calls: HashMap<String, Arc<Outcomes>>,
    pub(super) contains_batches: Outcomes,
    pub(super) insert_batches: Outcomes,
    pub(super) keys_checked: Counter,
    pub(super) maybes: Counter,
    pub(super) keys_inserted: Counter,
}

impl Metrics {
    pub(super) fn new() -> Result<Self, Error> {
        let builder = PrometheusBuilder::new()
            .set_buckets(&LATENCY_BUCKETS_SECONDS)
            .map_err(Error::failed)?;
        let recorder = Arc::new(builder.build_recorder());
        let mut calls = HashMap::new();
        for file in FileDescriptorSet::decode(DESCRIPTORS).map_err(Error::failed)?.file {
            for service in &file.service {
                for method in service.method.iter().map(|method| method.name()) {
                    let path = format!("/{}.{}/{method}", file.package(), service.name());
                    calls.insert(path, Arc::new(Outcomes::new(&recorder, CALLS, method)));
                }
            }
        }
        Ok(with_local_recorder(&*recorder, || {
            describe_counter!(
                CALLS.0,
                "gRPC calls by method and status. A stream counts once, when it opens."
            );
            describe_histogram!(
                CALLS.1,
                "Time from a call's headers to its reply, or to the opening of its stream."
            );
            describe_counter!(BATCHES.0, "Batches on streams, by method and status.");
            describe_histogram!(BATCHES.1, "Time from reading a batch on a stream to its reply.");
            let total = |name: &'static str, help: &'static str| {
                describe_counter!(name, help);
                counter!(name)
            };
            Self {
                handle: recorder.handle(),
                calls,
                contains_batches: Outcomes::new(&recorder, BATCHES, "ContainsStream"),
                insert_batches: Outcomes::new(&recorder, BATCHES, "InsertStream"),
                keys_checked: total(
                    "bloomgate_keys_checked_total",
                    "Keys looked up, in all filters.",
                ),
                maybes: total(
                    "bloomgate_maybes_total",
                    "Keys looked up that answered maybe, in all filters.",
                ),
                keys_inserted: total(
                    "bloomgate_keys_inserted_total",
                    "Keys acknowledged, in all filters.",
                ),
            }
        }))
    }

    pub(super) fn calls(&self, path: &str) -> Option<Arc<Outcomes>> {
        self.calls.get(path).cloned()
    }
}

/// The series of one method. Handles are kept, so that recording looks nothing up.
pub(super) struct Outcomes {
    recorder: Arc<PrometheusRecorder>,
    counter_name: &'static str,
    method: String,
    by_code: [OnceLock<Counter>; CODES.len()],
    duration: Histogram,
}

impl Outcomes {
    fn new(
        recorder: &Arc<PrometheusRecorder>,
        (counter_name, histogram_name): Family,
        method: &str,
    ) -> Self {
        let duration = with_local_recorder(
            &**recorder,
            || histogram!(histogram_name, "method" => method.to_owned()),
        );
        let (recorder, method) = (Arc::clone(recorder), method.to_owned());
        let outcomes =
            Self { recorder, counter_name, method, by_code: Default::default(), duration };
        // A series that starts at zero lets `rate` see its first increase.
        outcomes.counter(Code::Ok);
        outcomes
    }

    pub(super) fn record(&self, code: Code, started: Instant) {
        self.counter(code).increment(1);
        self.duration.record(started.elapsed());
    }

    fn counter(&self, code: Code) -> &Counter {
        self.by_code[code as usize].get_or_init(|| {
            let labels =
                [("method", self.method.clone()), ("code", CODES[code as usize].to_owned())];
            with_local_recorder(&*self.recorder, || counter!(self.counter_name, &labels))
        })
    }
}
