//! `-u`: giving up root, once the ports are open and the user has the daemon's files.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, IntoRawFd};
use std::os::unix::fs::{OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};
use std::process::Command;

use super::daemon::{LOG_FILE, open_unlinked};
use crate::console::{self, CommandError};

pub(super) struct User {
    name: String,
    uid: u32,
    gid: u32,
}

impl User {
    /// The user to become, if this process is root and `name` is another.
    pub fn find(name: Option<&str>) -> console::Result<Option<Self>> {
        let Some(name) = name.filter(|_| rustix::process::geteuid().is_root()) else {
            return Ok(None);
        };
        let id = |kind| {
            let found = Command::new("id").args([kind, "--", name]).output().ok()?;
            String::from_utf8(found.stdout).ok()?.trim().parse::<u32>().ok()
        };
        let unknown =
            || CommandError::usage(format_args!("there is no user {name:?}; name another with -u"));
        let (uid, gid) = id("-u").zip(id("-g")).ok_or_else(unknown)?;
        Ok((uid != 0).then(|| Self { name: name.to_owned(), uid, gid }))
    }

    pub fn give(&self, file: &File) -> io::Result<()> {
        fchown(file, Some(self.uid), Some(self.gid))
    }

    /// Hands over the files, and becomes this user for good. If the user cannot reach `data_dir` by
    /// its path, as under root's home, that is changed to a path through the open folder.
    pub fn assume(&self, data_dir: &mut PathBuf, access_log: Option<&Path>) -> Result<(), String> {
        let name = &self.name;
        let folder = self.give_folder(data_dir).map_err(|cause| {
            format!("cannot give {data_dir:?} to {name}: {cause}; name another with --data-dir")
        })?;
        // A log that cannot be opened is reported when the HTTP port starts.
        let _ = access_log.map(|path| self.give(&open_unlinked(path)?));
        // SAFETY: the calls take plain numbers, and a list that outlives them. The C library applies
        // each to every thread, which the bare system calls would not.
        let is_done = unsafe {
            libc::setgroups(1, &self.gid) == 0
                && libc::setgid(self.gid) == 0
                && libc::setuid(self.uid) == 0
        };
        if !is_done {
            return Err(format!("cannot run as {name}: {}", io::Error::last_os_error()));
        }
        let by_descriptor = PathBuf::from(format!("/proc/self/fd/{}", folder.as_raw_fd()));
        if data_dir.read_dir().is_err() && by_descriptor.read_dir().is_ok() {
            *data_dir = by_descriptor;
            // It stays open for as long as the process runs.
            let _ = folder.into_raw_fd();
        }
        Ok(())
    }

    /// A folder that holds anything but the daemon's log may be another's, and keeps its owner.
    fn give_folder(&self, path: &Path) -> io::Result<File> {
        fs::create_dir_all(path)?;
        let folder = File::options().read(true).custom_flags(libc::O_DIRECTORY).open(path)?;
        let is_new = path.read_dir()?.all(|entry| entry.is_ok_and(|it| it.file_name() == LOG_FILE));
        if is_new && !path.is_symlink() {
            self.give(&folder)?;
        }
        Ok(folder)
    }
}
