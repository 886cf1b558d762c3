//! An ingest's loop: read a batch, have it acknowledged, commit, and join again after an error.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use rdkafka::Message as _;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::message::BorrowedMessage;
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tracing::{debug, info, warn};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::delivery::{BACKOFF, Refusal, deliver};
use super::events::{Events, Outcome};
use super::group::{Disruption, Member, is_denial};
use super::message::Message;
use super::offsets::{Fingerprint, UnreadableRun};
use super::queries::warn_of_compaction;
use super::{Failure, Ingest, Topic};
use crate::limits::{INGEST_BATCH_MESSAGES_MAX, INGEST_STOP_TIME_MAX, SOURCE_WARNINGS_MAX};
use crate::model::{Rows, RowsInserted};
use crate::source::registry::Outage;

/// How soon an idle ingest notices that it is to stop.
const POLL_TIME: Duration = Duration::from_millis(100);
const COMMIT_EVERY: Duration = Duration::from_secs(1);
/// How often it asks whether it has caught up.
const CATCH_UP_CHECK_EVERY: Duration = Duration::from_millis(250);
const MEASURE_LAG_EVERY: Duration = Duration::from_secs(2);
/// After the first few, unreadable events are logged no more often.
const UNREADABLE_WARNING_EVERY: Duration = Duration::from_secs(10);
/// Skipped and revived events are logged no more often, since a topic may have them in every batch.
const REMOVAL_NOTE_EVERY: Duration = Duration::from_secs(600);

impl Ingest {
    /// Runs until it is stopped or fails. `insert` returns once the rows are acknowledged.
    pub(crate) async fn run(
        self,
        insert: impl AsyncFn(Rows) -> Result<RowsInserted, Refusal> + Send + 'static,
    ) -> Result<(), Failure> {
        let (stop, progress, runtime) =
            (self.stop.clone(), Arc::clone(&self.progress), Handle::current());
        let (sender, ended) = oneshot::channel();
        // librdkafka's calls block, some of them for as long as a broker is away.
        let spawned = thread::Builder::new().name("ingest".into()).spawn(move || {
            let events = match self.topic.events() {
                Ok(events) => events,
                Err(problem) => return drop(sender.send(Err(Failure::Decoding(problem)))),
            };
            let mut run = Run {
                events,
                ingest: self,
                runtime,
                insert,
                newest: 0,
                warnings: 0,
                last_warning: Instant::now(),
                last_skip_note: None,
                last_revival_warning: None,
                has_checked_compaction: false,
            };
            let result = run.until_ended();
            run.events.collector.warn_of_conditions();
            run.log_warnings();
            let _ = sender.send(result);
        });
        let overdue = async {
            stop.cancelled().await;
            tokio::time::sleep(INGEST_STOP_TIME_MAX).await;
        };
        let result = match spawned {
            Err(error) => Err(Failure::Thread(error.to_string())),
            Ok(_) => tokio::select! {
                result = ended => result.unwrap_or_else(|_| Err(Failure::Thread("a panic".into()))),
                () = overdue => {
                    warn!("Kafka does not answer a stopping ingest; some events may be read again");
                    Ok(())
                }
            },
        };
        if result.is_err() {
            progress.stopped.store(true, Relaxed);
        }
        result
    }
}

/// The state of an ingest's own thread.
struct Run<Insert> {
    ingest: Ingest,
    runtime: Handle,
    insert: Insert,
    events: Events,
    /// The time of the newest event in the batch.
    newest: i64,
    /// Warnings of unreadable events so far.
    warnings: usize,
    last_warning: Instant,
    last_skip_note: Option<Instant>,
    last_revival_warning: Option<Instant>,
    /// Whether the brokers have been asked for the topic's settings.
    has_checked_compaction: bool,
}

