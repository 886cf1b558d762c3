//! Concurrent inserts into shared filters, which must keep every acknowledged key for its time.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bloomgate::client::{Client, Update};
use bloomgate::filter::{Layout, MergeOp};
use fastrand::Rng;
use tonic::Status;

use super::owner::source_names;
use super::round::{Kind, Round, fresh_ids};
use super::{lasting_spec, spec};
use crate::grpc::{Grpc, ids, next, open, to};
use crate::proto::{InsertManyRequest, InsertRequest, InsertStreamRequest};
use crate::resp::client::{Resp, encode};

const PERIOD: Duration = Duration::from_secs(1);
/// Names, retentions and layouts. Keys expire from the brief ones even in a short run.
const FILTERS: [(&str, Option<Duration>, Layout); 6] = [
    ("lasting", None, Layout::Bloom),
    ("lasting-slots", None, Layout::Slots),
    ("windowed", Some(Duration::from_secs(20)), Layout::Bloom),
    ("windowed-slots", Some(Duration::from_secs(20)), Layout::Slots),
    ("brief", Some(Duration::from_secs(2)), Layout::Bloom),
    ("brief-slots", Some(Duration::from_secs(2)), Layout::Slots),
];
/// So many of them, at the start, keep their keys for the whole run.
const LASTING: usize = 2;

/// One batch.
#[derive(Debug)]
pub(super) struct Sent {
    filter: &'static str,
    ids: Range<u64>,
    at: SystemTime,
    acknowledged: Option<SystemTime>,
}

impl Sent {
    fn new(filter: &'static str, rng: &mut Rng) -> Self {
        Self { filter, ids: fresh_ids(rng.u64(1..30)), at: SystemTime::now(), acknowledged: None }
    }

    fn request(&self) -> InsertRequest {
        to(self.filter, ids(self.ids.clone()))
    }

    fn command(&self) -> Vec<u8> {
        let head = ["BF.MADD", self.filter].map(String::from).into_iter();
        encode(&head.chain(self.ids.clone().map(|id| id.to_string())).collect::<Vec<_>>())
    }

    fn acknowledge(&mut self) {
        self.acknowledged = Some(SystemTime::now());
    }
}

pub(super) async fn create_filters(client: &Client) {
    for (name, retention, layout) in FILTERS {
        let windowed = |retention| spec().with_retention(retention).with_rotate_every(PERIOD);
        let spec = retention.map_or(lasting_spec(layout), windowed).with_layout(layout);
        client.create(name, &spec).await.unwrap();
    }
}

/// Inserts in one way until the kill.
pub(super) async fn write(kind: Kind, grpc: Grpc, round: Arc<Round>, mut rng: Rng) -> Vec<Sent> {
    let mut sent = Vec::new();
    while !round.has_ended() {
        let (filters, count) = match kind {
            Kind::Rotation => (&FILTERS[LASTING..], 1),
            Kind::Insert => (&FILTERS[..], 1),
            _ => (&FILTERS[..], rng.usize(2..8)),
        };
        if kind == Kind::Rotation {
            next_period(&round).await;
        }
        let batch = |_| Sent::new(filters[rng.usize(..filters.len())].0, &mut rng);
        let mut batches: Vec<_> = (0..count).map(batch).collect();
        round.run(kind, send(kind, &grpc, &mut batches)).await;
        sent.extend(batches);
    }
    sent
}

/// Pipelines adds on the Redis port until the kill.
pub(super) fn add(mut resp: Resp, round: &Round, mut rng: Rng) -> Vec<Sent> {
    let mut sent = Vec::new();
    while !round.has_ended() {
        let count = rng.usize(1..8);
        let batch = |_| Sent::new(FILTERS[rng.usize(..FILTERS.len())].0, &mut rng);
        let mut batches: Vec<_> = (0..count).map(batch).collect();
        round.run_blocking(Kind::Add, || {
            resp.write(&batches.iter().flat_map(Sent::command).collect::<Vec<_>>())?;
            batches.iter_mut().try_for_each(|batch| {
                assert_eq!(resp.read()?.flags(), vec![true; batch.ids.clone().count()]);
                batch.acknowledge();
                Ok::<_, std::io::Error>(())
            })
        });
        sent.extend(batches);
    }
    sent
}

async fn next_period(round: &Round) {
    let second = || UNIX_EPOCH.elapsed().unwrap().as_secs();
    let present = second();
    while second() == present && !round.has_ended() {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
}

async fn send(kind: Kind, grpc: &Grpc, batches: &mut [Sent]) -> Result<(), Status> {
    match kind {
        Kind::InsertStream => {
            let (sender, requests) = open::<InsertStreamRequest>();
            batches.iter().for_each(|batch| sender.send(batch.request().into()).unwrap());
            let mut replies = grpc.filters().insert_stream(requests).await?;
            for batch in batches {
                let reply = next(&mut replies).await?.ok_or_else(|| Status::unknown("it ended"))?;
                assert_eq!(reply.error, None);
                batch.acknowledge();
            }
            // Dropping it unfinished would reset it, and servers limit resets.
            drop(sender);
            next(&mut replies).await?;
        }
        Kind::InsertMany => {
            let request =
                InsertManyRequest { batches: batches.iter().map(Sent::request).collect() };
            grpc.filters().insert_many(request).await?;
            batches.iter_mut().for_each(Sent::acknowledge);
        }
        _ => {
            grpc.insert(batches[0].request()).await?;
            batches[0].acknowledge();
        }
    }
    Ok(())
}

/// Updates and merges the lasting filters under the writers' feet, which must cost them no key.
pub(super) async fn disturb(client: Client, round: Arc<Round>, mut rng: Rng) {
    while !round.has_ended() {
        let (name, _, layout) = FILTERS[rng.usize(..LASTING)];
        let [source, ..] = source_names(layout);
        let mut update = Update::default();
        update.shards = Some(rng.u32(1..=4));
        round.run(Kind::Update, client.update(name, &update)).await;
        round.run(Kind::Merge, client.merge(name, MergeOp::Union, &[source.as_str()])).await;
    }
}

/// Checks every batch against a server started at `started`, and forgets the unacknowledged.
pub(super) async fn check(
    client: &Client,
    sent: &mut Vec<Sent>,
    started: SystemTime,
    snapshots: bool,
) {
    for (name, retention, _) in FILTERS {
        let batches = || sent.iter().filter(|batch| batch.filter == name);
        let keys: Vec<_> = batches().flat_map(|batch| batch.ids.clone()).collect();
        let mut answers = client.contains(name, "", &keys).await.unwrap().into_iter();
        let answered = SystemTime::now();
        // Each merge of `disturb` writes a snapshot too.
        let snapshots = snapshots || retention.is_none();
        for batch in batches() {
            let count = batch.ids.clone().count();
            let found = answers.by_ref().take(count).filter(|&maybe| maybe).count();
            let live = retention.is_none_or(|span| answered < batch.at + span);
            let expired = |at| retention.is_some_and(|span| at + span + 2 * PERIOD < started);
            match batch.acknowledged {
                Some(_) if live => assert_eq!(found, count, "keys were lost from {batch:?}"),
                Some(at) if expired(at) => assert_eq!(found, 0, "{batch:?} came back"),
                // A snapshot may copy some bits of a batch that never reaches the log.
                None if live && !snapshots => {
                    assert!(found == 0 || found == count, "{found} keys of {batch:?} are there");
                }
                _ => {}
            }
        }
    }
    sent.retain(|batch| batch.acknowledged.is_some());
}
