//! `stores.json`: the stores that this node has used, and which of them missed a run.
//!
//! The journal covers a store only while it is in the config. One that is left out, or whose disk
//! is not mounted, misses changes that nothing records. So when it comes back, all that it held
//! is hidden. A store is known here by its identity, and keeps its log under any name.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use terrace_tiers::{Timestamp, Version};

use crate::engine::safeguard::Safeguard;

const NAME: &str = "stores.json";
const FORMAT: u32 = 1;
/// Past this, the stores that have been out of use the longest are forgotten.
const MAX_STORES: usize = 1024;

#[derive(Clone)]
pub(in crate::engine) struct StoreRegistry {
    dir: PathBuf,
    stores: Vec<StoreRecord>,
    /// Whether there was no usable file, as after an upgrade.
    pub is_new: bool,
    is_saved: bool,
    /// Whether the file still has a store as in use that is now missing changes.
    pub has_unsaved_departure: bool,
}

#[derive(Serialize, Deserialize)]
struct RegistryFile {
    format: u32,
    stores: Vec<StoreRecord>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
struct StoreRecord {
    id: String,
    /// A digest of the keys that it was last opened with. A folder and its copy have one id.
    location: String,
    /// Its latest name and type in the config.
    name: String,
    #[serde(rename = "type")]
    kind: String,
    /// The name of its records in the journal.
    log: String,
    /// When it stopped getting changes, in microseconds.
    left_at: Option<u64>,
    /// Versions from before this time are not served.
    hidden_before: Option<u64>,
}

type IsMatch = fn(&StoreRecord, &StoreUse) -> bool;

/// One provider of the config that is coming into force.
pub(in crate::engine) struct StoreUse {
    /// Memory has none.
    pub identity: Option<String>,
    pub location: String,
    pub name: String,
    pub kind: String,
    pub read_only: bool,
    /// Without versions, hiding the old objects would hide the new ones too.
    pub keeps_versions: bool,
    /// The log that it has, if it is running already.
    pub log: Option<String>,
}

/// What the journal must know of a store in use.
#[derive(Debug, PartialEq, Eq)]
pub(in crate::engine) struct Admitted {
    pub log: String,
    pub hidden_below: Option<Version>,
}

impl StoreRegistry {
    pub fn open(dir: &Path) -> io::Result<Self> {
        let stores = match fs::read(dir.join(NAME)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            stored => decode(&stored?)?.or_else(|| {
                tracing::warn!("{NAME} in data_dir is damaged; every store is taken as it is");
                None
            }),
        };
        let is_new = stores.is_none();
        Ok(Self { stores: stores.unwrap_or_default(), is_new, ..Self::empty(dir) })
    }

    pub fn empty(dir: &Path) -> Self {
        Self {
            dir: dir.to_owned(),
            stores: Vec::new(),
            is_new: true,
            is_saved: true,
            has_unsaved_departure: false,
        }
    }