impl<Insert: AsyncFn(Rows) -> Result<RowsInserted, Refusal>> Run<Insert> {
    fn until_ended(&mut self) -> Result<(), Failure> {
        let Ingest { filter, topic, progress, stop, .. } = self.ingest.clone();
        let mut retries = 0;
        while !stop.is_cancelled() {
            let events_before = progress.events.load(Relaxed);
            let member = Member::join(&self.ingest)?;
            let ended = thread::scope(|scope| {
                // Each has its own thread, since any of reading, committing and measuring can block.
                let _commits = repeat(scope, COMMIT_EVERY, || member.commit())?;
                let _lags =
                    repeat(scope, MEASURE_LAG_EVERY, || member.measure_lag(MEASURE_LAG_EVERY))?;
                self.consume(&member)
            });
            member.commit_unless_evicted();
            let was_assigned = member.state().was_assigned;
            drop(member);
            match ended {
                Ok(()) => break,
                Err(Disruption::Fatal(failure)) => return Err(failure),
                Err(Disruption::Transient(error)) => {
                    fatal_failure(&error, &topic, was_assigned).map_or(Ok(()), Err)?;
                    warn!(filter, %error, "the ingest joins its group again");
                }
            }
            if progress.events.load(Relaxed) != events_before {
                retries = 0;
            }
            // A timer can only be made inside the runtime, hence the `async` block.
            self.unless_stopped(async { tokio::time::sleep(BACKOFF.pause(retries)).await });
            retries = retries.saturating_add(1);
        }
        Ok(())
    }

    /// Reads and inserts batches as `member`. While inserts are stuck nothing is polled. Past
    /// `max.poll.interval.ms` librdkafka leaves the group, which frees the partitions for others,
    /// and the next poll fails.
    fn consume(&mut self, member: &Member) -> Result<(), Disruption> {
        let (mut check_due, mut ends, mut waiting) = (Instant::now(), None, None);
        while !self.ingest.stop.is_cancelled() {
            // The events read before an error are good, so they are inserted before it is returned.
            let read = self.read_batch(member, &mut waiting);
            if !self.insert_batch().map_err(Disruption::Fatal)? {
                return read;
            }
            member.note_acknowledged();
            read?;
            if Instant::now() < check_due || !member.state().was_assigned {
                continue;
            }
            // Only now is it certain that the brokers answer and the topic exists.
            if !std::mem::replace(&mut self.has_checked_compaction, true) {
                warn_of_compaction(&self.ingest.filter, &self.ingest.topic);
            }
            check_due = Instant::now() + CATCH_UP_CHECK_EVERY;
            if member.state().held.values().all(|offsets| offsets.lag() == 0) {
                self.ingest.progress.stopped.store(false, Relaxed);
            }
            if self.ingest.until_end {
                let ends = match &mut ends {
                    Some(ends) => ends,
                    unknown => unknown.insert(member.ends()?),
                };
                if member.has_reached(ends)? {
                    break;
                }
            }
        }
        Ok(())
    }

