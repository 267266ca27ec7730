//! What `Blobs` asks of a store, seen through a folder that records the calls.

use parking_lot::Mutex;

use super::bucket::{Names, Stat, Upload};
use super::folder::Folder;
use super::*;
use crate::testing::{Bench, body, key, put, version};
use crate::{Body, Medium};

type Calls = Arc<Mutex<Vec<String>>>;

struct Recording(Folder, Medium, Calls);

#[async_trait]
impl Bucket for Recording {
    fn medium(&self) -> Medium {
        self.1
    }

    fn id(&self) -> Option<String> {
        None
    }

    fn fits(&self, name: &str) -> bool {
        self.0.fits(name)
    }

    async fn get(&self, name: &str, want: Want) -> Result<Option<(Stat, Body)>> {
        self.0.get(name, want).await
    }

    async fn put(&self, name: &str, upload: Upload<'_>, content: Content) -> Result<bool> {
        self.0.put(name, upload, content).await
    }

    async fn delete(&self, name: &str, stat: &Stat, sync: Durability) -> Result<()> {
        self.2.lock().push(format!("delete {name} {sync:?}"));
        self.0.delete(name, stat, sync).await
    }

    async fn ensure_absent(&self, name: &str, sync: Durability) -> Result<()> {
        self.2.lock().push(format!("ensure_absent {name} {sync:?}"));
        self.0.ensure_absent(name, sync).await
    }

    async fn list(&self, prefix: &str, from: &str, limit: usize) -> Result<Names> {
        self.2.lock().push(format!("list {limit}"));
        self.0.list(prefix, from, limit).await
    }
}

fn open(medium: Medium) -> (Blobs, Calls, tempfile::TempDir) {
    let dir = tempfile::tempdir().unwrap();
    let calls = Calls::default();
    let bucket = Recording(Folder::new(dir.path().into(), false, false), medium, calls.clone());
    (Blobs::new(bucket, BlobOptions::default(), Bench::default().context()), calls, dir)
}

#[tokio::test]
async fn a_synced_delete_of_an_absent_file_syncs_the_earlier_removal() {
    let (store, calls, _dir) = open(Medium::Disk);
    put(&store, &key("k"), 1, &body(1, 4)).await;
    for sync in [Durability::Process, Durability::Power] {
        store.delete(&key("k"), Removal::Below(version(2)), sync).await.unwrap();
    }
    assert_eq!(*calls.lock(), ["delete k Process", "ensure_absent k Power"]);
}

#[tokio::test]
async fn a_sweep_asks_a_folder_for_few_large_pages_and_a_remote_store_for_what_it_allows() {
    for (medium, page) in [(Medium::Disk, "list 50000"), (Medium::Remote, "list 1000")] {
        let (store, calls, _dir) = open(medium);
        store.sweep().await.unwrap();
        assert_eq!(*calls.lock(), [page, page]);
    }
}
