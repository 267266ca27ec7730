//! The files that `--trace` names.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use crate::console::{Failure, Result};
use crate::simulation::trace::Trace;

/// `path` itself, or the files under it in the order of their first requests. The names of rotated
/// logs do not give that order.
pub(super) fn list(path: &Path) -> Result<Vec<PathBuf>> {
    if !path.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    let mut files = Vec::new();
    collect(path, &mut files).map_err(|cause| unreadable(path, &cause))?;
    files.sort();
    // A file that cannot be read comes first, so that its error is not kept waiting.
    files.sort_by_cached_key(|file| {
        let mut trace = Trace::open(File::open(file).ok()?, false).ok()?;
        Some(trace.next_access().ok()??.time)
    });
    Ok(files)
}

/// It passes over hidden files, and does not follow links to folders.
fn collect(folder: &Path, files: &mut Vec<PathBuf>) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if entry.file_name().as_encoded_bytes().starts_with(b".") {
            continue;
        }
        if entry.file_type()?.is_dir() {
            collect(&entry.path(), files)?;
        } else if !entry.path().is_dir() {
            files.push(entry.path());
        }
    }
    Ok(())
}

pub(super) fn unreadable(path: &Path, cause: &io::Error) -> Failure {
    Failure::usage(format_args!(
        "cannot read {}: {cause}; check the path of --trace",
        path.display()
    ))
}
