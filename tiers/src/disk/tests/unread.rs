//! When a large body may be sent, or read in part, without a check.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::{Duration, SystemTime};

use super::*;
use crate::disk::verified::TRUSTED_FOR;
use crate::testing::head;

const SIZE: u64 = MIB + 5;
const PART: Want = Want::Range(ByteRange::Span { start: 300_000, end: 304_096 });

struct Stored {
    rig: Rig,
    disk: Disk,
    key: Key,
    body: Bytes,
    file: File,
}

impl Stored {
    /// A body whose file was last written `age` ago, and that has been read once.
    async fn new(age: i64) -> Self {
        let rig = Rig::new(64 * MIB);
        let disk = rig.open();
        let key = Key::new("large").unwrap();
        let body = Bytes::from_iter((0..SIZE).map(|at| (at % 251) as u8));
        let payload = Payload::Bytes(body.clone());
        disk.put(&key, &head(1, &body), &payload, Durability::Power).await.unwrap();
        let file = File::options().write(true).open(&rig.files(".body")[0]).unwrap();
        let now = SystemTime::now();
        let span = Duration::from_secs(age.unsigned_abs());
        file.set_modified(if age > 0 { now - span } else { now + span }).unwrap();
        let stored = Self { rig, disk, key, body, file };
        assert_eq!(stored.read(Want::Whole).await.unwrap(), stored.body);
        stored
    }

    async fn read(&self, want: Want) -> Result<Bytes> {
        self.disk.get(&self.key, want).await?.expect("a hit").body.into_bytes().await
    }

    fn offer(&self) -> Arc<dyn FileBody> {
        self.disk.file_now(&self.key, 0..SIZE).expect("its file is old enough").1
    }
}

fn sendable(body: &Arc<dyn FileBody>) -> Option<usize> {
    body.send(0..SIZE, &|_, length| Ok(length)).map(|sent| sent.unwrap())
}

#[tokio::test]
async fn a_checked_body_is_trusted_for_a_few_seconds() {
    let stored = Stored::new(60).await;
    let body = stored.offer();
    assert_eq!(sendable(&body), Some(SIZE as usize));
    let part = stored.disk.get_now(&stored.key, PART).unwrap().unwrap().unwrap().body;
    assert!(matches!(part, Body::Bytes(bytes) if bytes == stored.body[300_000..304_096]));

    stored.rig.bench.clock.set(Timestamp(0).after(TRUSTED_FOR));
    assert_eq!(sendable(&body), None);
    assert_eq!(sendable(&stored.offer()), None);
    assert_eq!(Arc::clone(&body).read(0..SIZE).await.unwrap(), stored.body[..256 << 10]);
    assert_eq!(sendable(&body), Some(256 << 10));
    assert!(!body.check(0..SIZE) && body.check(256 << 10..SIZE));
    assert_eq!(sendable(&body), Some(SIZE as usize));
}

#[tokio::test]
async fn a_file_that_may_still_be_changing_is_not_trusted() {
    let stored = Stored::new(-60).await;
    assert!(stored.disk.file_now(&stored.key, 0..SIZE).is_none());
}

#[tokio::test]
async fn a_change_to_the_file_ends_the_trust_and_is_found_as_damage() {
    let changes: [fn(&File); 2] = [
        |file| file.write_all_at(b"\xff", 300_100).unwrap(),
        |file| file.set_len(300_100).unwrap(),
    ];
    for change in changes {
        let stored = Stored::new(60).await;
        let body = stored.offer();
        change(&stored.file);
        // Even with its time put back, as a restore from a backup would.
        stored.file.set_modified(SystemTime::now() - Duration::from_secs(30)).unwrap();
        assert_eq!(sendable(&body), None);
        assert!(body.check(0..SIZE) && !body.check(300_000..SIZE));
        assert_eq!(sendable(&body), Some(256 << 10), "only the block before the damage");
        assert_eq!(stored.read(PART).await.unwrap_err().kind(), ErrorKind::Corrupt);
        assert!(stored.disk.get(&stored.key, PART).await.unwrap().is_none());
    }
}

#[tokio::test]
async fn only_pages_in_memory_are_sent_unread() {
    let stored = Stored::new(60).await;
    let body = stored.offer();
    rustix::fs::fadvise(&stored.file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    // On tmpfs the pages have nowhere else to be.
    let is_tmpfs = rustix::fs::fstatfs(&stored.file).unwrap().f_type == 0x0102_1994;
    assert_eq!(sendable(&body), is_tmpfs.then_some(SIZE as usize));
    assert_eq!(body.read(5..9).await.unwrap(), stored.body[5..9]);
}
