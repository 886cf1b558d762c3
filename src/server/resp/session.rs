//! What a connection knows of its client, and how a command is admitted, queued and run.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use super::arguments::{Words, is};
use super::commands::{Action, AddForm, Command, KeysAction};
use super::failure::{Failure, Outcome, Timer, conclude};
use super::handshake::Identity;
use super::output::Output;
use super::reply::Reply;
use super::{bloom, keys, server_info};
use crate::io::resp::put_command;
use crate::limits::{COMMAND_BYTES_MAX, SHORT_COMMAND_BYTES_MAX, STRANGER_REPLY_BYTES_MAX};
use crate::server::net::{Charge, InFlightBytes};
use crate::server::port::Port;
use crate::service::ErrorKind;
use crate::service::keyspace::Keyspace;

/// From this many words on, a command's list of them and its answers are charged while it runs.
const LARGE_COMMAND_WORDS: usize = 1_024;
const WORD_BYTES: usize = 33;

/// What all connections of the port share.
pub(super) struct Shared {
    pub(super) port: Port,
    pub(super) keyspace: Keyspace,
    /// How many there have been, which numbers them: `Relaxed`.
    pub(super) connections: AtomicI64,
}

pub(super) struct Session<'a> {
    shared: &'a Shared,
    pub(super) in_flight: Arc<InFlightBytes>,
    pub(super) output: Output<'a>,
    identity: Identity,
    transaction: Option<Transaction>,
}

/// What the connection is to do after a command.
pub(super) enum Next {
    GoOn,
    /// Run these commands, all of them, before any other.
    Run(Vec<u8>),
    Close,
}

/// The commands since `MULTI`.
struct Transaction {
    /// Encoded again. `None` once one has been refused, after which none will run.
    queued: Option<Vec<u8>>,
    count: usize,
    charge: Charge,
}

impl<'a> Session<'a> {
    pub(super) fn new(shared: &'a Shared) -> Self {
        let id = shared.connections.fetch_add(1, Relaxed) + 1;
        Self {
            shared,
            in_flight: InFlightBytes::new(&shared.port.network.pool),
            output: Output::default(),
            identity: Identity::new(id, &shared.port.service),
            transaction: None,
        }
    }

    /// A client that has given no token must not be able to make the server hold much.
    pub(super) fn command_bytes_max(&self) -> usize {
        if self.identity.caller.is_some() { COMMAND_BYTES_MAX } else { SHORT_COMMAND_BYTES_MAX }
    }

    /// Replies that are not read count against a limit that all connections share.
    pub(super) fn owes_stranger_too_much(&self) -> bool {
        self.identity.caller.is_none() && self.output.unsent().len() > STRANGER_REPLY_BYTES_MAX
    }

    pub(super) fn reply(&mut self, reply: &Reply) {
        self.output.put(reply, self.identity.version);
    }

    /// Gives a command its place in the output.
    #[inline]
    pub(super) async fn take(&mut self, words: Words<'_>) -> Next {
        if words.is_empty() {
            return Next::GoOn;
        }
        let (place, command) = match Command::find(words) {
            Ok(found) => found,
            // A web page can make a browser post lines to this port, and those would be commands.
            Err(_) if is(words[0], "POST") || is(words[0], "Host:") => return Next::Close,
            Err(failure) => return self.refuse(failure, None),
        };
        let timer = self.shared.port.calls.of_command(place).map(Timer::start);
        if let Err(failure) = self.admit(command, words) {
            return match (command.action, failure, &self.transaction) {
                (Action::Exec, Failure::Syntax(text), Some(_)) => {
                    self.transaction = None;
                    let cause = text.trim_start_matches("ERR ");
                    let text = format!("EXECABORT Transaction discarded because of: {cause}");
                    self.refuse(text.into(), None)
                }
                (_, failure, _) => self.refuse(failure, timer),
            };
        }
        let reply = match (command.action, self.transaction.take()) {
            (Action::Quit, _) => {
                self.reply(&Reply::OK);
                return Next::Close;
            }
            (Action::Multi, None) => {
                let charge = self.in_flight.charge(0);
                self.transaction = Some(Transaction { queued: Some(Vec::new()), count: 0, charge });
                Reply::OK
            }
            (Action::Multi, open) => {
                self.transaction = open;
                Reply::error("ERR MULTI calls can not be nested")
            }
            (Action::Exec, Some(Transaction { queued: Some(queued), count, .. })) => {
                self.reply(&Reply::ArrayOf(count));
                return Next::Run(queued);
            }
            (Action::Exec, Some(_)) => {
                Reply::error("EXECABORT Transaction discarded because of previous errors.")
            }
            (Action::Exec, None) => Reply::error("ERR EXEC without MULTI"),
            (Action::Discard, Some(_)) => Reply::OK,
            (Action::Discard, None) => Reply::error("ERR DISCARD without MULTI"),
            (_, Some(open)) => match self.transaction.insert(open).queue(words) {
                Ok(()) => Reply::Status("QUEUED"),
                Err(failure) => return self.refuse(failure, timer),
            },
            (Action::Add(form), None) => return Box::pin(self.add(form, words, timer)).await,
            (_, None) => conclude(self.run(command, words).await, timer, &self.shared.keyspace),
        };
        self.reply(&reply);
        Next::GoOn
    }

