//! A rebuild under way.

use std::sync::Arc;
use std::time::SystemTime;

use bloomgate::client;
use parking_lot::Mutex;
use pyo3::prelude::*;

use crate::call::Call;
use crate::client::nothing;
use crate::errors::Failure;
use crate::fork::ProcessLocal;
use crate::results::Record;
use crate::runtime::Runtime;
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
    own: ProcessLocal<(Slot, Arc<Runtime>)>,
    #[pyo3(get)]
    last_insert: Option<SystemTime>,
}

impl Rebuild {
    pub(crate) fn new(rebuild: client::Rebuild, runtime: Arc<Runtime>) -> Self {
        let last_insert = rebuild.last_insert();
        let slot = Arc::new(Mutex::new(State::Ready(Box::new(rebuild))));
        Self { own: ProcessLocal::new((slot, runtime)), last_insert }
    }

    /// A call that is refused here has lost its rows too, so it ends the rebuild.
    fn take(&self) -> Result<(Box<client::Rebuild>, &Slot, &Arc<Runtime>), Failure> {
        if let Some((slot, runtime)) = self.own.get() {
            let mut state = slot.lock();
            if let State::Ready(rebuild) = std::mem::replace(&mut *state, State::Over) {
                *state = State::Sending;
                return Ok((rebuild, slot, runtime));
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
        let (mut rebuild, slot, runtime) = self.take()?;
        let (table, slot) = (Table::read(items, scopes, times)?, Arc::clone(slot));
        Ok(Call::new(runtime, async move {
            for rows in table.messages() {
                rebuild.send(rows).await?;
            }
            if let state @ State::Sending = &mut *slot.lock() {
                *state = State::Ready(rebuild);
            }
            Ok(nothing(()))
        }))
    }

    fn commit(&self) -> PyResult<Call> {
        let (rebuild, _, runtime) = self.take()?;
        Ok(Call::new(runtime, async move { Ok(Record(rebuild.commit().await?)) }))
    }

    fn close(&self) {
        if let Some((slot, _)) = self.own.get() {
            *slot.lock() = State::Over;
        }
    }
}
