//! Running as a daemon does. It detaches by starting this program afresh, so nothing forks with
//! threads.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rustix::process::{Pid, test_kill_process};

use crate::console::{CommandError, Result, output};

pub(super) const LOG_FILE: &str = "shardcached.log";
const MAX_REPORT_BYTES: u64 = 64 << 10;

/// Opens or creates a file. Root does this in folders that others may write, so it follows no link.
pub(super) fn open_unlinked(path: &Path) -> io::Result<File> {
    let mut options = File::options();
    let file =
        options.read(true).append(true).create(true).custom_flags(libc::O_NOFOLLOW).open(path)?;
    match file.metadata()? {
        found if found.is_file() && found.nlink() == 1 => Ok(file),
        _ => Err(io::Error::other("it is not a plain file with one name")),
    }
}

/// Starts a daemon that logs to `data_dir`, and returns once it serves or has failed to.
pub(super) fn detach(data_dir: &Path) -> Result {
    let path = data_dir.join(LOG_FILE);
    let start = || {
        fs::create_dir_all(data_dir)?;
        let log = open_unlinked(&path)?;
        let logged_before = log.metadata()?.len();
        let mut command = Command::new(std::env::current_exe()?);
        command.args(std::env::args_os().skip(1));
        command.arg("--detached").stdin(Stdio::null()).stdout(Stdio::piped()).stderr(log);
        let mut daemon = command.spawn()?;
        let mut announced = String::new();
        daemon
            .stdout
            .take()
            .map(|out| BufReader::new(out).read_line(&mut announced))
            .transpose()?;
        if !announced.is_empty() {
            return Ok(Ok(format!("{}, as process {}", announced.trim_end(), daemon.id())));
        }
        let status = daemon.wait()?;
        let mut log = File::open(&path)?;
        let mut report = Vec::new();
        log.seek(SeekFrom::Start(logged_before))?;
        log.take(MAX_REPORT_BYTES).read_to_end(&mut report)?;
        let report = String::from_utf8_lossy(&report);
        let cause =
            report.lines().last().map(|line| line.trim_start_matches("terrace: ").to_owned());
        Ok(Err(cause.unwrap_or_else(|| format!("the daemon ended with {status}"))))
    };
    let failed =
        |cause: io::Error| Err(format!("cannot start a daemon that logs to {path:?}: {cause}"));
    let started = start().unwrap_or_else(failed).map_err(CommandError::new)?;
    output::print(format_args!("{started}; its log is {}", path.display()))
}

pub(super) fn leave_terminal() {
    // It fails only for the leader of a process group, which a fresh child is not.
    let _ = rustix::process::setsid();
}

/// Locked while the daemon runs, and removed when dropped.
pub(super) struct Pidfile {
    path: PathBuf,
    pub file: File,
}

impl Pidfile {
    /// Takes over a file that is empty, or whose process has ended.
    pub fn create(path: &str) -> Result<Self> {
        let create = || {
            let mut file = open_unlinked(Path::new(path))?;
            let mut written = String::new();
            (&file).take(64).read_to_string(&mut written)?;
            let written = written.trim();
            if file.try_lock().is_err() || !written.is_empty() && !has_ended(written) {
                return Err(io::Error::other("it exists, and may be a running daemon's"));
            }
            file.set_len(0)?;
            writeln!(file, "{}", std::process::id())?;
            Ok(Self { path: path.into(), file })
        };
        create().map_err(|cause| {
            CommandError::new(format_args!(
                "cannot create the pidfile {path}: {cause}; if no daemon is running, remove it"
            ))
        })
    }
}

fn has_ended(written: &str) -> bool {
    let id = written.parse().ok().filter(|&id| id > 0);
    let Some(pid) = id.and_then(Pid::from_raw) else { return false };
    // One that its parent has not waited for still takes signals, but has no command line.
    let is_zombie =
        || fs::read(format!("/proc/{written}/cmdline")).is_ok_and(|line| line.is_empty());
    pid == rustix::process::getpid()
        || test_kill_process(pid) == Err(rustix::io::Errno::SRCH)
        || is_zombie()
}

impl Drop for Pidfile {
    fn drop(&mut self) {
        // After `-u`, the folder may be one that only root can change.
        if fs::remove_file(&self.path).is_err() {
            let _ = self.file.set_len(0);
        }
    }
}
