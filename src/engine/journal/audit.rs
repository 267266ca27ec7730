//! Checking the engine's own files while no server runs.

use std::fs::File;
use std::io;
use std::path::Path;

use terrace_tiers::disk::Damage;

use super::{files, node};

/// The damage to the node file and the journal, or `None` if `data_dir` has neither.
pub(crate) fn audit(data_dir: &Path) -> io::Result<Option<Vec<Damage>>> {
    let mut found = Vec::new();
    let path = data_dir.join(node::NAME);
    let (mark, _lock) = match File::open(&path) {
        Ok(file) => {
            file.try_lock_shared().map_err(node::in_use)?;
            let saved = node::read(&file)?;
            if saved.is_none() && file.metadata()?.len() > 0 {
                found.push(Damage::new(path, "is damaged; the node will take a new id"));
                (None, Some(file))
            } else {
                (Some(saved.unwrap_or_default().mark), Some(file))
            }
        }
        Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
        Err(_) if !data_dir.join("spool").is_dir() => return Ok(None),
        Err(_) => {
            found.push(Damage::new(path, "is missing; the node will take a new id"));
            (Some(node::JournalMark::default()), None)
        }
    };
    let journal = files::load(data_dir, mark)?;
    let problem = match journal.is_lost() {
        true => {
            "lacks records, as does its twin; tiers that had pending invalidations will be distrusted"
        }
        false => "lacks records; it will be repaired from its twin",
    };
    found.extend(journal.damaged.iter().map(|name| Damage::new(data_dir.join(name), problem)));
    Ok(Some(found))
}
