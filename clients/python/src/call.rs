//! A call whose arguments have been read. `Client` waits for it, and `AsyncClient` starts it.

use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::pin::Pin;
use std::sync::Arc;

use futures_util::FutureExt;
use parking_lot::Mutex;
use pyo3::IntoPyObjectExt;
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use tokio::task::AbortHandle;

use crate::errors::Failure;
use crate::fork::ProcessLocal;
use crate::runtime::Runtime;

/// Makes a call's result into a Python value. A call's future never takes the GIL, which would hold
/// up all the other calls, and could hang its thread as the interpreter exits.
type Output = Box<dyn FnOnce(Python<'_>) -> PyResult<Py<PyAny>> + Send>;
type BoxFuture = Pin<Box<dyn Future<Output = Output> + Send>>;

#[pyclass(frozen, generic, module = "bloomgate._native")]
pub(crate) struct Call {
    state: ProcessLocal<State>,
    /// What the result is passed through.
    then: Mutex<Option<Py<PyAny>>>,
}

struct State {
    future: Mutex<Option<BoxFuture>>,
    task: Mutex<Option<AbortHandle>>,
    output: Arc<Mutex<Option<Output>>>,
    runtime: Arc<Runtime>,
}

impl Call {
    pub(crate) fn new<T: for<'py> IntoPyObject<'py> + Send + 'static>(
        runtime: &Arc<Runtime>,
        future: impl Future<Output = Result<T, Failure>> + Send + 'static,
    ) -> Self {
        let future: BoxFuture = Box::pin(
            future.map(|result| Box::new(move |py: Python<'_>| result?.into_py_any(py)) as Output),
        );
        let state = State {
            future: Mutex::new(Some(future)),
            task: Mutex::default(),
            output: Arc::default(),
            runtime: Arc::clone(runtime),
        };
        Self { state: ProcessLocal::new(state), then: Mutex::default() }
    }

    fn begin(&self) -> PyResult<(&State, BoxFuture)> {
        let begun = self.state.get().and_then(|state| Some((state, state.future.lock().take()?)));
        begun.ok_or_else(|| PyRuntimeError::new_err("the call has been made already"))
    }

    fn finish(&self, py: Python<'_>, output: Output) -> PyResult<Py<PyAny>> {
        let (value, then) = (output(py)?, self.then.lock().take());
        match then {
            Some(then) => then.call1(py, (value,)),
            None => Ok(value),
        }
    }
}

#[pymethods]
impl Call {
    fn then(this: Py<Self>, function: Py<PyAny>) -> Py<Self> {
        *this.get().then.lock() = Some(function);
        this
    }

    fn wait(&self, py: Python<'_>) -> PyResult<Py<PyAny>> {
        let (state, future) = self.begin()?;
        self.finish(py, state.runtime.block_on(py, future)?)
    }

    /// `inbox` gets `id` when the call has ended, in whatever way.
    fn start(&self, inbox: &Inbox, id: usize) -> PyResult<()> {
        let (state, future) = self.begin()?;
        let (output, notice) = (Arc::clone(&state.output), Notice(Arc::clone(&inbox.0), id));
        let task = state.runtime.spawn(async move {
            let _notice = notice;
            let made = future.await;
            *output.lock() = Some(made);
        })?;
        *state.task.lock() = Some(task);
        Ok(())
    }

    fn cancel(&self) {
        if let Some(task) = self.state.get().and_then(|state| state.task.lock().take()) {
            task.abort();
        }
    }

    fn result(&self, py: Python<'_>) -> PyResult<Py<PyAny>> {
        let output = self.state.get().and_then(|state| state.output.lock().take());
        self.finish(py, output.ok_or_else(|| PyRuntimeError::new_err("the call was cut off"))?)
    }
}

/// The ids of the calls that have ended, and a socket that wakes an event loop to take them.
#[pyclass(frozen, module = "bloomgate._native")]
pub(crate) struct Inbox(Arc<Queue>);

struct Queue {
    ids: Mutex<Vec<usize>>,
    reader: UnixStream,
    writer: UnixStream,
}

#[pymethods]
impl Inbox {
    #[new]
    fn new() -> io::Result<Self> {
        let (reader, writer) = UnixStream::pair()?;
        reader.set_nonblocking(true)?;
        writer.set_nonblocking(true)?;
        Ok(Self(Arc::new(Queue { ids: Mutex::default(), reader, writer })))
    }

    fn fileno(&self) -> RawFd {
        self.0.reader.as_raw_fd()
    }

    fn take(&self) -> Vec<usize> {
        // The socket is read first, so an id that comes after the list is taken wakes the loop again.
        let _ = (&self.0.reader).read(&mut [0; 64]);
        std::mem::take(&mut self.0.ids.lock())
    }
}

/// Puts its id in the queue when it is dropped, so that a panic too ends the caller's wait.
struct Notice(Arc<Queue>, usize);

impl Drop for Notice {
    fn drop(&mut self) {
        let Self(queue, id) = self;
        let mut ids = queue.ids.lock();
        ids.push(*id);
        let is_first = ids.len() == 1;
        drop(ids);
        if is_first {
            // If the socket is full, the loop will wake anyway.
            let _ = (&queue.writer).write(&[0]);
        }
    }
}
