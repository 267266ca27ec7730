//! A folder with one plain file for each object. The stamp is an extended attribute, so a rename
//! replaces both at once.

use std::collections::BTreeSet;
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind::*, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use futures::TryStreamExt;
use parking_lot::Mutex;
use rustix::fs::{XattrFlags, fgetxattr, fsetxattr};
use rustix::io::Errno;
use tempfile::NamedTempFile;

use super::bucket::{Bucket, Names, Stat, Upload};
use super::naming::RESERVED;
use super::store_id;
use super::upload::Content;
use crate::threads::Threads;
use crate::{Body, Durability, Error, ErrorKind, Medium, Payload, PayloadFile, Result, Want};

const ATTRIBUTE: &str = "user.terrace";
const MAX_FILE_NAME_BYTES: usize = 255;
const MAX_PATH_BYTES: usize = 1024;

#[derive(Clone)]
pub(crate) struct Folder {
    root: Arc<Path>,
    /// Whether a slash makes a subfolder. If not it is `%2F`, so that `a` can stand beside `a/b`.
    nested: bool,
    threads: Threads,
    id: Arc<Mutex<Option<String>>>,
}

pub(crate) fn unless_absent<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if matches!(error.kind(), NotFound | NotADirectory) => Ok(None),
        result => result.map(Some),
    }
}

fn is_of_one_file(error: &io::Error) -> bool {
    error.kind() == PermissionDenied || Errno::from_io_error(error) == Some(Errno::LOOP)
}

fn modified(metadata: &Metadata) -> String {
    format!("{}.{}", metadata.mtime(), metadata.mtime_nsec())
}

pub(crate) fn sync_folder_of(path: &Path, sync: Durability) -> io::Result<()> {
    path.parent()
        .filter(|_| sync == Durability::Power)
        .map_or(Ok(()), |folder| File::open(folder)?.sync_all())
}

pub(crate) fn set_stamp(file: &NamedTempFile, stamp: &str) -> io::Result<()> {
    let value = format!("{} {stamp}", modified(&file.as_file().metadata()?));
    let refused =
        |cause| io::Error::other(format!("the folder needs extended attributes: {cause}"));
    fsetxattr(file, ATTRIBUTE, value.as_bytes(), XattrFlags::empty()).map_err(refused)
}

/// Moves a finished file into place.
pub(crate) fn install(file: NamedTempFile, path: &Path, sync: Durability) -> io::Result<()> {
    if sync == Durability::Power {
        file.as_file().sync_all()?;
    }
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    file.persist(path)?;
    sync_folder_of(path, sync)
}

impl Folder {
    pub fn new(root: PathBuf, nested: bool, read_only: bool) -> Self {
        // A folder that cannot be used now is reported by the calls that need it.
        let id = Arc::new(Mutex::new(store_id::of_folder(&root, read_only).ok().flatten()));
        Self { root: root.into(), nested, threads: Threads::default(), id }
    }

    /// A folder within this one, which shares its threads.
    pub fn inner(&self, name: &str) -> Self {
        Self { root: self.root.join(name).into(), ..self.clone() }
    }

