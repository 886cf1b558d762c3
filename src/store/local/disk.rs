//! The file system, behind an interface that tests replace with one that fails.

use std::fs::{self, OpenOptions};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;

// `track_caller` lets the simulation leave out one sync at a time.
pub(in crate::store) trait Disk: Send + Sync {
    /// Creates one folder, unless it is there.
    fn create_folder(&self, path: &Path) -> io::Result<()>;
    /// Makes the folder's entries durable.
    #[track_caller]
    fn sync_folder(&self, path: &Path) -> io::Result<()>;
    /// The names in a folder, in any order.
    fn list(&self, path: &Path) -> io::Result<Vec<String>>;
    fn open(&self, path: &Path) -> io::Result<Box<dyn File>>;
    /// Opens a file for writing. It is created if need be, and not emptied.
    fn create(&self, path: &Path) -> io::Result<Box<dyn File>>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    /// Gives a file a second name, or failing that a copy.
    fn link(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove(&self, path: &Path) -> io::Result<()>;
    /// Removes a folder and all that is in it.
    fn remove_folder(&self, path: &Path) -> io::Result<()>;
    /// The file system that a folder is on, if it can be synced as a whole. It must be opened before
    /// the writes whose failures it is to report.
    fn open_file_system(&self, path: &Path) -> io::Result<Option<Box<dyn FileSystem>>>;
}

pub(in crate::store) trait FileSystem {
    /// Makes the contents of all its files durable. After a failure, none of them may be trusted.
    #[track_caller]
    fn sync(&self) -> io::Result<()>;
}

pub(in crate::store) trait File: Send + Sync {
    fn len(&self) -> io::Result<u64>;
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;
    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    fn set_len(&self, length: u64) -> io::Result<()>;
    /// Makes the contents durable. After a failure the system may have dropped them and yet report
    /// success next time, so a file whose sync has failed is never used again.
    #[track_caller]
    fn sync(&self) -> io::Result<()>;
}

/// Reads a file from an offset on.
pub(in crate::store) struct Reader<'a> {
    pub(in crate::store) file: &'a dyn File,
    pub(in crate::store) offset: u64,
}

impl Read for Reader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.file.read_at(buffer, self.offset)?;
        self.offset += read as u64;
        Ok(read)
    }
}

pub(in crate::store) struct SystemDisk;

impl Disk for SystemDisk {
    fn create_folder(&self, path: &Path) -> io::Result<()> {
        fs::create_dir(path).or_else(|error| if path.is_dir() { Ok(()) } else { Err(error) })
    }

    fn sync_folder(&self, path: &Path) -> io::Result<()> {
        fs::File::open(path)?.sync_all()
    }

    fn list(&self, path: &Path) -> io::Result<Vec<String>> {
        fs::read_dir(path)?
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
            .collect()
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn File>> {
        Ok(Box::new(fs::File::open(path)?))
    }

    fn create(&self, path: &Path) -> io::Result<Box<dyn File>> {
        Ok(Box::new(OpenOptions::new().write(true).create(true).truncate(false).open(path)?))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn link(&self, from: &Path, to: &Path) -> io::Result<()> {
        match fs::hard_link(from, to) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => {}
            linked => return linked,
        }
        let copied = fs::copy(from, to);
        if copied.is_err() {
            let _ = fs::remove_file(to);
        }
        copied.map(drop)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn remove_folder(&self, path: &Path) -> io::Result<()> {
        fs::remove_dir_all(path)
    }

    /// Linux reports failed writes through `syncfs` only from 5.8 on, and on some file systems, such
    /// as FUSE, that call does nothing.
    #[cfg(target_os = "linux")]
    fn open_file_system(&self, path: &Path) -> io::Result<Option<Box<dyn FileSystem>>> {
        const EXT4_XFS_BTRFS: [u32; 3] = [0xef53, 0x5846_5342, 0x9123_683e];
        let (folder, system) = (fs::File::open(path)?, rustix::system::uname());
        let release = system.release().to_string_lossy();
        let numbers = release.split(['.', '-']).take(2).map(|number| number.parse().unwrap_or(0));
        let is_trusted = numbers.ge([5, 8])
            && EXT4_XFS_BTRFS.contains(&(rustix::fs::fstatfs(&folder)?.f_type as u32));
        Ok(is_trusted.then(|| Box::new(folder) as _))
    }

    #[cfg(not(target_os = "linux"))]
    fn open_file_system(&self, _: &Path) -> io::Result<Option<Box<dyn FileSystem>>> {
        Ok(None)
    }
}

#[cfg(target_os = "linux")]
impl FileSystem for fs::File {
    fn sync(&self) -> io::Result<()> {
        Ok(rustix::fs::syncfs(self)?)
    }
}

impl File for fs::File {
    fn len(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        FileExt::read_at(self, buffer, offset)
    }

    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        FileExt::write_all_at(self, bytes, offset)
    }

    fn set_len(&self, length: u64) -> io::Result<()> {
        fs::File::set_len(self, length)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}