    /// Waits for the first message only. So a batch holds what arrived during the previous insert.
    ///
    /// A message whose schema must be fetched ends the batch, so that the events before it need not
    /// wait for the registry. It is left in `waiting`, and starts the next.
    fn read_batch<'m>(
        &mut self,
        member: &'m Member,
        waiting: &mut Option<BorrowedMessage<'m>>,
    ) -> Result<(), Disruption> {
        let first = usize::from(waiting.is_some());
        if let Some(message) = waiting.take() {
            let parts = Message::of(&message);
            if !self.wait_for_schemas(parts)? {
                return Ok(());
            }
            self.read(member, &message, parts)?;
        }
        for count in first..INGEST_BATCH_MESSAGES_MAX {
            let polled = member.0.poll(if count == 0 { POLL_TIME } else { Duration::ZERO });
            member.state().disruption.take().map_or(Ok(()), Err)?;
            match polled {
                None => break,
                Some(Ok(message)) => {
                    let parts = Message::of(&message);
                    if self.events.lacks_schema(parts) {
                        *waiting = Some(message);
                        break;
                    }
                    self.read(member, &message, parts)?;
                }
                Some(Err(KafkaError::PartitionEOF(partition))) => member.note_end(partition),
                Some(Err(error)) if is_connection_error(&error) => debug!(%error, "Kafka"),
                // After some errors librdkafka goes on past the events that it could not give.
                Some(Err(error)) => return Err(error.into()),
            }
            if self.events.collector.rows.is_full() {
                break;
            }
        }
        Ok(())
    }

    /// Asks the registry until it answers. Meanwhile the ingest counts as stopped, so that the alert
    /// fires. Returns `false` if it is told to stop first.
    fn wait_for_schemas(&mut self, message: Message<'_>) -> Result<bool, Disruption> {
        let Ingest { filter, progress, stop, .. } = self.ingest.clone();
        let mut retries = 0;
        loop {
            let fetch = stop.run_until_cancelled(self.events.fetch_schemas(message));
            let problem = match self.runtime.block_on(fetch) {
                None => return Ok(false),
                Some(Ok(())) => break,
                Some(Err(Outage::Lasting(problem))) => {
                    return Err(Disruption::Fatal(Failure::Decoding(problem)));
                }
                Some(Err(Outage::Down(problem))) => problem,
            };
            warn!(filter, problem, "the ingest waits for its schema registry");
            *progress.last_failure.lock() = Some(problem);
            progress.stopped.store(true, Relaxed);
            self.unless_stopped(async { tokio::time::sleep(BACKOFF.pause(retries)).await });
            retries = retries.saturating_add(1);
        }
        if retries > 0 {
            info!(filter, "the schema registry answers again");
            progress.stopped.store(false, Relaxed);
        }
        Ok(true)
    }

    fn read(
        &mut self,
        member: &Member,
        message: &BorrowedMessage<'_>,
        parts: Message<'_>,
    ) -> Result<(), Disruption> {
        let (partition, offset) = (message.partition(), message.offset());
        let mut state = member.state();
        // The partition has been revoked, and its new holder will read this message.
        let Some(offsets) = state.held.get_mut(&partition) else { return Ok(()) };
        let (payload, time) = (message.payload().unwrap_or_default(), message.timestamp());
        let hash = xxh3_64_with_seed(payload, time.to_millis().unwrap_or(0) as u64);
        let event = Fingerprint { offset, hash };
        if offsets.is_replacement(event) {
            if self.ingest.topic.accept_gaps {
                offsets.rewind();
            }
            return Err(KafkaError::MessageConsumption(Code::LogTruncation).into());
        }
        if offsets.take_missed_last_event(offset) {
            let what = "the last event that the group read is gone. Unless the topic is compacted, \
                it was truncated and events may be passed over";
            warn!(filter = self.ingest.filter, partition, offset, "{what}");
        }
        if offsets.has_read(offset) {
            return Ok(());
        }
        let problem = match self.events.add(parts) {
            Ok(Outcome::PassedOver) => {
                offsets.note_passed_over(offset);
                return Ok(());
            }
            Ok(Outcome::Blank) => {
                offsets.note_blank(offset);
                return Ok(());
            }
            Ok(Outcome::Keys) => {
                let time =
                    self.events.collector.rows.event_millis.last().copied().or(time.to_millis());
                self.newest = self.newest.max(time.unwrap_or(i64::MAX));
                offsets.note_readable(offset);
                offsets.last_event = Some(event);
                return Ok(());
            }
            Err(error) => error.without_values(),
        };
        let Ingest { filter, topic, progress, .. } = &self.ingest;
        let allowed = topic.max_unreadable;
        let UnreadableRun { start, is_too_long, .. } = offsets.note_unreadable(offset, allowed);
        progress.has_new_unreadable.fetch_or(!offsets.is_excused(offset), Relaxed);
        let so_far = progress.unreadable.fetch_add(1, Relaxed) + 1;
        if self.warnings < SOURCE_WARNINGS_MAX
            || self.last_warning.elapsed() >= UNREADABLE_WARNING_EVERY
        {
            (self.warnings, self.last_warning) = (self.warnings + 1, Instant::now());
            warn!(filter, partition, offset, problem, so_far, "an event is unreadable");
        }
        if is_too_long {
            let failure = Failure::Unreadable { partition, start, allowed, problem };
            return Err(Disruption::Fatal(failure));
        }
        Ok(())
    }

    /// Returns `false` if the ingest was stopped before the batch was acknowledged.
    fn insert_batch(&mut self) -> Result<bool, Failure> {
        self.log_warnings();
        let (rows, newest) = (self.events.collector.rows.take(), std::mem::take(&mut self.newest));
        let (Ingest { filter, progress, .. }, count) = (&self.ingest, rows.len() as u64);
        let passed_over = std::mem::take(&mut self.events.collector.summary.passed_over);
        progress.passed_over.fetch_add(passed_over, Relaxed);
        if count > 0 {
            let delivered = self.unless_stopped(deliver(filter, rows, &self.insert));
            let Some(done) = delivered.transpose()? else { return Ok(false) };
            // A producer's clock that is ahead must not hide a silence that follows.
            progress.newest.fetch_max(newest.min(Timestamp::now().as_millisecond()), Relaxed);
            progress.expired.fetch_add(done.skipped_expired, Relaxed);
            progress.events.fetch_add(count, Relaxed);
            progress.stopped.store(false, Relaxed);
            self.note_removals(&done);
        }
        Ok(true)
    }

    fn log_warnings(&mut self) {
        for warning in self.events.collector.warnings.new.drain(..) {
            warn!(filter = self.ingest.filter, warning, "a topic has a flaw");
        }
    }

    fn note_removals(&mut self, &RowsInserted { skipped_removed, revived, .. }: &RowsInserted) {
        let Ingest { filter, progress, .. } = &self.ingest;
        let so_far = progress.skipped_removed.fetch_add(skipped_removed, Relaxed) + skipped_removed;
        if skipped_removed > 0 && take_turn(&mut self.last_skip_note) {
            info!(filter, so_far, "events from before a removal are skipped");
        }
        let so_far = progress.revived.fetch_add(revived, Relaxed) + revived;
        if revived > 0 && take_turn(&mut self.last_revival_warning) {
            let what = "events without a time have brought back removed keys or forgotten scopes; \
                with --time-column (time_column in a config file), older events are skipped";
            warn!(filter, so_far, "{what}");
        }
    }

    fn unless_stopped<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        self.runtime.block_on(self.ingest.stop.run_until_cancelled(work))
    }
}

