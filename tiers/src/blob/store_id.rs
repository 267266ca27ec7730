//! A folder's own id, by which the engine knows it under any name or path.

use std::fs;
use std::io::{self, Write};
use std::path::Path;

use super::folder::unless_absent;
use super::naming::RESERVED;

/// Reads `.terrace/id` in `root`, which a writable store makes if it is missing. It holds the
/// format, 1, a space and 32 random hex digits.
pub(super) fn of_folder(root: &Path, read_only: bool) -> io::Result<Option<String>> {
    let folder = root.join(RESERVED);
    let path = folder.join("id");
    if !read_only && !path.try_exists()? {
        fs::create_dir_all(&folder)?;
        let readable = std::os::unix::fs::PermissionsExt::from_mode(0o666);
        let mut file = tempfile::Builder::new().permissions(readable).tempfile_in(&folder)?;
        writeln!(file, "1 {:032x}", rand::random::<u128>())?;
        file.as_file().sync_all()?;
        // Another process that shares the folder may have been first.
        let _ = file.persist_noclobber(&path);
    }
    let text = unless_absent(fs::read_to_string(path))?.unwrap_or_default();
    let id = text.trim_end().strip_prefix("1 ").filter(|id| id.len() == 32);
    Ok(id.map(|id| format!("file:{id}")))
}
