//! Loading and saving exports. These wait for the disk, so they are called without the GIL.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, SeekFrom, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use bloomgate::bindings::{StagedFile, read_export, write_export};
use bloomgate::filter::{Filter, Now, ReadError};
use pyo3::prelude::*;

use crate::errors::Failure;

/// Taking the GIL may mean waiting for another thread, so it is not done for every read.
const SIGNAL_INTERVAL: Duration = Duration::from_millis(50);

pub(crate) fn load(path: &Path, now: Now) -> Result<Vec<Filter>, Failure> {
    refuse_cluster_snapshot(path)?;
    let file = File::open(path).map_err(Failure::of_file(path))?;
    read(BufReader::new(Interruptible::new(&file)), path, now)
}

/// `name` is for errors.
pub(crate) fn read(mut file: impl BufRead, name: &Path, now: Now) -> Result<Vec<Filter>, Failure> {
    if !file.fill_buf().map_err(Failure::of_file(name))?.starts_with(b"BG") {
        let problem = "is not a file from `bloomgate export`; if it is compressed, unpack it first";
        return Err(bad_file(name, problem));
    }
    read_export(file, now).map_err(|error| match error {
        ReadError::Filter(error) => error.into(),
        ReadError::Io(cause) => Failure::File(name.into(), cause),
        other => bad_file(name, other),
    })
}

fn bad_file(name: &Path, problem: impl Display) -> Failure {
    Failure::Named("BadFileError", format!("{} {problem}", name.display()))
}

/// The old file stays until the new one is whole and synced.
pub(crate) fn save(parts: &[Filter], path: &Path, now: Now) -> io::Result<()> {
    let staged = StagedFile::create(path)?;
    let mut writer = BufWriter::new(Interruptible::new(staged.file()));
    write_export(parts, &mut writer, now)?;
    writer.flush()?;
    drop(writer);
    staged.commit()
}

/// Release 0.1 did not mark the contents of one partition's snapshot, so only its name tells.
pub(crate) fn refuse_cluster_snapshot(path: &Path) -> Result<(), Failure> {
    let target = path.canonicalize().unwrap_or_else(|_| path.into());
    let name = target.file_name().unwrap_or_default().to_string_lossy();
    if name.starts_with("partition-") && name.ends_with(".filters") {
        let problem = "is a cluster's snapshot, and may lack the keys of other partitions: use \
            `bloomgate export`, which has them all";
        return Err(bad_file(path, problem));
    }
    Ok(())
}

/// A file whose reads and writes fail with the exception that a signal's handler raises.
struct Interruptible<'a> {
    file: &'a File,
    checked: Instant,
}

impl<'a> Interruptible<'a> {
    fn new(file: &'a File) -> Self {
        Self { file, checked: Instant::now() }
    }

    fn heed_signals(&mut self) -> io::Result<&'a File> {
        if self.checked.elapsed() >= SIGNAL_INTERVAL {
            Python::attach(|py| py.check_signals()).map_err(io::Error::other)?;
            self.checked = Instant::now();
        }
        Ok(self.file)
    }
}

impl Read for Interruptible<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.heed_signals()?.read(buffer)
    }
}

impl Write for Interruptible<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.heed_signals()?.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

impl Seek for Interruptible<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.file.seek(to)
    }
}
