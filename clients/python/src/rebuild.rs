//! A rebuild under way.

use std::sync::Arc;
use std::time::SystemTime;

use bloomgate::client;
use parking_lot::Mutex;
use pyo3::prelude::*;

use crate::call::{Call, NONE};
use crate::errors::Failure;
use crate::fork::ProcessLocal;
use crate::results::Record;
use crate::table::Table;

/// A `send` takes the rebuild out, and puts it back only after all its rows have gone. So a source
/// of which some rows were lost, to an error or a cancellation, cannot be committed.
type Slot = Arc<Mutex<State>>;

enum State {
    Ready(Box<client::Rebuild>),
    Sending,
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

    /// A call that is refused here has lost its rows too, so it ends the rebuild.
    fn take(&self) -> Result<(Box<client::Rebuild>, &Slot), Failure> {
        if let Some(slot) = self.slot.get() {
            let mut state = slot.lock();
            if let State::Ready(rebuild) = std::mem::replace(&mut *state, State::Over) {
                *state = State::Sending;
                return Ok((rebuild, slot));
            }
        }
        let problem = "the rebuild is over: it was committed or closed, a send failed, or two calls \
            overlapped";
        Err(Failure::Named("AbortedError", problem.into()))
    }
}

#[pymethods]
impl Rebuild {
    fn send(
        &self,
        items: &Bound<'_, PyAny>,
        scopes: &Bound<'_, PyAny>,
        times: Option<&Bound<'_, PyAny>>,
    ) -> PyResult<Call> {
        let (mut rebuild, slot) = self.take()?;
        let (table, slot) = (Table::read(items, scopes, times)?, Arc::clone(slot));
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

    fn close(&self) {
        if let Some(slot) = self.slot.get() {
            *slot.lock() = State::Over;
        }
    }
}
