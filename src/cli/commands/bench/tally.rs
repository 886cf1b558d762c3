//! What became of the benchmark's requests, and the report of it.

use std::time::Instant;

use hdrhistogram::Histogram;
use parking_lot::Mutex;
use serde_json::json;

use super::Args;
use super::workload::SEEN_ONE_IN;
use crate::cli::{Error, Global, output, show};
use crate::client;
use crate::proto::Call;

pub(super) struct Tally(Mutex<Counts>);

#[derive(Clone)]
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

/// The counts when the load ended.
pub(super) struct Report {
    counts: Counts,
    requests: u64,
    started: Instant,
}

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
    pub(super) fn record(
        &self,
        call: Call,
        due: Instant,
        outcome: Result<Vec<bool>, client::Error>,
    ) {
        let (now, mut counts) = (Instant::now(), self.0.lock());
        let answers = match outcome {
            Ok(answers) => answers,
            Err(error) => {
                counts.failures += 1;
                counts.first_error.get_or_insert_with(|| error.to_string());
                return;
            }
        };
        // Recording cannot fail, since the histograms grow to take any value.
        let micros = (now - due).as_micros() as u64;
        let _ = counts.micros.record(micros);
        let _ = counts.micros_by_kind[usize::from(call != Call::Contains)].record(micros);
        counts.last_answer = Some(now);
        if call != Call::Contains {
            return;
        }
        for run in answers.chunks(SEEN_ONE_IN) {
            counts.false_absents += u64::from(!run[0]);
            counts.unseen += run.len() as u64 - 1;
            counts.false_positives += run[1..].iter().filter(|&&maybe| maybe).count() as u64;
        }
    }

    pub(super) fn finished(&self) -> u64 {
        let counts = self.0.lock();
        counts.micros.len() + counts.failures
    }

    pub(super) fn report(&self, requests: u64, started: Instant) -> Report {
        Report { counts: self.0.lock().clone(), requests, started }
    }
}

impl Report {
    /// Errors are part of the result, so the exit code is 0 unless a key was lost.
    pub(super) fn print(self, args: &Args, global: &Global) -> Result<(), Error> {
        let Self { counts, requests, started } = self;
        let Counts { micros, false_absents, false_positives, unseen, .. } = counts;
        // A request that was never answered is an error too. The latencies are of the others.
        let errors = requests - micros.len();
        let elapsed =
            counts.last_answer.map_or(args.duration, |last| args.duration.max(last - started));
        let achieved_rate = micros.len() as f64 / elapsed.as_secs_f64();
        let false_positive_rate = (unseen > 0).then(|| false_positives as f64 / unseen as f64);
        let [p50, p99, p999, max] = [0.5, 0.99, 0.999, 1.0].map(|share| millis(&micros, share));
        let [lookups, inserts] = counts.micros_by_kind.map(|micros| millis(&micros, 0.99));

        let json = json!({
            "target_rate": args.rate,
            "achieved_rate": achieved_rate,
            "requests": requests,
            "errors": errors,
            "p50_ms": p50,
            "p99_ms": p99,
            "p999_ms": p999,
            "max_ms": max,
            "lookup_p99_ms": lookups,
            "insert_p99_ms": inserts,
            "false_absents": false_absents,
            "false_positive_rate": false_positive_rate,
        });
        let rates = [achieved_rate.round() as u64, args.rate].map(show::count);
        let latency = |ms: Option<f64>| ms.map_or("none".into(), |ms| format!("{ms:.3} ms"));
        let mut fields = vec![
            ("requests", show::count(requests)),
            ("rate", format!("{} a second, of {}", rates[0], rates[1])),
            ("errors", show::count(errors)),
            ("p50", latency(p50)),
            ("p99", latency(p99)),
            ("p99.9", latency(p999)),
            ("max", latency(max)),
            ("p99 of lookups", latency(lookups)),
            ("p99 of inserts", latency(inserts)),
        ];
        fields.extend(false_positive_rate.map(|rate| ("false positives", show::rate(rate))));
        global.print(&json, &output::fields(fields))?;

        if errors > 0 {
            let failed = show::counted(errors, "request");
            let first = counts.first_error.as_deref().unwrap_or("no answer");
            output::warn(&format!("{failed} failed, the first with: {first}"));
        }
        if false_absents > 0 {
            let lost = show::counted(false_absents, "inserted key");
            return Err(Error::Failed(format!("{lost} answered \"absent\"")));
        }
        Ok(())
    }
}

fn millis(micros: &Histogram<u64>, quantile: f64) -> Option<f64> {
    (!micros.is_empty()).then(|| micros.value_at_quantile(quantile) as f64 / 1e3)
}