    /// Records that exactly `uses` are in use from `now` on.
    pub fn admit(&mut self, uses: &[StoreUse], now: Version) -> Vec<Admitted> {
        let before = self.stores.clone();
        let places = self.find(uses);
        let mut just_left = Vec::new();
        for (place, record) in self.stores.iter_mut().enumerate() {
            if !places.contains(&Some(place)) && record.left_at.is_none() {
                let tier = &record.name;
                tracing::warn!(tier, "its store is out of use, so what only that held is a miss");
                record.left_at = Some(now.time.0);
                just_left.push(place);
                self.has_unsaved_departure = true;
            }
        }
        let is_unused = |place: usize| place < before.len() && !places.contains(&Some(place));
        let mut admitted: Vec<Admitted> = Vec::new();
        for (store, &known) in uses.iter().zip(&places) {
            // A store that seems new may be one that just left, reached by another address. The
            // invalidations of that one are true of any store, so it takes them over. Under the
            // same name, what was hidden also stays hidden.
            let is_kin = |&place: &usize| before[place].kind == store.kind;
            let namesake =
                just_left.iter().position(|it| is_kin(it) && before[*it].name == store.name);
            let found = namesake.or_else(|| just_left.iter().position(is_kin));
            let found = found.filter(|_| known.is_none() && store.identity.is_some());
            let forerunner = found.map(|at| &before[just_left.remove(at)]);
            let earlier = known.map(|place| &before[place]);
            let log = store.log.clone().or(earlier.or(forerunner).map(|it| it.log.clone()));
            let taken = |log: &str| {
                uses.iter().any(|other| other.log.as_deref() == Some(log))
                    || admitted.iter().any(|other| other.log == log)
            };
            let log = log.unwrap_or_else(|| self.unused_log(&store.name, taken));
            let holder = (0..before.len()).find(|&at| is_unused(at) && self.stores[at].log == log);
            if let Some(place) = holder {
                self.stores[place].log = self.unused_log(&self.stores[place].name, taken);
            }
            let earlier = earlier.or(forerunner.filter(|_| namesake.is_some()));
            let record = StoreRecord::new(store, earlier, &log, now);
            let hidden_before = record.as_ref().and_then(|record| record.hidden_before);
            match (record, known) {
                (Some(record), Some(place)) => self.stores[place] = record,
                (record, _) => self.stores.extend(record),
            }
            let hidden_below = hidden_before.map(|time| Version { time: Timestamp(time), node: 0 });
            admitted.push(Admitted { log, hidden_below });
        }
        while self.stores.len() > MAX_STORES {
            let is_free = |record: &StoreRecord| admitted.iter().all(|it| it.log != record.log);
            let unused = self.stores.iter().enumerate().filter(|(_, record)| is_free(record));
            let Some((oldest, _)) = unused.min_by_key(|(_, record)| record.left_at) else { break };
            self.stores.remove(oldest);
        }
        self.is_saved &= self.stores == before;
        admitted
    }

    /// The place of each store's record. Of several with its id, it gets the likeliest.
    fn find(&self, uses: &[StoreUse]) -> Vec<Option<usize>> {
        let tests: [IsMatch; 5] = [
            |record, store| store.log.as_ref() == Some(&record.log),
            |record, store| record.location == store.location && record.name == store.name,
            |record, store| record.location == store.location,
            |record, _| record.left_at.is_none(),
            |_, _| true,
        ];
        let mut places = vec![None; uses.len()];
        for is_match in tests {
            for (at, store) in uses.iter().enumerate() {
                let found = self.stores.iter().enumerate().position(|(place, record)| {
                    store.identity.as_ref() == Some(&record.id)
                        && !places.contains(&Some(place))
                        && is_match(record, store)
                });
                places[at] = places[at].or(found);
            }
        }
        places
    }

    /// `name` if no store has a log of that name, since a journal from before this file has its
    /// records under the providers' names.
    fn unused_log(&self, name: &str, taken: impl Fn(&str) -> bool) -> String {
        let numbered = (2..).map(|number: u32| format!("{name}#{number}"));
        let mut names = std::iter::once(name.to_owned()).chain(numbered);
        let is_free = |log: &String| !taken(log) && self.stores.iter().all(|it| it.log != *log);
        names.find(is_free).unwrap_or_default()
    }

    /// Stops hiding anything in the store that has this log.
    pub fn trust(&mut self, log: &str) {
        for record in self.stores.iter_mut().filter(|record| record.log == log) {
            self.is_saved &= record.hidden_before.take().is_none();
        }
    }

    pub fn differs_from(&self, other: &Self) -> bool {
        self.stores != other.stores
    }

    /// Says that the file is gone, and must be written again.
    pub fn forget_file(&mut self) {
        self.is_saved = self.stores.is_empty();
    }

    /// Writes and syncs the file, unless it is up to date.
    pub fn save(&mut self) -> io::Result<()> {
        if !self.is_saved {
            let draft = self.dir.join("stores.new");
            let mut file = File::create(&draft)?;
            file.write_all(&encode(&self.stores)?)?;
            file.sync_data()?;
            fs::rename(draft, self.dir.join(NAME))?;
            File::open(&self.dir)?.sync_all()?;
            self.is_saved = true;
            self.has_unsaved_departure = false;
        }
        Ok(())
    }