    #[inline]
    fn admit(&self, command: &Command, words: Words<'_>) -> Result<(), Failure> {
        command.check_arity(words)?;
        command.role.map_or(Ok(()), |role| Ok(self.identity.caller()?.require(role)?))
    }

    /// Answers a command that is not run, which dooms its transaction.
    fn refuse(&mut self, failure: Failure, timer: Option<Timer<'_>>) -> Next {
        if let Some(transaction) = &mut self.transaction {
            transaction.queued = None;
            transaction.charge.resize(0);
        }
        self.reply(&conclude(Err(failure), timer, &self.shared.keyspace));
        // Clients send their token only on connecting, so one whose token was changed must do that.
        let is_revoked =
            self.identity.caller.as_ref().is_some_and(|it| it.check_unrevoked().is_err());
        if is_revoked { Next::Close } else { Next::GoOn }
    }

    async fn add(&mut self, form: AddForm, words: Words<'_>, timer: Option<Timer<'a>>) -> Next {
        let (keyspace, version) = (&self.shared.keyspace, self.identity.version);
        let started = async {
            let _charge = charge_for(&self.in_flight, words)?;
            bloom::start_add(keyspace, self.identity.caller()?, form, words).await
        };
        match started.await {
            Ok(Some(adding)) => {
                let finishing = async move {
                    let mut added = keyspace.finish(adding).await;
                    let token = added.as_mut().map(|it| std::mem::take(&mut it.token));
                    let token = token.unwrap_or_default();
                    let outcome = added.map(|added| bloom::added(form, added));
                    (conclude(outcome.map_err(Into::into), timer, keyspace), token)
                };
                self.output.put_later(Box::pin(finishing), words, version);
            }
            Ok(None) => self.reply(&conclude(Ok(bloom::NOT_FOUND), timer, keyspace)),
            Err(failure) => self.reply(&conclude(Err(failure), timer, keyspace)),
        }
        Next::GoOn
    }

    #[inline]
    async fn run(&mut self, command: &Command, words: Words<'_>) -> Outcome {
        let Shared { keyspace, port, .. } = self.shared;
        // An application may set a user's expiry after every add, which mostly changes nothing. It
        // must not keep those adds from sharing a sync.
        let follows_adds = !matches!(command.action, Action::Keys(KeysAction::Expire(_)));
        if follows_adds && self.output.waiting_adds() > 0 && !keyspace.shows_started_adds() {
            self.output.finish_adds().await;
        }
        if let Action::Handshake(action) = command.action {
            return self.identity.run(action, words, &port.service, keyspace);
        }
        let (_charge, caller) = (charge_for(&self.in_flight, words)?, self.identity.caller()?);
        let (output, version) = (&mut self.output, self.identity.version);
        // All but the lookups are boxed, so that those do not pay for moving the state of the rest.
        match command.action {
            Action::Exists | Action::MultiExists => {
                let flags = keyspace.contains(caller, words[1], &words[2..], &output.token).await?;
                let is_one = command.action == Action::Exists;
                Ok(if is_one { Reply::Flag(flags != [false]) } else { Reply::Flags(flags) })
            }
            Action::Filter(action) => {
                Box::pin(bloom::run(keyspace, caller, action, words, output, version)).await
            }
            Action::Keys(action) => {
                Box::pin(keys::run(keyspace, caller, action, command.name, words, output)).await
            }
            Action::Server(action) => Ok(server_info::run(action, words, port, keyspace)),
            _ => Err(ErrorKind::Internal.with("the command has no code").into()),
        }
    }
}

fn charge_for(in_flight: &Arc<InFlightBytes>, words: Words<'_>) -> Result<Option<Charge>, Failure> {
    let is_large = words.len() >= LARGE_COMMAND_WORDS;
    Ok(is_large.then(|| in_flight.try_charge(WORD_BYTES * words.len())).transpose()?)
}

impl Transaction {
    fn queue(&mut self, words: Words<'_>) -> Result<(), Failure> {
        let Some(queued) = &mut self.queued else { return Ok(()) };
        put_command(queued, words);
        self.count += 1;
        self.charge.resize(queued.capacity());
        Ok(self.charge.in_flight.check()?)
    }
}
