//! Till's folder: the body in `files/KEY`, and its expiry and metadata in `metadata/KEY.json`.
//!
//! The stamp is an attribute of the JSON file, so both files stay exactly as Till writes them.

use std::fs;
use std::io::{self, Read, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::RwLock;
use serde_json::Value;
use tempfile::NamedTempFile;

use crate::blob::bucket::{Bucket, Names, Stat, Upload};
use crate::blob::folder::{Folder, install, set_stamp, sync_folder_of, unless_absent};
use crate::blob::naming::RESERVED;
use crate::blob::upload::Content;
use crate::{
    Body, Checksum, Durability, Error, ErrorKind, Medium, Payload, PayloadFile, Result, Timestamp,
    Want,
};

/// The last second of the year 9999. Till has no way to say "never".
const NEVER: u64 = 253_402_300_799;
const MAX_RECORD_BYTES: u64 = 1 << 20;
const STRIPES: usize = 64;

/// What Till's JSON file says of an object.
#[derive(Debug, PartialEq, Eq)]
struct TillRecord {
    expires_at: Option<Timestamp>,
    metadata: String,
}

impl TillRecord {
    fn decode(json: &[u8]) -> Option<Self> {
        let base = serde_json::from_slice::<Value>(json).ok()?.get_mut("base")?.take();
        let seconds = base.get("expires")?.as_i64()?.max(0).unsigned_abs();
        Some(Self {
            expires_at: (seconds < NEVER).then(|| Timestamp(0).after(Duration::from_secs(seconds))),
            metadata: base.get("metadata").map_or(Some(""), Value::as_str)?.into(),
        })
    }

    fn encode(&self) -> String {
        let expires = self.expires_at.map_or(NEVER, |time| time.0.div_ceil(1_000_000).min(NEVER));
        let metadata = Value::from(&*self.metadata);
        format!(r#"{{"base":{{"expires":{expires},"metadata":{metadata}}}}}"#)
    }
}

#[derive(Clone)]
pub(crate) struct TillFolder {
    /// The whole folder. It keeps Terrace's own names itself.
    root: Folder,
    records: Folder,
    /// Keeps a reader from pairing one version's body with another's record.
    stripes: Arc<[RwLock<()>]>,
}

impl TillFolder {
    pub fn new(root: PathBuf, read_only: bool) -> Self {
        let root = Folder::new(root, true, read_only);
        Self {
            records: root.inner("metadata"),
            root,
            stripes: (0..STRIPES).map(|_| RwLock::new(())).collect(),
        }
    }

    fn stripe(&self, name: &str) -> &RwLock<()> {
        &self.stripes[Checksum::of(name.as_bytes()) as usize % STRIPES]
    }

    /// Where the body and the record are.
    fn paths(&self, name: &str) -> (PathBuf, PathBuf) {
        (self.root.path(&format!("files/{name}")), self.records.path(&format!("{name}.json")))
    }

    /// The body, with the record's stamp, and the record. Either file alone is an unfinished write.
    fn open(&self, name: &str) -> io::Result<Option<(Stat, PayloadFile, Vec<u8>)>> {
        let (body, record) = self.paths(name);
        let _paired = self.stripe(name).read();
        let Some((stamped, record)) = self.root.open(record)? else { return Ok(None) };
        let Some((stat, body)) = self.root.open(body)? else { return Ok(None) };
        let mut json = Vec::new();
        record.file().take(MAX_RECORD_BYTES).read_to_end(&mut json)?;
        Ok(Some((Stat { stamp: stamped.stamp, ..stat }, body, json)))
    }

    /// The old record goes first, so that a crash cannot leave it beside the new body.
    fn swap(
        &self,
        name: &str,
        body: Option<NamedTempFile>,
        record: NamedTempFile,
        sync: Durability,
    ) -> io::Result<()> {
        let (body_path, record_path) = self.paths(name);
        let _alone = self.stripe(name).write();
        if let Some(body) = body {
            unless_absent(fs::remove_file(&record_path))?;
            install(body, &body_path, sync)?;
        }
        install(record, &record_path, sync)
    }
}

#[async_trait]
impl Bucket for TillFolder {
    fn medium(&self) -> Medium {
        Medium::Disk
    }

    fn id(&self) -> Option<String> {
        self.root.id()
    }

    fn fits(&self, name: &str) -> bool {
        self.records.fits(&format!("{name}.json"))
    }

    async fn get(&self, name: &str, want: Want) -> Result<Option<(Stat, Body)>> {
        if name.starts_with(RESERVED) {
            return self.root.get(name, want).await;
        }
        let folder = self.clone();
        let name = name.to_owned();
        let Some((mut stat, file, json)) = self.root.blocking(move || folder.open(&name)).await?
        else {
            return Ok(None);
        };
        match TillRecord::decode(&json) {
            Some(record) => {
                (stat.expires_at, stat.till_metadata) = (record.expires_at, Some(record.metadata));
            }
            None => stat.damage = Some(Error::new(ErrorKind::Corrupt, "Till's JSON is damaged")),
        }
        let range = want.resolve(stat.size);
        Ok(Some((stat, Payload::File(file.into()).read(range))))
    }

    async fn put(&self, name: &str, upload: Upload<'_>, content: Content) -> Result<bool> {
        if name.starts_with(RESERVED) {
            return self.root.put(name, upload, content).await;
        }
        let body = content.into_body(upload.size);
        let body = if upload.same_body { None } else { Some(self.root.fill(body).await?) };
        let Upload { stamp, sync, deadline, till_metadata, .. } = upload;
        let record =
            TillRecord { expires_at: deadline, metadata: till_metadata.unwrap_or_default() };
        let folder = self.clone();
        let name = name.to_owned();
        self.root
            .blocking(move || {
                let mut file = folder.root.create()?;
                file.write_all(record.encode().as_bytes())?;
                // Without extended attributes, the object is served as if Till had written it.
                let _ = stamp.map(|stamp| set_stamp(&file, &stamp));
                folder.swap(&name, body, file, sync).map(|()| true)
            })
            .await
    }

    async fn delete(&self, name: &str, stat: &Stat, sync: Durability) -> Result<()> {
        if name.starts_with(RESERVED) {
            return self.root.delete(name, stat, sync).await;
        }
        let folder = self.clone();
        let name = name.to_owned();
        self.root
            .blocking(move || {
                let (body, record) = folder.paths(&name);
                let _alone = folder.stripe(&name).write();
                unless_absent(fs::remove_file(&record))?;
                unless_absent(fs::remove_file(body))?;
                unless_absent(sync_folder_of(&record, sync)).map(drop)
            })
            .await
    }

    async fn ensure_absent(&self, name: &str, sync: Durability) -> Result<()> {
        let folder = if name.starts_with(RESERVED) { &self.root } else { &self.records };
        folder.ensure_absent(name, sync).await
    }

    async fn list(&self, prefix: &str, after: &str, limit: usize) -> Result<Names> {
        if prefix.starts_with(RESERVED) {
            return self.root.list(prefix, after, limit).await;
        }
        let mut page = self.records.list(prefix, after, limit).await?;
        page.names.retain_mut(|named| {
            let key = named.name.strip_suffix(".json").map(String::from);
            key.map(|key| named.name = key).is_some()
        });
        Ok(page)
    }
}

/// Reads the input as one of Till's JSON files.
#[cfg(any(test, feature = "testing"))]
pub const TILL_RECORD: crate::testing::fuzz::Target = crate::testing::fuzz::Target {
    name: "till-record",
    run: |input| {
        let Some(record) = TillRecord::decode(input) else { return };
        crate::set_till_metadata(&mut crate::Head::default(), record.metadata.as_bytes());
        assert_eq!(TillRecord::decode(record.encode().as_bytes()), Some(record));
    },
    seeds: || vec![br#"{"base":{"expires":1797547248,"metadata":"a\u003c\n"}}"#.into()],
};

#[cfg(test)]
mod tests {
    use super::*;
    use crate::blob::{BlobOptions, Blobs};
    use crate::testing::{Bench, head, key, read};
    use crate::{Clock, Label, Layout, Provider, Want};

    fn open(bench: &Bench) -> (Blobs, tempfile::TempDir) {
        let dir = tempfile::tempdir().unwrap();
        let options = BlobOptions { layout: Layout::Till, ..BlobOptions::default() };
        (Blobs::folder(dir.path().into(), options, bench.context()), dir)
    }

    crate::provider_contract!(async |bench: &Bench| open(bench));

    #[tokio::test]
    async fn both_files_are_written_as_till_writes_them() {
        let bench = Bench::default();
        let (folder, dir) = open(&bench);
        bench.clock.set(Timestamp(0));
        let mut head = head(1, b"body");
        head.expires_at = Some(Timestamp(1_797_547_247_000_001));
        head.labels.set(Label::META, b"a\"b").unwrap();
        let body = Payload::Bytes("body".into());
        folder.put(&key("k"), &head, &body, Durability::Process).await.unwrap();
        let text = |name| fs::read_to_string(dir.path().join(name)).unwrap();
        assert_eq!(text("files/k"), "body");
        assert_eq!(text("metadata/k.json"), r#"{"base":{"expires":1797547248,"metadata":"a\"b"}}"#);
    }

    #[tokio::test]
    async fn only_whole_live_pairs_are_served_and_only_expired_ones_swept() {
        let bench = Bench::default();
        let (folder, dir) = open(&bench);
        let later = bench.clock.now().0 / 1_000_000 + 60;
        let record = |expires| format!(r#"{{"base":{{"expires":{expires},"metadata":"é"}}}}"#);
        for name in ["files", "metadata"] {
            fs::create_dir(dir.path().join(name)).unwrap();
        }
        fs::write(dir.path().join("files/alone"), "body").unwrap();
        for (name, json) in [("live", record(later)), ("old", record(0)), ("torn", "{".into())] {
            fs::write(dir.path().join("files").join(name), "body").unwrap();
            fs::write(dir.path().join(format!("metadata/{name}.json")), json).unwrap();
        }
        let live = folder.get(&key("live"), Want::Head).await.unwrap().unwrap().head;
        assert_eq!(live.labels.get(Label::META), Some(&b"%C3%A9"[..]));
        assert_eq!(live.expires_at, Some(Timestamp(later * 1_000_000)));
        assert_eq!(
            [read(&folder, &key("old")).await, read(&folder, &key("alone")).await],
            [None, None]
        );
        let torn = folder.get(&key("torn"), Want::Whole).await.unwrap_err();
        assert_eq!(torn.kind(), ErrorKind::Corrupt);
        assert_eq!(folder.list(b"", None, 10).await.unwrap().objects.len(), 1);

        folder.sweep().await.unwrap();
        let kept = |name: &str| dir.path().join("files").join(name).exists();
        assert_eq!(["live", "old", "torn", "alone"].map(kept), [true, false, true, true]);
    }
}
