//! Reading a source's files one after another.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use tokio_util::sync::CancellationToken;

use super::avro::{self, Container};
use super::bytes::{Metered, Peeked};
use super::collector::{Collector, FileRows, OpenFile, Summary};
use super::command::Output;
use super::error::{Error, Reason, check_cancelled};
use super::inputs::{self, Input};
use super::options::{Format, Source};
use super::parquet::Parquet;
use super::text;
use super::warnings::Doubt;
use crate::io::show::long_excerpt;
use crate::model::Rows;

/// The first bytes of so many objects are requested ahead. Reading a small object is mostly
/// waiting for the store.
const PREFETCH_FILES: usize = 8;
const SIGNATURE_BYTES: usize = 4;

/// A source being read. Its calls block.
pub(crate) struct Reader {
    source: Source,
    waiting: VecDeque<Input>,
    current: Option<Box<dyn FileRows>>,
    collector: Collector,
    /// The counts before the current file.
    before: Summary,
    /// The size of all the files as they are stored, unless one is a pipe.
    pub(crate) total_bytes: Option<u64>,
    bytes_read: Arc<AtomicU64>,
    /// The detected format of the first file that has rows, once that file has been opened.
    pub(crate) first_format: Option<String>,
    program_warning: Option<Arc<OnceLock<String>>>,
    /// Kept, so that a reader that has failed never seems to have finished.
    failure: Option<Error>,
    cancel: CancellationToken,
}

impl Source {
    /// Starts the program, or else lists the inputs. Those are opened one by one as the reader
    /// reaches them.
    pub(crate) fn open(&self, cancel: CancellationToken) -> Result<Reader, Error> {
        self.check().map_err(Reason::Options)?;
        let mut collector = Collector::new(self);
        let (inputs, program_warning) = match &self.command {
            None => (inputs::list(self, &mut collector, &cancel)?, None),
            Some(command) => {
                let output = Output::start(command, &self.folder, cancel.clone());
                let output = output.map_err(|error| error.in_file(command.name()))?;
                let warning = Arc::clone(&output.warning);
                (vec![Input::of_program(output, command.name())], Some(warning))
            }
        };
        Ok(Reader {
            source: self.clone(),
            collector,
            before: Summary::default(),
            total_bytes: inputs.iter().try_fold(0u64, |sum, input| sum.checked_add(input.size?)),
            waiting: inputs.into(),
            current: None,
            bytes_read: Arc::default(),
            first_format: None,
            program_warning,
            failure: None,
            cancel,
        })
    }
}

impl Reader {
    /// Limits the rows that each call of [`next_rows`](Self::next_rows) reads, to keep it short.
    pub(crate) fn in_batches_of(mut self, rows: usize) -> Self {
        self.collector.batch_rows = rows;
        self
    }

    /// Warns if the source could end early with no error, which a rebuild would then commit.
    pub(crate) fn warn_of_pipes(&mut self) {
        if let Some(pipe) = self.waiting.iter().find(|input| input.is_bare_pipe()) {
            self.collector.warnings.new.push(format!(
                "{} is a pipe: if its writer dies part-way, the rebuild still commits, and keys are \
                 lost. With --exec, or command in a config file, it commits only after a success",
                long_excerpt(&pipe.name()),
            ));
        }
    }

    /// The next rows, which are never empty, or `None` once every file has been read to its end.
    pub(crate) fn next_rows(&mut self) -> Result<Option<Rows>, Error> {
        if self.failure.is_none() {
            self.failure = self.fill().err();
        }
        match &self.failure {
            Some(error) => Err(error.clone()),
            None => Ok(Some(self.collector.rows.take()).filter(|rows| !rows.is_empty())),
        }
    }

    pub(crate) fn total_files(&self) -> u64 {
        self.collector.summary.files + self.waiting.len() as u64
    }

    /// How far the reader is through [`total_bytes`](Self::total_bytes).
    pub(crate) fn bytes_read(&self) -> u64 {
        self.bytes_read.load(Ordering::Relaxed).min(self.total_bytes.unwrap_or(u64::MAX))
    }

    pub(crate) fn summary(&self) -> Summary {
        self.collector.summary
    }

    /// The warnings since the last call. They quote nothing from the files.
    pub(crate) fn take_warnings(&mut self) -> Vec<String> {
        std::mem::take(&mut self.collector.warnings.new)
    }

