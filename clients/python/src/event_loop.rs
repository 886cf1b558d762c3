//! A Tokio runtime that an asyncio event loop drives, since the hand-offs to and from another thread
//! would double the CPU of a small call. `python/bloomgate/_event_loop.py` is the other half.

use std::collections::HashMap;
use std::io;
use std::os::fd::RawFd;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::{Mutex, MutexGuard};
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use tokio::runtime::{Builder, Handle};
use tokio::task::AbortHandle;

use crate::call::{BoxFuture, Output};
use crate::fork::ProcessLocal;

#[cfg(not(tokio_unstable))]
compile_error!("RUSTFLAGS is set, and so must include `--cfg tokio_unstable`");

/// A tick runs at most this many tasks, and then gives Python's own a turn.
const TICK_TASKS_MAX: usize = 1024;

/// Its locks are held only with the GIL, and never while Python code runs.
#[pyclass(frozen, module = "bloomgate._native")]
pub(crate) struct EventLoop {
    state: ProcessLocal<Mutex<State>>,
    /// Lets a connection know this loop again, and tell when it has gone.
    pub(crate) identity: Arc<()>,
}

struct State {
    tokio: tokio::runtime::event_loop::EventLoop,
    last_id: u64,
    /// Calls for the next tick to spawn. A spawn between ticks would cost two system calls.
    waiting: Vec<(u64, BoxFuture)>,
    running: HashMap<u64, AbortHandle>,
    ended: Arc<Mutex<Vec<(u64, Output)>>>,
}

/// A call that has ended.
#[pyclass(frozen, module = "bloomgate._native")]
pub(crate) struct Outcome(Mutex<Option<Output>>);

/// With its id.
type Ended = (u64, Outcome);

impl EventLoop {
    fn state(&self) -> PyResult<MutexGuard<'_, State>> {
        let state = self.state.get().map(Mutex::lock);
        state.ok_or_else(|| PyRuntimeError::new_err("an event loop cannot be used after a fork"))
    }

    pub(crate) fn handle(&self) -> PyResult<Handle> {
        Ok(self.state()?.tokio.handle().clone())
    }

    /// Returns the call's id, which is never used again.
    pub(crate) fn start(&self, future: BoxFuture) -> PyResult<u64> {
        let State { last_id, waiting, .. } = &mut *self.state()?;
        *last_id += 1;
        waiting.push((*last_id, future));
        Ok(*last_id)
    }
}

#[pymethods]
impl EventLoop {
    #[new]
    fn new() -> io::Result<Self> {
        let state = State {
            tokio: Builder::new_current_thread().enable_all().build_event_loop()?,
            last_id: 0,
            waiting: Vec::new(),
            running: HashMap::new(),
            ended: Arc::default(),
        };
        Ok(Self { state: ProcessLocal::new(Mutex::new(state)), identity: Arc::default() })
    }

    /// It is readable when a tick is due for any reason but a timer.
    fn fileno(&self) -> PyResult<RawFd> {
        self.state()?.tokio.event_fd().ok_or_else(|| PyRuntimeError::new_err("it has no file"))
    }

    /// Does the work that is ready, without waiting. Returns the calls that have ended, and the
    /// seconds until the next tick is due.
    fn tick(&self) -> PyResult<(Vec<Ended>, Option<f64>)> {
        let State { tokio, waiting, running, ended, .. } = &mut *self.state()?;
        tokio.tick_with(TICK_TASKS_MAX, || {
            for (id, future) in waiting.drain(..) {
                let ended = Arc::clone(ended);
                // A panic too must end the caller's wait.
                let task = AssertUnwindSafe(future).catch_unwind().map(move |output| {
                    ended.lock().push((id, output.unwrap_or_else(|_| Box::new(cut_off))));
                });
                running.insert(id, tokio::spawn(task).abort_handle());
            }
        });
        let outcomes = std::mem::take(&mut *ended.lock()).into_iter().map(|(id, output)| {
            running.remove(&id);
            (id, Outcome(Mutex::new(Some(output))))
        });
        // Event loops count in milliseconds, and would spin through the last fraction of one.
        let seconds = |sleep: Duration| sleep.as_micros().div_ceil(1000) as f64 / 1e3;
        Ok((outcomes.collect(), tokio.next_sleep().map(seconds)))
    }

    fn cancel(&self, id: u64) {
        if let Ok(mut state) = self.state() {
            state.waiting.retain(|&(other, _)| other != id);
            state.running.remove(&id).inspect(AbortHandle::abort);
        }
    }
}

#[pymethods]
impl Outcome {
    fn result(&self, py: Python<'_>) -> PyResult<Py<PyAny>> {
        let output = self.0.lock().take();
        output.map_or_else(|| cut_off(py), |output| output(py))
    }
}

fn cut_off(_: Python<'_>) -> PyResult<Py<PyAny>> {
    Err(PyRuntimeError::new_err("the call was cut off"))
}
