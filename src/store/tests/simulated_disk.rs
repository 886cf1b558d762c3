//! A disk that promises no more than POSIX does: what has not been synced may be lost, sector by
//! sector and name by name, in any order.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::panic::Location;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::store::local::disk::{Disk, File, FileSystem};

pub(super) const ROOT: &str = "/data";
/// Small, so that small records tear.
const SECTOR: usize = 64;

#[derive(Clone)]
pub(super) struct SimulatedDisk(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    inodes: Vec<Inode>,
    names: BTreeMap<PathBuf, Node>,
    durable_names: BTreeMap<PathBuf, Node>,
    /// The process has died, so nothing it does reaches the disk.
    halted: bool,
    fault: Option<Fault>,
    /// The most bytes that the files may have together.
    capacity: Option<usize>,
    syncs: u32,
    syncs_seen: BTreeSet<String>,
    sync_left_out: Option<String>,
    hook: Option<(&'static str, Hook)>,
}

type Hook = Box<dyn FnOnce() + Send>;

#[derive(Clone, Copy, PartialEq)]
enum Node {
    Folder,
    File(usize),
}

#[derive(Clone, Default)]
struct Inode {
    cached: Vec<u8>,
    durable: Vec<u8>,
    dirty: BTreeSet<usize>,
    /// How often a sync has failed and dropped some of its pages.
    losses: u32,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Fault {
    /// Changes to the disk that succeed first.
    pub(super) after: u32,
    /// Changes that then fail.
    pub(super) count: u32,
    /// `None` is the death of the process.
    pub(super) error: Option<ErrorKind>,
}

impl Inode {
    fn flush(&mut self, length: usize, mut reaches_disk: impl FnMut() -> bool) {
        self.durable.resize(length, 0);
        for sector in std::mem::take(&mut self.dirty).into_iter().filter(|_| reaches_disk()) {
            let range = sector * SECTOR..length.min(self.cached.len()).min((sector + 1) * SECTOR);
            if !range.is_empty() {
                self.durable[range.clone()].copy_from_slice(&self.cached[range]);
            }
        }
    }
}

impl State {
    /// Called before each change to the disk.
    fn step(&mut self) -> io::Result<()> {
        match &mut self.fault {
            _ if self.halted => Err(io::Error::other("the process is dead")),
            Some(Fault { after: after @ 1.., .. }) => {
                *after -= 1;
                Ok(())
            }
            Some(Fault { count: count @ 1.., error: Some(kind), .. }) => {
                *count -= 1;
                Err((*kind).into())
            }
            Some(Fault { error: None, .. }) => {
                self.halted = true;
                self.step()
            }
            _ => Ok(()),
        }
    }

    /// Notes a sync by its place in the code and the kind of file, and tells whether to do it.
    fn wants_sync(&mut self, caller: &Location<'_>, path: &Path) -> bool {
        let kind =
            path.strip_prefix(ROOT).ok().and_then(|path| path.iter().next()).unwrap_or_default();
        let site = format!("{}:{} on {kind:?}", caller.file(), caller.line());
        self.syncs += 1;
        self.syncs_seen.insert(site.clone());
        self.sync_left_out != Some(site)
    }

    /// A file with two names counts once.
    fn used_bytes(&self) -> usize {
        let inode = |node: &Node| if let Node::File(inode) = node { Some(*inode) } else { None };
        let named: BTreeSet<_> = self.names.values().filter_map(inode).collect();
        named.into_iter().map(|inode| self.inodes[inode].cached.len()).sum()
    }

    /// The losses of one file, or of all.
    fn losses(&self, inode: Option<usize>) -> u32 {
        let all = || self.inodes.iter().map(|inode| inode.losses).sum();
        inode.map_or_else(all, |inode| self.inodes[inode].losses)
    }

    fn node(&self, path: &Path) -> io::Result<Node> {
        self.names.get(path).copied().ok_or(ErrorKind::NotFound.into())
    }
}

impl SimulatedDisk {
    /// A disk on which the data folder has just been made, and not yet synced.
    pub(super) fn new() -> Self {
        let names = BTreeMap::from([(ROOT.into(), Node::Folder)]);
        Self(Arc::new(Mutex::new(State { names, ..State::default() })))
    }

    /// A disk that durably holds these files.
    pub(super) fn holding(files: &BTreeMap<String, Vec<u8>>) -> Self {
        let mut state = State::default();
        for (name, bytes) in files {
            let path = Path::new(ROOT).join(name);
            let folders = path.ancestors().skip(1).map(|folder| (folder.to_owned(), Node::Folder));
            state.names.extend(folders);
            state.names.insert(path, Node::File(state.inodes.len()));
            let (cached, durable) = (bytes.clone(), bytes.clone());
            state.inodes.push(Inode { cached, durable, ..Inode::default() });
        }
        state.names.remove(Path::new("/"));
        state.names.insert(ROOT.into(), Node::Folder);
        state.durable_names = state.names.clone();
        Self(Arc::new(Mutex::new(state)))
    }

    /// Every file as a process would see it, by its path within the data folder.
    pub(super) fn files(&self) -> BTreeMap<String, Vec<u8>> {
        let state = self.0.lock();
        let file = |(path, node): (&PathBuf, &Node)| match node {
            Node::File(inode) => Some((
                path.strip_prefix(ROOT).unwrap().display().to_string(),
                state.inodes[*inode].cached.clone(),
            )),
            Node::Folder => None,
        };
        state.names.iter().filter_map(file).collect()
    }

    pub(super) fn set_fault(&self, fault: Option<Fault>) {
        self.0.lock().fault = fault;
    }

    pub(super) fn set_capacity(&self, bytes: usize) {
        self.0.lock().capacity = Some(bytes);
    }

    pub(super) fn halt(&self) {
        self.0.lock().halted = true;
    }

    pub(super) fn is_halted(&self) -> bool {
        self.0.lock().halted
    }

    pub(super) fn revive(&self) {
        let mut state = self.0.lock();
        (state.halted, state.fault) = (false, None);
    }

    /// A power cut.
    #[cfg(test)] // The fuzz targets share this file, and have no `fastrand`.
    pub(super) fn lose_unsynced(&self, random: &mut fastrand::Rng) {
        let state = &mut *self.0.lock();
        let survival = random.f64() * f64::from(random.u8(0..3));
        let paths: BTreeSet<_> =
            state.names.keys().chain(state.durable_names.keys()).cloned().collect();
        let mut survivors = BTreeMap::new();
        for path in paths {
            let names = if random.f64() < survival { &state.names } else { &state.durable_names };
            let node = names.get(&path);
            let reachable =
                path == Path::new(ROOT) || survivors.contains_key(path.parent().unwrap());
            survivors.extend(node.filter(|_| reachable).map(|node| (path, *node)));
        }
        // A server makes its folder before it does anything else.
        state.durable_names = survivors.clone();
        survivors.insert(ROOT.into(), Node::Folder);
        state.names = survivors;
        for inode in &mut state.inodes {
            let (old, new) = (inode.durable.len(), inode.cached.len());
            let length = [old, new, random.usize(old.min(new)..=old.max(new))][random.usize(0..3)];
            inode.flush(length, || random.f64() < survival);
            inode.cached = inode.durable.clone();
        }
    }

    pub(super) fn syncs(&self) -> u32 {
        self.0.lock().syncs
    }

    pub(super) fn syncs_seen(&self) -> BTreeSet<String> {
        self.0.lock().syncs_seen.clone()
    }

    pub(super) fn leave_out_sync(&self, site: Option<&str>) {
        self.0.lock().sync_left_out = site.map(String::from);
    }

    /// Runs `hook` on whichever thread next syncs a file under `folder`, before the sync.
    pub(super) fn before_next_sync(
        &self,
        folder: &'static str,
        hook: impl FnOnce() + Send + 'static,
    ) {
        self.0.lock().hook = Some((folder, Box::new(hook)));
    }

    pub(super) fn cancel_hook(&self) {
        self.0.lock().hook = None;
    }

    /// Syncs one file, or else those under `path`. Like Linux, it also fails once for any loss that
    /// another sync has met since the caller had `seen` that many.
    fn sync_files(
        &self,
        caller: &Location<'_>,
        path: &Path,
        only: Option<usize>,
        seen: &AtomicU32,
    ) -> io::Result<()> {
        let is_under = |folder| path.starts_with(Path::new(ROOT).join(folder));
        let hook = self.0.lock().hook.take_if(|(folder, _)| is_under(*folder));
        if let Some((_, hook)) = hook {
            hook();
        }
        let mut state = self.0.lock();
        let (result, wanted, dead) = (state.step(), state.wants_sync(caller, path), state.halted);
        let under = state.names.iter().filter_map(|(name, node)| match node {
            Node::File(inode) if name.starts_with(path) => Some(*inode),
            _ => None,
        });
        for inode in only.map_or_else(|| under.collect(), |inode| vec![inode]) {
            let inode = &mut state.inodes[inode];
            match result {
                Ok(()) if wanted => inode.flush(inode.cached.len(), || true),
                // Like Linux, forget the pages that could not be written: a second sync would "succeed".
                Err(_) if !dead && !inode.dirty.is_empty() => {
                    inode.dirty.clear();
                    inode.losses += 1;
                }
                _ => {}
            }
        }
        let losses = state.losses(only);
        let has_lost = seen.swap(losses, Relaxed) < losses;
        result.and(if has_lost { Err(io::Error::other("pages were lost")) } else { Ok(()) })
    }

    fn handle(&self, state: &State, path: &Path) -> io::Result<Box<dyn File>> {
        let Node::File(inode) = state.node(path)? else {
            return Err(ErrorKind::IsADirectory.into());
        };
        let losses_seen = state.losses(Some(inode)).into();
        Ok(Box::new(Handle { disk: self.clone(), inode, path: path.into(), losses_seen }))
    }
}

impl Disk for SimulatedDisk {
    fn create_folder(&self, path: &Path) -> io::Result<()> {
        let mut state = self.0.lock();
        if state.node(path).is_err() {
            state.step()?;
            state.names.insert(path.into(), Node::Folder);
        }
        Ok(())
    }

    fn sync_folder(&self, path: &Path) -> io::Result<()> {
        let state = &mut *self.0.lock();
        state.step()?;
        if state.wants_sync(Location::caller(), path) {
            state.durable_names.retain(|name, _| name.parent() != Some(path));
            let entries = state.names.iter().filter(|(name, _)| name.parent() == Some(path));
            state.durable_names.extend(entries.map(|(name, node)| (name.clone(), *node)));
        }
        Ok(())
    }

    fn list(&self, path: &Path) -> io::Result<Vec<String>> {
        let state = self.0.lock();
        let names = state.names.keys().filter(|name| name.parent() == Some(path));
        Ok(names.map(|name| name.file_name().unwrap().display().to_string()).collect())
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn File>> {
        self.handle(&self.0.lock(), path)
    }

    fn create(&self, path: &Path) -> io::Result<Box<dyn File>> {
        let state = &mut *self.0.lock();
        state.step()?;
        state.names.entry(path.into()).or_insert_with(|| {
            state.inodes.push(Inode::default());
            Node::File(state.inodes.len() - 1)
        });
        self.handle(state, path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.0.lock();
        state.step()?;
        let node = state.names.remove(from).ok_or(ErrorKind::NotFound)?;
        state.names.insert(to.into(), node);
        // What is in a folder goes with it, whichever of the folder's names a crash leaves.
        let State { names, durable_names, .. } = &mut *state;
        for names in [&mut *names, durable_names] {
            let inside = names.iter().filter(|(name, _)| *name != from);
            let moved = inside
                .filter_map(|(name, node)| Some((to.join(name.strip_prefix(from).ok()?), *node)));
            names.extend(Vec::from_iter(moved));
        }
        names.retain(|name, _| from == to || !name.starts_with(from));
        Ok(())
    }

    fn link(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.0.lock();
        state.step()?;
        let node = state.node(from)?;
        state.node(to).map_or(Ok(()), |_| Err(ErrorKind::AlreadyExists))?;
        state.names.insert(to.into(), node);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let mut state = self.0.lock();
        state.step()?;
        state.names.remove(path).map(drop).ok_or(ErrorKind::NotFound.into())
    }

    fn remove_folder(&self, path: &Path) -> io::Result<()> {
        let mut state = self.0.lock();
        state.step()?;
        state.names.retain(|name, _| !name.starts_with(path));
        Ok(())
    }

    fn open_file_system(&self, path: &Path) -> io::Result<Option<Box<dyn FileSystem>>> {
        let losses_seen = self.0.lock().losses(None).into();
        Ok(Some(Box::new(WholeDisk { disk: self.clone(), path: path.into(), losses_seen })))
    }
}

/// Syncs only the files in one folder, so that it cannot stand in for another sync that is missing.
struct WholeDisk {
    disk: SimulatedDisk,
    path: PathBuf,
    losses_seen: AtomicU32,
}

impl FileSystem for WholeDisk {
    fn sync(&self) -> io::Result<()> {
        self.disk.sync_files(Location::caller(), &self.path, None, &self.losses_seen)
    }
}

struct Handle {
    disk: SimulatedDisk,
    inode: usize,
    path: PathBuf,
    losses_seen: AtomicU32,
}

impl File for Handle {
    fn len(&self) -> io::Result<u64> {
        Ok(self.disk.0.lock().inodes[self.inode].cached.len() as u64)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let state = self.disk.0.lock();
        let mut rest = state.inodes[self.inode].cached.get(offset as usize..).unwrap_or_default();
        io::Read::read(&mut rest, buffer)
    }

    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let mut state = self.disk.0.lock();
        let growth =
            (offset as usize + bytes.len()).saturating_sub(state.inodes[self.inode].cached.len());
        if growth > 0 && state.capacity.is_some_and(|most| state.used_bytes() + growth > most) {
            return Err(ErrorKind::StorageFull.into());
        }
        let (dead, result, start) = (state.halted, state.step(), offset as usize);
        // A write that fails has often got part of the way, in whole sectors.
        let end = match result {
            Ok(()) => start + bytes.len(),
            Err(_) if dead => start,
            Err(_) => ((start + bytes.len() * 2 / 3) / SECTOR * SECTOR).max(start),
        };
        let inode = &mut state.inodes[self.inode];
        if end > start {
            inode.cached.resize(inode.cached.len().max(end), 0);
            inode.cached[start..end].copy_from_slice(&bytes[..end - start]);
            inode.dirty.extend(start / SECTOR..end.div_ceil(SECTOR));
        }
        result
    }

    fn set_len(&self, length: u64) -> io::Result<()> {
        let mut state = self.disk.0.lock();
        state.step()?;
        state.inodes[self.inode].cached.resize(length as usize, 0);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.disk.sync_files(Location::caller(), &self.path, Some(self.inode), &self.losses_seen)
    }
}

/// Runs `outer` until it first syncs a file under `folder`, then all of `inner`, then the rest.
/// If it syncs none, `inner` runs afterwards.
pub(super) fn interleave<A: Send, B>(
    disk: &SimulatedDisk,
    folder: &'static str,
    outer: impl FnOnce() -> A + Send,
    inner: impl FnOnce() -> B,
) -> (A, B) {
    let ((paused, is_paused), (resume, resumed)) =
        (std::sync::mpsc::channel::<()>(), std::sync::mpsc::channel::<()>());
    disk.before_next_sync(folder, move || {
        drop(paused);
        let _ = resumed.recv();
    });
    std::thread::scope(|scope| {
        let outer = scope.spawn(|| (outer(), disk.cancel_hook()).0);
        let _ = is_paused.recv();
        let inner = inner();
        drop(resume);
        (outer.join().unwrap(), inner)
    })
}
