//! The stored forms of the state: `data_dir/cluster.json`, and the value in etcd.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::Nodes;
use super::state::State;

const FILE: &str = "cluster.json";
const FORMAT: u32 = 1;

/// What a node remembers across restarts.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(in crate::cluster) struct Record {
    pub state: State,
    /// The config's list when this was written, to tell whether it has been edited since.
    pub configured: Nodes,
    /// The latest forfeit whose keys this node has dropped.
    pub swept: u64,
    /// Whether any state has named this node.
    pub joined: bool,
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    content: T,
}

pub(in crate::cluster) fn encode(content: &impl Serialize) -> Vec<u8> {
    // Maps with text keys, and nothing else that JSON can refuse.
    serde_json::to_vec(&Versioned { format: FORMAT, content }).unwrap_or_default()
}

pub(in crate::cluster) fn decode<T: DeserializeOwned>(stored: &[u8]) -> Result<T, String> {
    let damaged = |cause| format!("it is damaged ({cause})");
    match serde_json::from_slice::<Versioned<()>>(stored).map_err(damaged)?.format {
        FORMAT => serde_json::from_slice(stored).map_err(damaged),
        other => Err(format!("it has format {other}, which this release does not know")),
    }
}

impl Record {
    /// It blocks on I/O.
    pub fn load(data_dir: &Path) -> Result<Option<Self>, String> {
        let path = data_dir.join(FILE);
        let record = match fs::read(&path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(None),
            read => read.map_err(|cause| cause.to_string()).and_then(|stored| decode(&stored)),
        };
        record.map(Some).map_err(|cause| format!("cannot use {}: {cause}", path.display()))
    }

    /// Replaces the file atomically and durably. It blocks on I/O.
    pub fn save(&self, data_dir: &Path) -> io::Result<()> {
        let draft = data_dir.join(FILE).with_extension("json.new");
        let mut file = File::create(&draft)?;
        file.write_all(&encode(self))?;
        file.sync_all()?;
        fs::rename(draft, data_dir.join(FILE))?;
        File::open(data_dir)?.sync_all()
    }

    /// Takes up the config's static list if it was edited to something that no migration led to.
    pub fn reconcile(&mut self, configured: &Nodes) {
        let edited = *configured != self.configured && *configured != self.state.ring.nodes;
        if self.state.epoch == 0 || edited && self.state.migration.is_none() {
            self.state = State::of(configured.clone(), self.state.epoch);
        }
        self.configured = configured.clone();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FORMAT_1: &str = r#"{"format":1,"state":{"epoch":4,"ring":{"nodes":{"a":"h:1"},"down":[]},"migration":{"kind":"change","to":{"nodes":{"a":"h:1","b":"h:2"},"down":[]},"abandoned":[]},"forfeits":{"c":2},"last":["abort",{"total":3,"moved":2,"bytes":1}]},"configured":{"a":"h:1"},"swept":0,"joined":true}"#;

    #[test]
    fn format_1_keeps_its_bytes_and_a_newer_one_is_refused() {
        let dir = tempfile::tempdir().unwrap();
        assert_eq!(Record::load(dir.path()), Ok(None));
        decode::<Record>(FORMAT_1.as_bytes()).unwrap().save(dir.path()).unwrap();
        assert_eq!(fs::read_to_string(dir.path().join(FILE)).unwrap(), FORMAT_1);
        fs::write(dir.path().join(FILE), r#"{"format":2,"state":7}"#).unwrap();
        assert!(Record::load(dir.path()).unwrap_err().contains("format 2"));
    }

    #[test]
    fn a_migrations_result_outlives_the_config_until_that_is_edited() {
        let list = |text| Nodes::parse(text).unwrap();
        let state = State::of(list("a:h:1,b:h:2"), 2);
        let mut record = Record { state, configured: list("a:h:1"), ..Record::default() };
        for (configured, expected) in
            [("a:h:1", "a:h:1,b:h:2"), ("a:h:1,b:h:2", "a:h:1,b:h:2"), ("a:h:1", "a:h:1")]
        {
            record.reconcile(&list(configured));
            assert_eq!(record.state, State::of(list(expected), 2));
        }
    }
}
