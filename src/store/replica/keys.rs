//! Sending inserts, removals and amendments, whose effect depends on their place in the log.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::{OwnedSemaphorePermit, oneshot};

use super::Replica;
use super::log::Observer;
use super::message::Message;
use crate::filter::format::REMOVALS_VERSION;
use crate::filter::{Amendment, Filter, Removal, Runs, Serial};
use crate::store::amendments::in_parts;
use crate::store::log::{Commit, Log};
use crate::store::outcome::Outcome;
use crate::store::record::{Insert, Position, Record, Version};
use crate::store::{Error, NamedFilter};

/// An insert that has not come back yet.
pub(in crate::store) struct SentInsert {
    replica: Arc<Replica>,
    commit: Commit,
    outcome: oneshot::Receiver<Outcome>,
    /// If it was sent without its runs: the record with them, since a removal may get in first.
    with_runs: Option<Insert>,
}

impl SentInsert {
    /// `held_back` has the runs that were taken out of `insert`.
    pub(in crate::store) fn send(
        replica: &Arc<Replica>,
        insert: Insert,
        held_back: Option<Runs>,
        is_exclusive: bool,
        permit: Option<OwnedSemaphorePermit>,
    ) -> Self {
        let (report, outcome) = oneshot::channel();
        let observer: Observer = Box::new(|filter, message, now| {
            if let Message::Change(Record::Insert(insert)) = message {
                let _ = report.send(Outcome::preview(filter, &mut insert.keys.clone(), now));
            }
        });
        // Without removals, what the sender saw of the filter will do for a plain insert's reply.
        let observer = (is_exclusive || held_back.is_none()).then_some(observer);
        let message = Message::Change(Record::Insert(insert));
        let commit = replica.log.send_observed(&message, permit, observer);
        let with_runs = match (message, held_back) {
            (Message::Change(Record::Insert(mut insert)), Some(runs)) => {
                insert.keys.runs = runs;
                Some(insert)
            }
            _ => None,
        };
        Self { replica: Arc::clone(replica), commit, outcome, with_runs }
    }

    /// The position after its record, and its outcome there if that was asked for.
    pub(in crate::store) async fn applied(mut self) -> Result<(Position, Option<Outcome>), Error> {
        loop {
            match (self.commit.wait().await, self.with_runs) {
                (Err(Error::NeedsRuns), Some(insert)) => {
                    self = Self::send(&self.replica, insert, None, false, None);
                }
                (result, _) => return Ok((result?, self.outcome.try_recv().ok())),
            }
        }
    }
}

impl Replica {
    /// Has every replica apply the removal that `plan` makes. Returns the position after it. Blocks.
    pub(in crate::store) fn remove(
        &self,
        named: &NamedFilter,
        version: Version,
        plan: impl FnOnce(&Filter) -> Result<Removal, Error>,
    ) -> Result<Position, Error> {
        self.confirm_all_read(REMOVALS_VERSION)?;
        // One at a time, so that each is planned with the memory of those before it counted, and
        // their numbers are in the order of the log.
        let mut number = self.last_removal.lock();
        self.log.check_current()?;
        for mut record in Record::of_removal(version, &plan(&named.filter)?) {
            *number += 1;
            if let Record::Remove(_, removal) = &mut record {
                removal.serial = Serial { sender: self.log.sender.max(1), number: *number };
            }
            self.commit(&Message::Change(record))?;
        }
        Ok(self.log.position())
    }

    /// The same for amendments.
    pub(in crate::store) fn amend(
        &self,
        named: &NamedFilter,
        version: Version,
        plan: impl FnOnce(&Filter) -> Result<Vec<Amendment>, Error>,
    ) -> Result<(), Error> {
        // One at a time for each filter, so that they do not overtake each other's plans or numbers.
        let _turn = named.amending.lock();
        for mut amendments in in_parts(&named.filter, plan(&named.filter)?)? {
            let (sender, number) =
                (self.log.sender.max(1), self.amendments_sent.fetch_add(1, Relaxed));
            amendments.insert(0, Amendment::Numbered(Serial { sender, number }));
            self.commit_change(Record::Amend(version, amendments))?;
        }
        Ok(())
    }
}
