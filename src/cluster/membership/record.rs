//! The stored forms of the state: `data_dir/cluster.json`, and the value in etcd.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::Nodes;
use super::state::State;
use crate::cluster::authority::Time;

const FILE: &str = "cluster.json";
const FORMAT: u32 = 1;

/// What a node remembers across restarts.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(in crate::cluster) struct SavedState {
    pub state: State,
    /// The config's list when this was written, to tell whether it has been edited since.
    pub configured: Nodes,
    /// The latest forfeit whose keys this node has dropped.
    pub swept: u64,
    /// Whether any state has named this node.
    pub joined: bool,
    /// The epoch in which this node found that it had been taken out of the ring while it was away.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub removed_in: Option<u64>,
    /// Release 0.1.0 has none, and nor has a node with a static list.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub etcd: Option<EtcdRecord>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(in crate::cluster) struct EtcdRecord {
    /// What this node called itself when it last registered.
    pub instance: Option<String>,
    /// The latest epoch in which it has read its invalidations, if it ever has.
    pub caught_up: Option<u64>,
    pub vouches_until: Time,
}

impl EtcdRecord {
    /// Whether the node last ran release 0.1.0, or with a static list.
    pub fn is_inherited(&self) -> bool {
        self.instance.is_none() && self.caught_up.is_some()
    }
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

impl SavedState {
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

    /// Takes `state`, if it is newer.
    pub fn advance(&mut self, state: State, me: &str) {
        if state.epoch <= self.state.epoch {
            return;
        } else if state.names(me) {
            self.joined = true;
            self.removed_in = None;
        } else if self.state.epoch > 0 && self.state.target().nodes.contains_key(me) {
            // A node that leaves in good order sees the migration that takes it out.
            self.removed_in = Some(state.epoch);
        }
        self.state = state;
    }

    /// Whether the ring dropped this node without its knowing, even if its data_dir is new.
    pub fn was_forgotten(&self, me: &str) -> bool {
        !self.state.names(me)
            && (self.removed_in.is_some() || !self.joined && self.state.forfeits.contains_key(me))
    }

    /// Whether this node still holds keys that it has forfeited.
    pub fn must_sweep(&self, me: &str) -> bool {
        self.state.forfeits.get(me).copied().max(self.removed_in) > Some(self.swept)
    }

    /// Whether etcd may have invalidations that this node must act on before it serves: since it is taking
    /// its keys back, or since a node has lost keys without handing them over.
    pub fn must_read_invalidations(&self, me: &str) -> bool {
        let state = &self.state;
        let due = match state.ring.down.contains(me) && state.target().has_live(me) {
            true => state.epoch,
            false => state.forfeits.values().copied().max().unwrap_or_default(),
        };
        state.epoch > 0 && self.etcd.as_ref().is_some_and(|etcd| etcd.caught_up < Some(due))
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
        assert_eq!(SavedState::load(dir.path()), Ok(None));
        decode::<SavedState>(FORMAT_1.as_bytes()).unwrap().save(dir.path()).unwrap();
        assert_eq!(fs::read_to_string(dir.path().join(FILE)).unwrap(), FORMAT_1);
        fs::write(dir.path().join(FILE), r#"{"format":2,"state":7}"#).unwrap();
        assert!(SavedState::load(dir.path()).unwrap_err().contains("format 2"));
    }

    #[test]
    fn format_1_keeps_the_bytes_of_its_optional_fields() {
        let more = r#""joined":true,"removed_in":3,"etcd":{"instance":"9f","caught_up":4,"vouches_until":{"secs":7,"nanos":8}}"#;
        let stored = FORMAT_1.replace(r#""joined":true"#, more);
        assert_eq!(encode(&decode::<SavedState>(stored.as_bytes()).unwrap()), stored.as_bytes());
    }

    #[test]
    fn a_node_that_was_taken_out_while_away_drops_its_keys_and_one_that_left_stays_out() {
        let state = |list, epoch| State::of(Nodes::parse(list).unwrap(), epoch);
        let mut away =
            SavedState { state: state("a:h:1,b:h:2", 1), joined: true, ..SavedState::default() };
        let mut leaving = away.clone();
        let begin = super::super::state::Step::Begin(Nodes::parse("a:h:1").unwrap());
        leaving.advance(away.state.after(&begin, &Default::default()).unwrap().unwrap(), "b");
        for (record, is_forgotten) in [(&mut away, true), (&mut leaving, false)] {
            record.advance(state("a:h:1", 3), "b");
            assert_eq!([record.was_forgotten("b"), record.must_sweep("b")], [is_forgotten; 2]);
        }
    }

    #[test]
    fn a_migrations_result_outlives_the_config_until_that_is_edited() {
        let list = |text| Nodes::parse(text).unwrap();
        let state = State::of(list("a:h:1,b:h:2"), 2);
        let mut record = SavedState { state, configured: list("a:h:1"), ..SavedState::default() };
        for (configured, expected) in
            [("a:h:1", "a:h:1,b:h:2"), ("a:h:1,b:h:2", "a:h:1,b:h:2"), ("a:h:1", "a:h:1")]
        {
            record.reconcile(&list(configured));
            assert_eq!(record.state, State::of(list(expected), 2));
        }
    }
}