    pub async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        self.threads.run(|| Ok(work())).await?.map_err(|error| match error.kind() {
            NotADirectory | IsADirectory | AlreadyExists => {
                Error::new(ErrorKind::TooLarge, "the key's path is in use, as a file or a folder")
            }
            _ if is_of_one_file(&error) => Error::from(error).of_one_key(),
            _ => error.into(),
        })
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root.join(if self.nested || name.starts_with(RESERVED) {
            name.into()
        } else {
            name.replace('/', "%2F")
        })
    }

    pub fn open(&self, path: PathBuf) -> io::Result<Option<(Stat, PayloadFile)>> {
        // Opening a pipe would wait for ever.
        if !unless_absent(fs::metadata(&path))?.is_some_and(|found| found.is_file()) {
            return Ok(None);
        }
        let Some(file) = unless_absent(File::open(&path))? else { return Ok(None) };
        let metadata = file.metadata()?;
        let mut value = [0; 512];
        let length = match fgetxattr(&file, ATTRIBUTE, &mut value[..]) {
            // There is no attribute, no support for any, or one too long to be ours.
            Err(Errno::NODATA | Errno::NOTSUP | Errno::RANGE) => 0,
            #[cfg(target_os = "macos")]
            Err(Errno::NOATTR) => 0,
            length => length?,
        };
        let value = String::from_utf8_lossy(&value[..length]);
        // Another program that edits a file in place leaves our attribute on it.
        let stamp =
            value.split_once(' ').filter(|(time, _)| !self.nested || *time == modified(&metadata));
        let tag = Some(format!("{} {} {}", metadata.ino(), metadata.len(), modified(&metadata)));
        let stat = Stat {
            size: metadata.len(),
            stamp: stamp.map(|(_, stamp)| stamp.into()),
            tag,
            etag: Some(format!("\"{}-{}\"", modified(&metadata), metadata.len())),
            last_modified: chrono::DateTime::from_timestamp(metadata.mtime(), 0)
                .map(|time| time.format("%a, %d %b %Y %H:%M:%S GMT").to_string()),
            ..Stat::default()
        };
        Ok(Some((stat, PayloadFile::new(file, path, ()))))
    }

    pub fn create(&self) -> io::Result<NamedTempFile> {
        let folder = self.root.join(RESERVED).join("new");
        let create = || {
            if !folder.is_dir() {
                fs::create_dir_all(&folder)?;
                // If the whole folder had gone, this is a new store.
                *self.id.lock() = store_id::of_folder(&self.root, false)?;
            }
            let readable = std::os::unix::fs::PermissionsExt::from_mode(0o666);
            tempfile::Builder::new().permissions(readable).tempfile_in(&folder)
        };
        // What goes wrong here is the folder's fault, and not the key's.
        create().map_err(|cause| match cause.kind() {
            NotADirectory | AlreadyExists | PermissionDenied => io::Error::other(cause),
            _ => cause,
        })
    }

    /// A new file that holds `body`, and has no name of its own yet.
    pub async fn fill(&self, body: Body) -> Result<NamedTempFile> {
        let folder = self.clone();
        let mut chunks = body.into_stream();
        let mut file = self.blocking(move || folder.create()).await?;
        while let Some(chunk) = chunks.try_next().await? {
            file = self.blocking(move || file.write_all(&chunk).map(|()| file)).await?;
        }
        Ok(file)
    }

    /// Adds the names under `folder` to `names`, which keeps only the first `limit`.
    fn walk(
        &self,
        folder: &str,
        wanted: &(String, String, usize),
        names: &mut BTreeSet<String>,
    ) -> io::Result<()> {
        let (prefix, after, limit) = wanted;
        for entry in unless_absent(fs::read_dir(self.root.join(folder)))?.into_iter().flatten() {
            let entry = entry?;
            let Some(name) = entry.file_name().to_str().map(|name| format!("{folder}{name}"))
            else {
                continue;
            };
            let name = if self.nested { name } else { name.replace("%2F", "/") };
            if entry.file_type()?.is_dir() {
                let inner = format!("{name}/");
                let may_hold = self.nested && inner.starts_with(prefix) && name != RESERVED;
                let is_past = inner < *after && !after.starts_with(&inner);
                let is_beyond = names.len() >= *limit && names.last().is_some_and(|l| *l < inner);
                if (may_hold || prefix.starts_with(&inner)) && !is_past && !is_beyond {
                    match self.walk(&inner, wanted, names) {
                        // Another user's folder, such as `lost+found`, does not end the listing.
                        Err(error)
                            if error.kind() == PermissionDenied && !prefix.starts_with(&inner) => {}
                        walked => walked?,
                    }
                }
            } else if name.starts_with(prefix)
                && name > *after
                && names.insert(name)
                && names.len() > *limit
            {
                names.pop_last();
            }
        }
        Ok(())
    }
}

#[async_trait]
impl Bucket for Folder {
    fn medium(&self) -> Medium {
        Medium::Disk
    }

    fn id(&self) -> Option<String> {
        self.id.lock().clone()
    }

    fn fits(&self, name: &str) -> bool {
        match self.nested {
            true => {
                name.len() <= MAX_PATH_BYTES
                    && name.split('/').all(|part| part.len() <= MAX_FILE_NAME_BYTES)
            }
            false => name.replace('/', "%2F").len() <= MAX_FILE_NAME_BYTES,
        }
    }

    async fn get(&self, name: &str, want: Want) -> Result<Option<(Stat, Body)>> {
        let folder = self.clone();
        let path = self.path(name);
        let Some((stat, file)) = self.blocking(move || folder.open(path)).await? else {
            return Ok(None);
        };
        let range = want.resolve(stat.size);
        Ok(Some((stat, Payload::File(file.into()).read(range))))
    }

    async fn put(&self, name: &str, upload: Upload<'_>, content: Content) -> Result<bool> {
        let path = self.path(name);
        let file = self.fill(content.into_body(upload.size)).await?;
        let Upload { stamp, sync, .. } = upload;
        self.blocking(move || {
            stamp.map_or(Ok(()), |stamp| set_stamp(&file, &stamp))?;
            install(file, &path, sync).map(|()| true)
        })
        .await
    }