    fn fill(&mut self) -> Result<(), Error> {
        while !self.collector.is_full() {
            check_cancelled(&self.cancel)?;
            if self.current.is_none() && self.waiting.is_empty() {
                let warning = self.program_warning.take().and_then(|it| it.get().cloned());
                self.collector.warnings.new.extend(warning);
                return self.collector.finish();
            }
            self.step().map_err(|error| {
                let error = error.in_file(&self.collector.file);
                let has_no_row = self.summary().good_rows() == self.before.good_rows();
                if has_no_row && self.total_files() > 1 {
                    error.of_possible_side_file()
                } else {
                    error
                }
            })?;
        }
        Ok(())
    }

    /// Reads on in the current file, or else opens the next.
    fn step(&mut self) -> Result<(), Error> {
        if let Some(file) = &mut self.current {
            if !file.fill(&mut self.collector)? {
                self.current = None;
                self.warn_if_all_rows_lack_a_field();
            }
        } else if let Some(input) = self.waiting.pop_front() {
            self.waiting.iter_mut().take(PREFETCH_FILES).for_each(Input::prefetch);
            self.open(input)?;
        }
        Ok(())
    }

    fn warn_if_all_rows_lack_a_field(&mut self) {
        let is_all = self.collector.rows_lacking == self.summary().read - self.before.read;
        if let Some(name) = self.collector.lacking.take().filter(|_| is_all) {
            self.collector.doubt(Doubt::Renamed(name));
        }
    }

    fn open(&mut self, input: Input) -> Result<(), Error> {
        self.collector.file = input.name();
        self.collector.summary.files += 1;
        self.before = self.summary();
        (self.collector.lacking, self.collector.rows_lacking) = (None, 0);
        self.collector.may_have_escapes = false;
        let (bytes_due, bytes_before) = (input.size.unwrap_or(0), self.bytes_read());
        let (bytes_read, cancel) = (Arc::clone(&self.bytes_read), self.cancel.clone());
        let (stream, seekable) = input.open()?;
        let stored = Peeked::new(Box::new(Metered { stream, bytes_due, bytes_read, cancel }))?;
        if stored.start.len() < SIGNATURE_BYTES {
            refuse_missing_signature(&self.collector.file)?;
        }
        if stored.start.is_empty() {
            return Ok(());
        }
        let (contents, compression) = stored.decompressed(&self.cancel)?;
        // The name counts too, so that a file with a damaged start is reported as damaged.
        let is = |format, ending| {
            self.source
                .format
                .map_or(self.collector.file.ends_with(ending), |given| given == format)
        };
        let is_parquet = contents.is_parquet() || is(Format::Parquet, ".parquet");
        let is_avro = contents.start.starts_with(avro::SIGNATURE) || is(Format::Avro, ".avro");
        let opened: Option<OpenFile> = if is_parquet {
            let file = seekable.filter(|_| compression.is_none());
            let file = file.ok_or(Reason::ParquetNotSeekable)?;
            let columns = self.source.columns_of(&self.collector.file);
            // The Parquet reader reports its own progress, so the peeked bytes are taken back.
            self.bytes_read.store(bytes_before, Ordering::Relaxed);
            let (bytes_read, cancel) = (Arc::clone(&self.bytes_read), self.cancel.clone());
            let rows = Parquet::open(file, columns, self.source.main_role(), bytes_read, cancel)?;
            Some((Box::new(rows), "Parquet".into()))
        } else if is_avro {
            let columns = self.source.columns_of(&self.collector.file);
            let rows = Container::open(contents.stream, columns, self.source.main_role())?;
            Some((Box::new(rows), "Avro".into()))
        } else {
            contents.refuse_unsupported()?;
            text::open(contents, &self.source, &mut self.collector)?
        };
        let Some((file, format)) = opened else { return Ok(()) };
        self.current = Some(file);
        if self.collector.summary.read == 0 {
            let compression = compression.map(|name| format!(", {name}")).unwrap_or_default();
            self.first_format = Some(format + &compression);
        }
        Ok(())
    }
}

/// Even without rows these formats have a signature, so a shorter file is a failed copy.
fn refuse_missing_signature(name: &str) -> Result<(), Error> {
    let formats = [(".gz", "gzip"), (".zst", "zstd"), (".parquet", "Parquet"), (".avro", "Avro")];
    match formats.iter().find(|(ending, _)| name.ends_with(ending)) {
        Some((_, format)) => Err(Reason::Damaged(format).into()),
        None => Ok(()),
    }
}
