//! A client's connections. Each process makes its own, and so does each event loop.

use std::sync::{Arc, Weak};

use bloomgate::client::{Builder, Client};
use parking_lot::Mutex;
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use tokio::runtime::Handle;

use crate::call::Call;
use crate::errors::Failure;
use crate::event_loop::EventLoop;
use crate::fork::ProcessLocal;
use crate::runtime::Runtime;
use crate::settings::Settings;

#[pyclass(frozen, module = "bloomgate._native")]
pub(crate) struct Connection {
    builder: Builder,
    /// `None` once it is closed. The lock is held only with the GIL, and never while Python code runs.
    clients: Mutex<Option<ProcessLocal<Clients>>>,
}

#[derive(Default)]
struct Clients {
    blocking: Option<(Client, Arc<Runtime>)>,
    of_loops: Vec<(Weak<()>, Client)>,
}

impl Connection {
    fn with_clients<T>(
        &self,
        pick: impl FnOnce(&mut Clients) -> Result<T, Failure>,
    ) -> PyResult<T> {
        let picked = self.clients.lock().as_mut().map(|it| pick(it.get_or_renew()));
        Ok(picked.ok_or_else(|| PyRuntimeError::new_err("the client is closed"))??)
    }

    fn connect(&self, runtime: &Handle) -> Result<Client, Failure> {
        let _context = runtime.enter();
        Ok(self.builder.clone().connect_lazily()?)
    }

    fn blocking(&self) -> PyResult<(Client, Arc<Runtime>)> {
        self.with_clients(|clients| {
            if let Some(found) = &clients.blocking {
                return Ok(found.clone());
            }
            let runtime = Runtime::new().map_err(|cause| {
                Failure::Named("ResourceExhaustedError", format!("cannot make a client: {cause}"))
            })?;
            Ok(clients.blocking.insert((self.connect(runtime.handle())?, runtime.into())).clone())
        })
    }
}

#[pymethods]
impl Connection {
    #[new]
    fn new(settings: Settings<'_>) -> PyResult<Self> {
        let clients = Mutex::new(Some(ProcessLocal::new(Clients::default())));
        let connection = Self { builder: settings.builder()?, clients };
        // That checks the address and the TLS settings, and connects to nothing yet.
        connection.blocking()?;
        Ok(connection)
    }

    fn wait(&self, py: Python<'_>, call: &Call) -> PyResult<Py<PyAny>> {
        let (client, runtime) = self.blocking()?;
        runtime.block_on(py, call.begin(client)?)?(py)
    }

    /// Returns the id under which a tick of `event_loop` will give the call's outcome.
    fn start(&self, call: &Call, event_loop: &EventLoop) -> PyResult<u64> {
        let identity = Arc::downgrade(&event_loop.identity);
        let find = |clients: &mut Clients| {
            Ok(clients.of_loops.iter().find(|it| it.0.ptr_eq(&identity)).map(|it| it.1.clone()))
        };
        let client = match self.with_clients(find)? {
            Some(client) => client,
            None => {
                let client = self.connect(&event_loop.handle()?)?;
                self.with_clients(|clients| {
                    clients.of_loops.retain(|(other, _)| other.strong_count() > 0);
                    clients.of_loops.push((identity, client.clone()));
                    Ok(client)
                })?
            }
        };
        event_loop.start(call.begin(client)?)
    }

    /// Calls that are under way hold their connections, and end as they would have.
    fn close(&self) {
        self.clients.lock().take();
    }
}
