//! A rebuild under way.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bloomgate::bindings::abandon;
use bloomgate::client;
use parking_lot::Mutex;
use pyo3::prelude::*;

use crate::call::{Call, NONE};
use crate::errors::Failure;
use crate::fork::ProcessLocal;
use crate::results::Record;
use crate::table::Table;

/// A server that does not answer must not hold up the end of a `with` block for long.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);

/// A `send` takes the rebuild out, and puts it back only after all its rows have gone. So a source
/// of which some rows were lost, to an error or a cancellation, cannot be committed.
type Slot = Arc<Mutex<State>>;

enum State {
    Ready(Box<client::Rebuild>),
    Sending,
    /// It has lost rows, and waits only to be closed.
    Spoiled(Box<client::Rebuild>),
    Over,
}

#[pyclass(frozen, module = "bloomgate._native")]
pub(crate) struct Rebuild {
    slot: ProcessLocal<Slot>,
    #[pyo3(get)]
    last_insert: Option<SystemTime>,
}

impl Rebuild {
    pub(crate) fn new(rebuild: client::Rebuild) -> Self {
        let last_insert = rebuild.last_insert();
        let slot = Arc::new(Mutex::new(State::Ready(Box::new(rebuild))));
        Self { slot: ProcessLocal::new(slot), last_insert }
    }

    fn take(&self) -> Result<(Box<client::Rebuild>, &Slot), Failure> {
        if let Some(slot) = self.slot.get() {
            let mut state = slot.lock();
            match std::mem::replace(&mut *state, State::Sending) {
                State::Ready(rebuild) => return Ok((rebuild, slot)),
                other => *state = other,
            }
        }
        let problem = "the rebuild cannot go on: it was committed or closed, a send failed, or two calls \
            overlapped";
        Err(Failure::Named("AbortedError", problem.into()))
    }
}

#[pymethods]
impl Rebuild {
    /// If this raises, the caller must `spoil` the rebuild.
    fn send(
        &self,
        items: &Bound<'_, PyAny>,
        scopes: &Bound<'_, PyAny>,
        times: Option<&Bound<'_, PyAny>>,
    ) -> PyResult<Call> {
        let (table, (mut rebuild, slot)) = (Table::read(items, scopes, times)?, self.take()?);
        let slot = Arc::clone(slot);
        Ok(Call::new(|_| async move {
            for rows in table.messages() {
                rebuild.send(rows).await?;
            }
            if let state @ State::Sending = &mut *slot.lock() {
                *state = State::Ready(rebuild);
            }
            Ok(NONE)
        }))
    }

    fn commit(&self) -> PyResult<Call> {
        let (rebuild, _) = self.take()?;
        Ok(Call::new(|_| async move { Ok(Record(rebuild.commit().await?)) }))
    }

    fn spoil(&self) {
        if let Some(mut state) = self.slot.get().map(|slot| slot.lock()) {
            *state = state.end().map_or(State::Over, State::Spoiled);
        }
    }

    fn close(&self) -> Call {
        let open = self.slot.get().and_then(|slot| slot.lock().end());
        Call::new(|_| async move {
            if let Some(rebuild) = open {
                let _ = tokio::time::timeout(CLOSE_TIMEOUT, abandon(*rebuild)).await;
            }
            Ok(NONE)
        })
    }
}

impl State {
    /// Returns the rebuild if it was still open, and not in the hands of a call.
    fn end(&mut self) -> Option<Box<client::Rebuild>> {
        match std::mem::replace(self, Self::Over) {
            Self::Ready(rebuild) | Self::Spoiled(rebuild) => Some(rebuild),
            Self::Sending | Self::Over => None,
        }
    }
}
