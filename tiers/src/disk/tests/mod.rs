//! A disk tier in a temporary folder, and the scenarios that run against it.

mod changes;
mod format;
mod model;
mod recovery;
mod space;
mod unread;

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use tempfile::TempDir;

use super::{Disk, DiskOptions};
use crate::testing::Bench;
use crate::*;

const MIB: u64 = 1 << 20;

mod contract {
    use super::*;

    crate::provider_contract!(async |bench: &Bench| {
        let folder = TempDir::new().unwrap();
        let options = DiskOptions::new(folder.path().into(), 64 * MIB);
        (Disk::open(options, bench.context()).unwrap(), folder)
    });
}

struct Rig {
    folder: TempDir,
    options: DiskOptions,
    bench: Bench,
}

impl Rig {
    fn new(capacity: u64) -> Self {
        let folder = TempDir::new().unwrap();
        let options = DiskOptions::new(folder.path().into(), capacity);
        let bench = Bench::default();
        bench.clock.set(Timestamp(0));
        Self { folder, options, bench }
    }

    fn try_open(&self) -> Result<Disk> {
        Disk::open(self.options.clone(), self.bench.context())
    }

    fn open(&self) -> Disk {
        self.try_open().unwrap()
    }

    /// The files whose names end in `suffix`, oldest first.
    fn files(&self, suffix: &str) -> Vec<PathBuf> {
        let paths = fs::read_dir(self.folder.path()).unwrap().map(|entry| entry.unwrap().path());
        let mut paths: Vec<_> = paths.filter(|p| p.to_str().unwrap().ends_with(suffix)).collect();
        paths.sort();
        paths
    }

    fn assert_within_capacity(&self, disk: &Disk) {
        let _still = disk.store.log.lock();
        let sizes = self.files("").into_iter().filter_map(|path| path.metadata().ok());
        let on_disk = sizes.map(|file| file.len()).sum::<u64>();
        let counted = disk.usage().bytes;
        assert!(on_disk <= counted.unwrap() && counted.unwrap() <= self.options.capacity);
    }

    /// Flips a bit `offset` bytes from where `needle` is stored.
    fn flip(&self, needle: &[u8], offset: isize) {
        for path in self.files("") {
            let mut bytes = fs::read(&path).unwrap();
            if let Some(at) = bytes.windows(needle.len()).position(|window| window == needle) {
                bytes[at.strict_add_signed(offset)] ^= 4;
                return fs::write(path, bytes).unwrap();
            }
        }
        panic!("no file holds those bytes");
    }
}

fn key(name: impl ToString) -> Key {
    Key::new(name.to_string()).unwrap()
}

fn filler(seed: u64, length: u64) -> Bytes {
    let words = (0..length.div_ceil(8)).map(|word| (seed << 32 | word).to_le_bytes());
    Bytes::from(words.collect::<Vec<_>>().into_flattened()).slice(..length as usize)
}

fn head(body: &[u8]) -> Head {
    Head::new(Version::UNKNOWN, body.len() as u64, Some(Checksum::of(body)))
}

async fn try_put(disk: &Disk, name: impl ToString, body: impl Into<Bytes>) -> Result<()> {
    let body = body.into();
    disk.put(&key(name), &head(&body), &Payload::Bytes(body), Durability::Process).await
}

async fn put(disk: &Disk, name: impl ToString, body: impl Into<Bytes>) {
    try_put(disk, name, body).await.unwrap();
}

async fn delete(disk: &Disk, name: impl ToString) {
    disk.delete(&key(name), Removal::Copy(Version::UNKNOWN), Durability::Process).await.unwrap();
}

async fn try_get(disk: &Disk, name: impl ToString, want: Want) -> Result<Option<Bytes>> {
    match disk.get(&key(name), want).await? {
        Some(object) => object.body.into_bytes().await.map(Some),
        None => Ok(None),
    }
}

async fn get(disk: &Disk, name: impl ToString) -> Option<Bytes> {
    try_get(disk, name, Want::Whole).await.unwrap()
}

/// The body, taking damage as a miss, as the engine does.
async fn salvage(disk: &Disk, name: impl ToString) -> Option<Bytes> {
    try_get(disk, name, Want::Whole).await.unwrap_or_else(|error| {
        assert_eq!(error.kind(), ErrorKind::Corrupt, "{error}");
        None
    })
}

fn expire_at(time: u64) -> Retime {
    let from = Version::UNKNOWN;
    let expires_at = Some(Timestamp(time));
    Retime { from, to: from, expires_at, keep_until: None }
}