/// Whether a note about removals is due. If so, it counts as given.
fn take_turn(last: &mut Option<Instant>) -> bool {
    let is_due = last.is_none_or(|last| last.elapsed() >= REMOVAL_NOTE_EVERY);
    if is_due {
        *last = Some(Instant::now());
    }
    is_due
}

/// Does `work` after every `pause`, until what this returns is dropped.
fn repeat<'scope>(
    scope: &'scope thread::Scope<'scope, '_>,
    pause: Duration,
    work: impl Fn() + Send + 'scope,
) -> Result<mpsc::Sender<()>, Disruption> {
    let (alive, ended) = mpsc::channel();
    let spawned =
        thread::Builder::new().name("ingest-upkeep".into()).spawn_scoped(scope, move || {
            while ended.recv_timeout(pause) == Err(mpsc::RecvTimeoutError::Timeout) {
                work();
            }
        });
    spawned.map(|_| alive).map_err(|error| Disruption::Fatal(Failure::Thread(error.to_string())))
}

/// After these errors librdkafka connects again by itself, and goes on where it was.
fn is_connection_error(error: &KafkaError) -> bool {
    use Code::{AllBrokersDown, BrokerTransportFailure, OperationTimedOut, Resolve};
    let KafkaError::MessageConsumption(code) = error else { return false };
    matches!(code, AllBrokersDown | BrokerTransportFailure | OperationTimedOut | Resolve)
}

/// The failure, if joining again cannot help. An offset that is out of range is not fatal here: the
/// next assignment finds the gap, and can say where it is.
fn fatal_failure(error: &KafkaError, topic: &Topic, was_assigned: bool) -> Option<Failure> {
    match error.rdkafka_error_code()? {
        Code::LogTruncation if !topic.accept_gaps => Some(Failure::Truncated),
        code if is_denial(error) => Some(topic.kafka_failure(code)),
        code @ (Code::BadCompression | Code::BadMessage | Code::NotImplemented) => {
            Some(topic.kafka_failure(code))
        }
        // A broker that is restarting can give these too, so they get a second try.
        Code::UnknownTopicOrPartition | Code::UnknownTopic if !was_assigned => {
            Some(topic.kafka_failure("there is no such topic"))
        }
        code @ (Code::Authentication | Code::SaslAuthenticationFailed) if !was_assigned => {
            Some(topic.kafka_failure(code))
        }
        _ => None,
    }
}
