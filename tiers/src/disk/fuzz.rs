//! A fuzz target for start-up, reads and listing.

use std::fs;

use bytes::{BufMut, Bytes};
use futures::executor::block_on;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::directory::SHARDS;
use super::record::{Address, Position, Record, RecordKind};
use super::{Disk, DiskOptions};
use crate::testing::fuzz::{Target, encoded, full_head};
use crate::testing::{Bench, key};
use crate::{ByteRange, Checksum, Head, Provider, Want};

const SEED: u64 = 1;
const SEPARATOR: u8 = 0xf7;
const BODY: &[u8] = b"the body";

/// Opens a folder that is made from the input. Checksums would stop nearly every input at once,
/// so the input is a list of parts, most of which are given sound ones.
pub const DISK_FOLDER: Target = Target { name: "disk-folder", run, seeds };

fn seeds() -> Vec<Vec<u8>> {
    let head = encoded(&full_head(BODY));
    let small = [b"\x00a", &head[..], BODY].concat();
    let large = [b"\x01b", &head[..], &Checksum::of(BODY).to_le_bytes()].concat();
    let start = Position { segment: 1, offset: 0 };
    let address =
        Address::new(start, &Record::forged(RecordKind::Inline, 0, small[1..].to_vec()).header);
    let words = |kind: u8, words: &[u64]| {
        [kind].into_iter().chain(words.iter().flat_map(|word| word.to_le_bytes())).collect()
    };
    let summary: Vec<u8> = words(4, &[start.to_bits() + 128, 1, 128, 128, 5, 6]);
    let entry = words(5, &[xxh3_64_with_seed(b"a", SEED), address.0]);
    // A size that once overflowed the count of space.
    let vast = [b"\x01c", &encoded(&Head { size: u64::MAX, ..full_head(BODY) })[..]].concat();
    let log = [small.clone(), large, b"\x03junk".to_vec(), b"\x02a".to_vec(), small];
    vec![
        [vast.clone(), vast].join(&SEPARATOR),
        log.join(&SEPARATOR),
        [&log[..], &[summary, entry]].concat().join(&SEPARATOR),
    ]
}

fn run(input: &[u8]) {
    let folder = tempfile::tempdir().unwrap();
    let write = |number: u64, kind: &str, bytes: &[u8]| {
        let name = format!("terrace1-{SEED:016x}-{number:016x}.{kind}");
        fs::write(folder.path().join(name), bytes).unwrap();
    };
    let mut segment = Vec::new();
    let mut frames = vec![Vec::new(); SHARDS + 1];
    for (kind, rest) in input.split(|&byte| byte == SEPARATOR).filter_map(<[u8]>::split_first) {
        let at = Position { segment: 1, offset: segment.len() as u32 };
        let hash = xxh3_64_with_seed(rest.get(..1).unwrap_or_default(), SEED);
        let mut append =
            |kind| Record::forged(kind, hash, rest.to_vec()).write(SEED, at, &mut segment);
        match kind % 6 {
            0 => append(RecordKind::Inline),
            1 => {
                append(RecordKind::Large);
                write(at.to_bits(), "body", BODY);
            }
            2 => append(RecordKind::Tombstone),
            3 => {
                segment.put_slice(rest);
                segment.resize(segment.len().next_multiple_of(16), 0);
            }
            4 => frames[0].put_slice(rest),
            _ => frames[1 + usize::from(*rest.get(7).unwrap_or(&0))].put_slice(rest),
        }
    }
    write(1, "segment", &segment);
    if !frames[0].is_empty() {
        let mut snapshot = Vec::new();
        let mut chain = SEED;
        for frame in &frames {
            chain = xxh3_64_with_seed(frame, chain);
            snapshot.put_u64_le(frame.len() as u64);
            snapshot.put_u64_le(chain);
            snapshot.put_slice(frame);
        }
        write(0, "index", &snapshot);
    }
    let options =
        DiskOptions { read_only: true, ..DiskOptions::new(folder.path().into(), 1 << 20) };
    block_on(read_all(Disk::open(options, Bench::default().context()).unwrap()));
}

async fn read_all(disk: Disk) {
    let listed = disk.list(b"", None, 100).await.unwrap().objects;
    for key in listed.into_iter().map(|object| object.key).chain([key("a")]) {
        for want in [Want::Whole, Want::Range(ByteRange::Suffix(3))] {
            let Ok(Some(object)) = disk.get(&key, want).await else { continue };
            let body: Option<Bytes> = object.body.into_bytes().await.ok();
            assert!(body.is_none_or(|body| body.len() == want.resolve(object.head.size).count()));
        }
    }
}
