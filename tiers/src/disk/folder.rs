//! The tier's folder: its lock, the names of its files, and a bounded set of open ones.

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crossbeam::utils::CachePadded;
use foldhash::HashMap;
use parking_lot::{Mutex, RwLock};
use rustix::process::{Resource, getrlimit};

use super::options::DiskOptions;
use super::record::Position;
use crate::{Error, ErrorKind, Result};

const FORMAT: u32 = 1;
const OPEN_SHARDS: usize = 16;

/// One of the tier's files.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum FileName {
    Segment(u32),
    /// The body of the record at this position.
    Body(Position),
    Snapshot,
    /// An empty file that says that no segment was removed since the snapshot.
    Stopped,
    Temporary(u64),
    /// An empty file that ties the seed to the folder with this inode number.
    Owner(u64),
}

/// The format, seed and role in a file's name, or `None` for a file that is not Terrace's.
fn parse_name(name: &str) -> Option<(u32, u64, Option<FileName>)> {
    let hex = |text: &str| {
        let canonical = |number: &u64| format!("{number:016x}") == text;
        u64::from_str_radix(text, 16).ok().filter(canonical)
    };
    let (format, rest) = name.strip_prefix("terrace")?.split_once('-')?;
    let (seed, rest) = rest.split_once('-')?;
    let role = rest.split_once('.').and_then(|(number, extension)| {
        Some(match (hex(number)?, extension) {
            (number, "segment") => FileName::Segment(number.try_into().ok().filter(|&id| id != 0)?),
            (number, "body") => FileName::Body(Position::from_bits(number)),
            (0, "index") => FileName::Snapshot,
            (0, "stopped") => FileName::Stopped,
            (number, "owner") => FileName::Owner(number),
            (number, "tmp") => FileName::Temporary(number),
            _ => return None,
        })
    });
    Some((format.parse().ok()?, hex(seed)?, role))
}

/// Where the locked folder is, seen from its path.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Whereabouts {
    InPlace,
    Removed,
    /// It was moved or unmounted, and another folder has its path.
    Replaced,
    /// It was moved or unmounted, and nothing has its path.
    Away,
}

type OpenFiles = CachePadded<RwLock<HashMap<FileName, Arc<File>>>>;

pub(super) struct DiskFolder {
    path: PathBuf,
    /// Seeds key hashes and header checks. Every file's name holds it, so no damage can lose it.
    seed: AtomicU64,
    /// Whether the seed is the same at the next start. In an empty read-only folder it is not.
    is_seed_stored: bool,
    pub read_only: bool,
    lock: Mutex<Option<Arc<File>>>,
    open: [OpenFiles; OPEN_SHARDS],
    open_per_shard: usize,
    parents_synced: AtomicBool,
}

impl DiskFolder {
    /// Locks the folder and lists the tier's files.
    pub fn open(options: &DiskOptions) -> Result<(Self, Vec<FileName>)> {
        let path = &options.path;
        let failed = |error| describe(path, "open the folder", error);
        let lock = lock(path, options.read_only)?;
        let mut by_seed = BTreeMap::<u64, Vec<FileName>>::new();
        for entry in fs::read_dir(path).map_err(failed)? {
            let entry = entry.map_err(failed)?;
            match entry.file_name().to_str().and_then(parse_name) {
                Some(_) if !is_file(&entry).map_err(failed)? => {}
                Some((FORMAT, seed, name)) => by_seed.entry(seed).or_default().extend(name),
                Some((format, ..)) => {
                    let message = format!(
                        "{path:?} holds disk format {format}, and this release reads format \
                         {FORMAT}; use a newer release or another folder"
                    );
                    return Err(Error::new(ErrorKind::UnknownFormat, message));
                }
                None => {}
            }
        }
        // Strays from another tier's folder have another seed, and are left alone.
        let owner = FileName::Owner(lock.metadata().map_err(failed)?.ino());
        if by_seed.len() > 1 {
            tracing::warn!(?path, "another disk tier's files are here, and are ignored");
        }
        let own =
            by_seed.into_iter().max_by_key(|(_, names)| (names.contains(&owner), names.len()));
        let (seed, names) = own.unwrap_or_else(|| (RandomState::new().hash_one(path), Vec::new()));
        let folder = Self {
            path: path.clone(),
            seed: seed.into(),
            is_seed_stored: !options.read_only || !names.is_empty(),
            read_only: options.read_only,
            lock: Mutex::new(Some(lock.into())),
            open: Default::default(),
            parents_synced: AtomicBool::new(false),
            open_per_shard: (descriptor_limit() / 4).clamp(32, 4096) as usize / OPEN_SHARDS,
        };
        if !options.read_only && !names.contains(&owner) {
            // The folder is new, or a copy. Without this file it is only less proof against strays.
            let _ = folder.create(owner);
            for &former in names.iter().filter(|name| matches!(name, FileName::Owner(_))) {
                let _ = folder.remove(former);
            }
        }
        Ok((folder, names))
    }

    pub fn seed(&self) -> u64 {
        self.seed.load(Relaxed)
    }

