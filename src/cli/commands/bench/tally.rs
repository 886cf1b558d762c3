//! What became of the benchmark's requests.

use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use parking_lot::Mutex;

use super::workload::SEEN_ONE_IN;
use crate::cli::Error;

pub(super) struct Tally(Mutex<Counts>);

struct Counts {
    micros: Histogram<u64>,
    /// The same for lookups, and for inserts, which also wait for the log.
    micros_by_kind: [Histogram<u64>; 2],
    failures: u64,
    first_error: Option<String>,
    false_absents: u64,
    unseen: u64,
    false_positives: u64,
    last_answer: Option<Instant>,
}

pub(super) struct Report {
    pub(super) requests: u64,
    /// Requests that failed, or were never answered.
    pub(super) errors: u64,
    pub(super) first_error: Option<String>,
    pub(super) achieved_rate: f64,
    /// The median, the 99th and 99.9th percentiles and the longest, of those that succeeded.
    pub(super) latency_ms: [Option<f64>; 4],
    /// Of lookups alone, and of inserts alone.
    pub(super) p99_ms_by_kind: [Option<f64>; 2],
    pub(super) false_absents: u64,
    pub(super) false_positive_rate: Option<f64>,
}

/// A lookup's answers, or `None` for an insert.
pub(super) type Outcome = Result<Option<Vec<bool>>, String>;

impl Tally {
    pub(super) fn new() -> Result<Self, Error> {
        let micros = Histogram::new(3).map_err(|cause| Error::Failed(cause.to_string()))?;
        Ok(Self(Mutex::new(Counts {
            micros_by_kind: [micros.clone(), micros.clone()],
            micros,
            failures: 0,
            first_error: None,
            false_absents: 0,
            unseen: 0,
            false_positives: 0,
            last_answer: None,
        })))
    }

    /// Latency counts from when a request was `due`, so a stall counts for all that it held up.
    pub(super) fn record(&self, due: Instant, outcome: Outcome) {
        let (now, mut counts) = (Instant::now(), self.0.lock());
        let answers = match outcome {
            Ok(answers) => answers,
            Err(error) => {
                counts.failures += 1;
                counts.first_error.get_or_insert(error);
                return;
            }
        };
        // Recording cannot fail, since the histograms grow to take any value.
        let micros = (now - due).as_micros() as u64;
        let _ = counts.micros.record(micros);
        let _ = counts.micros_by_kind[usize::from(answers.is_none())].record(micros);
        counts.last_answer = Some(now);
        for run in answers.unwrap_or_default().chunks(SEEN_ONE_IN) {
            counts.false_absents += u64::from(!run[0]);
            counts.unseen += run.len() as u64 - 1;
            counts.false_positives += run[1..].iter().filter(|&&maybe| maybe).count() as u64;
        }
    }

    pub(super) fn finished(&self) -> u64 {
        let counts = self.0.lock();
        counts.micros.len() + counts.failures
    }

    pub(super) fn report(&self, requests: u64, started: Instant, duration: Duration) -> Report {
        let counts = self.0.lock();
        let (answered, errors) = (counts.micros.len(), requests - counts.micros.len());
        let elapsed = counts.last_answer.map_or(duration, |last| duration.max(last - started));
        let millis = |micros: &Histogram<u64>, quantile| {
            (!micros.is_empty()).then(|| micros.value_at_quantile(quantile) as f64 / 1e3)
        };
        Report {
            requests,
            errors,
            first_error: counts.first_error.clone().or((errors > 0).then(|| "no answer".into())),
            achieved_rate: answered as f64 / elapsed.as_secs_f64(),
            latency_ms: [0.5, 0.99, 0.999, 1.0].map(|quantile| millis(&counts.micros, quantile)),
            p99_ms_by_kind: counts.micros_by_kind.each_ref().map(|micros| millis(micros, 0.99)),
            false_absents: counts.false_absents,
            false_positive_rate: (counts.unseen > 0)
                .then(|| counts.false_positives as f64 / counts.unseen as f64),
        }
    }
}