    /// For where a full filesystem must not stop the server. The save is tried again each second.
    pub fn save_or_warn(&mut self) {
        if let Err(error) = self.save() {
            tracing::warn!("cannot write {NAME} in data_dir: {error}");
        }
    }
}

impl StoreRecord {
    /// The record of a store in use, which carries on from an `earlier` one. Memory has none.
    fn new(store: &StoreUse, earlier: Option<&Self>, log: &str, now: Version) -> Option<Self> {
        let mut record = Self {
            id: store.identity.clone()?,
            location: store.location.clone(),
            name: store.name.clone(),
            kind: store.kind.clone(),
            log: log.to_owned(),
            left_at: earlier.and_then(|record| record.left_at),
            hidden_before: earlier.and_then(|record| record.hidden_before),
        };
        let name = &store.name;
        if store.read_only {
            // It is trusted as it is, but gets no changes, which counts once it is writable.
            record.left_at.get_or_insert(now.time.0);
        } else if record.left_at.take().is_some() && Safeguard::MissedRuns.is_on() {
            if store.keeps_versions {
                record.hidden_before = Some(now.time.0);
            } else {
                tracing::warn!(
                    tier = name,
                    "it missed a run, and its layout has no versions, so it may serve stale objects"
                );
            }
        }
        if record.hidden_before.is_some() && store.log.is_none() {
            tracing::warn!(
                tier = name,
                "it missed a run, so what it held before is hidden; if none of that was changed \
                 meanwhile, `terrace trust {name}` serves it again"
            );
        }
        Some(record)
    }
}

fn encode(stores: &[StoreRecord]) -> io::Result<Vec<u8>> {
    Ok(serde_json::to_vec_pretty(&RegistryFile { format: FORMAT, stores: stores.to_vec() })?)
}

/// The records, or `None` if the file is damaged.
fn decode(stored: &[u8]) -> io::Result<Option<Vec<StoreRecord>>> {
    let Ok(json) = serde_json::from_slice::<serde_json::Value>(stored) else { return Ok(None) };
    match json["format"].as_u64() {
        Some(format) if format != u64::from(FORMAT) => Err(io::Error::other(format!(
            "its {NAME} has format {format}, which this release does not know; use a newer one"
        ))),
        _ => Ok(serde_json::from_value(json).ok().map(|file: RegistryFile| file.stores)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn format_1_keeps_its_fields_and_a_newer_one_is_refused() {
        let stored = concat!(
            r#"{"format":1,"stores":[{"id":"diskA","location":"0f","name":"ssd","type":"disk","#,
            r#""log":"old","left_at":7,"hidden_before":null}]}"#
        );
        let stores = decode(stored.as_bytes()).unwrap().unwrap();
        assert_eq!((&*stores[0].log, stores[0].left_at), ("old", Some(7)));
        let mut encoded = encode(&stores).unwrap();
        encoded.retain(|byte| !byte.is_ascii_whitespace());
        assert_eq!(encoded, stored.as_bytes());
        assert_eq!(decode(&stored.as_bytes()[1..]).unwrap(), None);
        assert!(decode(br#"{"format":2}"#).unwrap_err().to_string().contains("format 2"));
    }

    #[test]
    fn no_two_stores_share_a_log_and_a_moved_one_keeps_its_own() {
        let dir = tempfile::tempdir().unwrap();
        let mut registry = StoreRegistry::open(dir.path()).unwrap();
        let mut run = |stores: &[(&str, &str)]| {
            let usage = |&(name, id): &(&str, &str)| StoreUse {
                identity: Some(id[..1].into()),
                location: id.into(),
                name: name.into(),
                kind: "redis".into(),
                read_only: false,
                keeps_versions: true,
                log: None,
            };
            let uses: Vec<_> = stores.iter().map(usage).collect();
            let admitted = registry.admit(&uses, terrace_tiers::testing::version(9));
            let describe = |it: &Admitted| format!("{} {}", it.log, it.hidden_below.is_some());
            admitted.iter().map(describe).collect::<Vec<_>>()
        };
        assert_eq!(run(&[("a", "1")]), ["a false"]);
        assert_eq!(run(&[("a", "2"), ("b", "1")]), ["a#2 false", "a false"]);
        assert_eq!(run(&[("a", "2"), ("c", "3")]), ["a#2 false", "a false"]);
        assert_eq!(run(&[("b", "1"), ("c", "3")]), ["b true", "a false"]);
        // Another address for the hidden store, and then a copy of a folder beside its original.
        assert_eq!(run(&[("b", "4"), ("c", "3")]), ["b true", "a false"]);
        assert_eq!(
            run(&[("c", "3"), ("d", "3 copied"), ("b", "4")]),
            ["a false", "d false", "b true"]
        );
        assert_eq!(run(&[("d", "3 copied")]), ["d false"]);
    }
}