    /// What tells this folder from every other but its copies, wherever it is moved.
    pub fn id(&self) -> Option<String> {
        self.is_seed_stored.then(|| format!("disk-{:016x}", self.seed()))
    }

    /// Lets another process have the folder.
    pub fn unlock(&self) {
        // A child that is being spawned shares the descriptor, so closing it may not be enough.
        let _ = self.lock.lock().take().map(|lock| lock.unlock());
    }

    pub fn path(&self, name: FileName) -> PathBuf {
        let (number, extension) = match name {
            FileName::Segment(id) => (id.into(), "segment"),
            FileName::Body(at) => (at.to_bits(), "body"),
            FileName::Snapshot => (0, "index"),
            FileName::Stopped => (0, "stopped"),
            FileName::Owner(inode) => (inode, "owner"),
            FileName::Temporary(number) => (number, "tmp"),
        };
        self.path.join(format!("terrace{FORMAT}-{:016x}-{number:016x}.{extension}", self.seed()))
    }

    /// A name that no other temporary file has.
    pub fn temporary(&self) -> FileName {
        FileName::Temporary(RandomState::new().hash_one(self.seed()))
    }

    fn shard(&self, name: FileName) -> &OpenFiles {
        let spread = match name {
            FileName::Segment(id) => id,
            FileName::Body(at) => at.segment ^ at.offset.wrapping_mul(0x9e37_79b1) >> 16,
            FileName::Snapshot
            | FileName::Stopped
            | FileName::Temporary(_)
            | FileName::Owner(_) => 0,
        };
        &self.open[spread as usize % OPEN_SHARDS]
    }

    /// The file, if it is open already. It does no I/O.
    pub fn opened(&self, name: FileName) -> Option<Arc<File>> {
        self.shard(name).read().get(&name).cloned()
    }

    /// The file, kept open for next time, or `None` if it is missing.
    pub fn file(&self, name: FileName) -> io::Result<Option<Arc<File>>> {
        if let Some(file) = self.opened(name) {
            return Ok(Some(file));
        }
        let path = self.path(name);
        let writable = !self.read_only && matches!(name, FileName::Segment(_));
        let open = || File::options().read(true).write(writable).open(&path);
        let Some(file) = self.unless_missing(self.with_descriptor(open))? else { return Ok(None) };
        let file = self.keep_open(name, file);
        // If it was removed meanwhile, a kept descriptor would hold on to its space.
        if !path.exists() {
            self.forget(name);
        }
        Ok(Some(file))
    }

    pub fn create(&self, name: FileName) -> io::Result<File> {
        self.check_in_place()?;
        self.with_descriptor(|| File::create_new(self.path(name)))
    }

    /// Fails unless the path leads to the tier's own folder. No file may be made in another.
    pub fn check_in_place(&self) -> io::Result<()> {
        match self.whereabouts()? {
            Whereabouts::InPlace => Ok(()),
            _ => Err(rustix::io::Errno::NOENT.into()),
        }
    }

