//! Sending requests on time, whatever has become of the earlier ones.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tokio_util::sync::CancellationToken;

use super::Mode;
use super::tally::{Report, Tally};
use super::workload::Workload;
use crate::cli::Error;
use crate::client::{Bare, Client};
use crate::proto::{Call, EncodedBatch};

/// Keys that may await their answers. Past that, requests go out late, which adds to their latency.
const KEYS_IN_FLIGHT_MAX: u64 = 2_000_000;
const REQUESTS_IN_FLIGHT_MAX: u64 = 10_000;
/// How long after the last request its answer is waited for.
const GRACE: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(1);

/// The ways to the server, and the tally of its answers.
pub(super) struct Target {
    pub(super) client: Client,
    /// Unary calls go through this if there is one.
    pub(super) bare: Option<Bare>,
    pub(super) tally: Tally,
}

/// Sends one kind of request, each with the time that it was due.
type Sender = Box<dyn Fn(EncodedBatch, Instant)>;

/// Sends the requests at the target rate. It sleeps on this thread, since Tokio's timers round to a
/// millisecond.
pub(super) async fn send_load(
    target: &Arc<Target>,
    workload: &Workload,
    interrupted: &CancellationToken,
) -> Result<Report, Error> {
    let (args, tally) = (&workload.args, &target.tally);
    let sender = async |call| match args.mode {
        Mode::Unary => Ok(unary(Arc::clone(target), call)),
        Mode::Stream => stream(Arc::clone(target), call).await,
    };
    let (look_up, insert) = (sender(Call::Contains).await?, sender(Call::Insert).await?);
    let in_flight_max = REQUESTS_IN_FLIGHT_MAX.min(KEYS_IN_FLIGHT_MAX / args.batch);
    let (started, mut sent) = (Instant::now(), 0);
    let may_continue = |until| Instant::now() < until && !interrupted.is_cancelled();
    let end = started + args.duration;
    loop {
        let due = started + Duration::from_secs_f64(sent as f64 / args.rate as f64);
        // A server that is far behind must not prolong the run. The achieved rate shows its lag.
        if due >= end || !may_continue(end + args.duration.min(GRACE)) {
            break;
        }
        if sent - tally.finished() >= in_flight_max {
            thread::sleep(POLL);
            continue;
        }
        let inserts_before = |nth: u64| (nth as f64 * args.inserts) as u64;
        let is_insert = inserts_before(sent + 1) > inserts_before(sent);
        let keys = workload.batch(sent, !is_insert);
        thread::sleep(due.saturating_duration_since(Instant::now()));
        let send = if is_insert { &insert } else { &look_up };
        send(keys, due);
        sent += 1;
    }
    let deadline = Instant::now() + GRACE;
    while tally.finished() < sent && may_continue(deadline) {
        thread::sleep(POLL);
    }
    Ok(tally.report(sent, started))
}

fn unary(target: Arc<Target>, call: Call) -> Sender {
    Box::new(move |keys, due| {
        let target = Arc::clone(&target);
        tokio::spawn(async move {
            let answers = match &target.bare {
                Some(bare) => bare.send(call, &keys).await,
                None => target.client.send_encoded(call, keys).await,
            };
            target.tally.record(call, due, answers);
        });
    })
}

async fn stream(target: Arc<Target>, call: Call) -> Result<Sender, Error> {
    // `send_load` limits the requests in flight, and with them both queues.
    let ((requests, queued), (due_times, mut awaited)) =
        (mpsc::unbounded_channel(), mpsc::unbounded_channel());
    let mut replies =
        target.client.stream_encoded(call, UnboundedReceiverStream::new(queued)).await?;
    tokio::spawn(async move {
        while let Some(due) = awaited.recv().await {
            target.tally.record(call, due, replies.next().await);
        }
    });
    Ok(Box::new(move |keys, due| {
        // If the stream has ended, each reply that is asked of it is an error.
        let _ = (due_times.send(due), requests.send(keys));
    }))
}