    async fn delete(&self, name: &str, _: &Stat, sync: Durability) -> Result<()> {
        let path = self.path(name);
        self.blocking(move || {
            unless_absent(fs::remove_file(&path))?.map_or(Ok(()), |()| sync_folder_of(&path, sync))
        })
        .await
    }

    async fn ensure_absent(&self, name: &str, sync: Durability) -> Result<()> {
        if sync == Durability::Process {
            return Ok(());
        }
        let path = self.path(name);
        self.blocking(move || unless_absent(sync_folder_of(&path, sync)).map(drop)).await
    }

    async fn list(&self, prefix: &str, after: &str, limit: usize) -> Result<Names> {
        let folder = self.clone();
        let wanted = (prefix.into(), after.into(), limit);
        let mut names = BTreeSet::new();
        let names =
            self.blocking(move || folder.walk("", &wanted, &mut names).map(|()| names)).await?;
        Ok(Names::up_to(limit, names))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::blob::{BlobOptions, Blobs};
    use crate::testing::{Bench, body, head, key, put, read};
    use crate::{Clock, Layout, Provider};

    fn open(bench: &Bench, layout: Layout) -> (Blobs, tempfile::TempDir) {
        let dir = tempfile::tempdir().unwrap();
        (
            Blobs::folder(
                dir.path().join("in"),
                BlobOptions { layout, ..BlobOptions::default() },
                bench.context(),
            ),
            dir,
        )
    }

    crate::provider_contract!(async |bench: &Bench| open(bench, Layout::Terrace));

    mod shardcache {
        use super::*;

        crate::provider_contract!(async |bench: &Bench| open(bench, Layout::Shardcache));
    }

    #[tokio::test]
    async fn raw_serves_what_others_put_there_and_nothing_outside() {
        let (folder, dir) = open(&Bench::default(), Layout::Raw);
        put(&folder, &key("a/our file"), 1, &body(1, 4)).await;
        fs::write(dir.path().join("in/a/theirs"), "one").unwrap();
        fs::write(dir.path().join("outside"), "two").unwrap();
        assert_eq!(read(&folder, &key("a/theirs")).await.unwrap(), "one");
        assert_eq!(read(&folder, &key("../outside")).await, None);
        assert_eq!(read(&folder, &key(dir.path().join("outside").to_str().unwrap())).await, None);
        assert_eq!(fs::read(dir.path().join("in/a/our file")).unwrap(), body(1, 4));
        let listed = folder.list(b"a/", None, 10).await.unwrap().objects;
        assert_eq!(
            listed.into_iter().map(|listed| listed.key).collect::<Vec<_>>(),
            [key("a/our file"), key("a/theirs")]
        );
    }

    #[tokio::test]
    async fn a_folder_keeps_its_id_when_moved_and_gets_another_when_made_again() {
        let bench = Bench::default();
        let (folder, dir) = open(&bench, Layout::Terrace);
        let first = folder.store_id().unwrap();
        let stored = fs::read_to_string(dir.path().join("in/.terrace/id")).unwrap();
        assert_eq!(stored, format!("1 {}\n", first.strip_prefix("file:").unwrap()));
        fs::rename(dir.path().join("in"), dir.path().join("moved")).unwrap();
        let moved =
            Blobs::folder(dir.path().join("moved"), BlobOptions::default(), bench.context());
        assert_eq!(moved.store_id().unwrap(), first);
        put(&folder, &key("k"), 1, &body(1, 4)).await;
        assert_ne!(folder.store_id().unwrap(), first);
    }

    #[tokio::test]
    async fn a_sweep_removes_only_our_own_expired_files() {
        let bench = Bench::default();
        let (folder, dir) = open(&bench, Layout::Terrace);
        let mut brief = head(1, b"v");
        brief.expires_at = Some(bench.clock.now().after(Duration::from_secs(1)));
        for name in [key("brief"), key([0xff; 4096])] {
            folder
                .put(&name, &brief, &Payload::Bytes("v".into()), Durability::Process)
                .await
                .unwrap();
        }
        put(&folder, &key("lasting"), 1, &body(1, 4)).await;
        fs::write(dir.path().join("in/theirs"), "one").unwrap();
        bench.clock.advance(Duration::from_secs(1));
        folder.sweep().await.unwrap();
        let count =
            |folder: &str| fs::read_dir(dir.path().join("in").join(folder)).unwrap().count();
        assert_eq!([count(""), count(".terrace/keys"), count(".terrace/heads")], [3, 0, 0]);
        assert!(!dir.path().join("in/brief").exists());
    }
}