    pub fn keep_open(&self, name: FileName, file: File) -> Arc<File> {
        // Reading ahead of one record is wasted, and a worker's non-blocking read would set it up.
        #[cfg(target_os = "linux")]
        if matches!(name, FileName::Segment(_)) {
            let _ = rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random);
        }
        let file = Arc::new(file);
        let mut open = self.shard(name).write();
        let surplus = (open.len() >= self.open_per_shard)
            .then(|| open.keys().nth(RandomState::new().hash_one(name) as usize % open.len()))
            .flatten()
            .copied();
        let closing = (surplus.map(|name| open.remove(&name)), open.insert(name, file.clone()));
        drop(open);
        drop(closing);
        file
    }

    /// Runs `open`, and once more with no files kept open if descriptors ran out.
    pub fn with_descriptor(&self, open: impl Fn() -> io::Result<File>) -> io::Result<File> {
        use rustix::io::Errno;
        open().or_else(|error| {
            if !matches!(Errno::from_io_error(&error), Some(Errno::MFILE | Errno::NFILE)) {
                return Err(error);
            }
            self.forget_all();
            open()
        })
    }

    fn forget_all(&self) {
        for shard in &self.open {
            let closing = std::mem::take(&mut *shard.write());
            drop(closing);
        }
    }

    fn forget(&self, name: FileName) {
        let closing = self.shard(name).write().remove(&name);
        drop(closing);
    }

    /// The file's length, or `None` if it is missing.
    pub fn length(&self, name: FileName) -> io::Result<Option<u64>> {
        Ok(self.unless_missing(fs::metadata(self.path(name)))?.map(|metadata| metadata.len()))
    }

    /// Removes the file if it is there, unless the folder is read-only.
    pub fn remove(&self, name: FileName) -> io::Result<()> {
        if !self.read_only {
            self.unless_missing(fs::remove_file(self.path(name)))?;
        }
        self.forget(name);
        Ok(())
    }

    /// Makes the folder's list of files survive a power cut.
    pub fn sync(&self) -> io::Result<()> {
        // The folders above may be new too. One that cannot be opened was not made here.
        if !self.parents_synced.swap(true, Relaxed) {
            let path = self.path.canonicalize().unwrap_or_default();
            for parent in path.ancestors().skip(1).flat_map(File::open) {
                let _ = parent.sync_all();
            }
        }
        self.handle().map_or(Ok(()), |folder| folder.sync_all())
    }

    /// The bytes that the filesystem can still take, if it says.
    pub fn available_bytes(&self) -> Option<u64> {
        let figures = rustix::fs::fstatvfs(&*self.handle()?).ok()?;
        (figures.f_blocks > 0).then(|| figures.f_bavail.saturating_mul(figures.f_frsize))
    }

    /// Whether `file` is on the same filesystem.
    pub fn can_link(&self, file: &File) -> bool {
        let device = |file: &File| Some(file.metadata().ok()?.dev());
        self.handle()
            .and_then(|folder| device(&folder))
            .is_some_and(|own| device(file) == Some(own))
    }

    /// Whether the path still leads to the folder that was locked.
    pub fn whereabouts(&self) -> io::Result<Whereabouts> {
        let Some(folder) = self.handle() else { return Ok(Whereabouts::InPlace) };
        let identity = |folder: &fs::Metadata| (folder.dev(), folder.ino());
        let held = folder.metadata()?;
        Ok(match fs::metadata(&self.path) {
            Ok(found) if identity(&found) == identity(&held) => Whereabouts::InPlace,
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ if held.nlink() == 0 => Whereabouts::Removed,
            Ok(_) => Whereabouts::Replaced,
            Err(_) => Whereabouts::Away,
        })
    }

    /// Makes the folder again, empty. It gets a new seed, so that if the old one comes back, it
    /// is not taken for this one.
    pub fn remake(&self) -> Result<()> {
        let lock = lock(&self.path, false)?;
        let failed = |error| self.error("open the folder", error);
        for entry in fs::read_dir(&self.path).map_err(failed)? {
            if entry.map_err(failed)?.file_name().to_str().and_then(parse_name).is_some() {
                let cause = "was replaced by a folder that holds a disk tier; restart to use that";
                return Err(Error::new(ErrorKind::Unavailable, format!("{:?} {cause}", self.path)));
            }
        }
        *self.lock.lock() = Some(lock.into());
        self.seed.store(RandomState::new().hash_one(&self.path), Relaxed);
        self.parents_synced.store(false, Relaxed);
        self.forget_all();
        self.restore_owner();
        Ok(())
    }

    /// Makes the `owner` file if it is missing, so that even an empty folder keeps its seed.
    pub fn restore_owner(&self) {
        if let Some(Ok(folder)) = self.handle().map(|folder| folder.metadata())
            && matches!(self.length(FileName::Owner(folder.ino())), Ok(None))
        {
            let _ = self.create(FileName::Owner(folder.ino()));
        }
    }

    fn handle(&self) -> Option<Arc<File>> {
        self.lock.lock().clone()
    }

    /// `None` for a file that is gone. One whose folder is elsewhere is not gone, and may come back.
    fn unless_missing<T>(&self, result: io::Result<T>) -> io::Result<Option<T>> {
        match result {
            Err(error) if error.kind() == io::ErrorKind::NotFound => match self.whereabouts()? {
                Whereabouts::InPlace | Whereabouts::Removed => Ok(None),
                Whereabouts::Replaced | Whereabouts::Away => Err(error),
            },
            result => result.map(Some),
        }
    }

    pub fn error(&self, action: &str, error: io::Error) -> Error {
        describe(&self.path, action, error)
    }
}

fn describe(path: &Path, action: &str, error: io::Error) -> Error {
    let cause = Error::from(error);
    Error::new(cause.kind(), format_args!("disk tier {path:?} cannot {action}: {cause}"))
}

/// Locks the folder, which is made first if it is for writing.
fn lock(path: &Path, read_only: bool) -> Result<File> {
    let failed = |error| describe(path, "open the folder", error);
    if !read_only {
        fs::create_dir_all(path).map_err(failed)?;
    }
    let lock = File::open(path).map_err(failed)?;
    match if read_only { lock.try_lock_shared() } else { lock.try_lock() } {
        Ok(()) => Ok(lock),
        Err(TryLockError::Error(error)) => Err(failed(error)),
        Err(TryLockError::WouldBlock) => {
            let cause = "is in use by another process or provider; give each its own folder";
            Err(Error::new(ErrorKind::Unavailable, format!("{path:?} {cause}")))
        }
    }
}

/// Whether `entry` is a file, or a link to one. A segment that was passed over for an error would
/// miss this run's deletes.
fn is_file(entry: &fs::DirEntry) -> io::Result<bool> {
    if !entry.file_type()?.is_symlink() {
        return Ok(entry.file_type()?.is_file());
    }
    match fs::metadata(entry.path()) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
        target => Ok(target?.is_file()),
    }
}

/// How many files the process may have open.
pub(super) fn descriptor_limit() -> u64 {
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}
