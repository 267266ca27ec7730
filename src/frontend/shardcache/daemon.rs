//! Running as a daemon does. Each step starts this program afresh, so nothing forks with threads.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::console::{Failure, Result, output};

const LOG_FILE: &str = "shardcached.log";
const MAX_REPORT_BYTES: u64 = 64 << 10;

fn this_command() -> io::Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    command.args(std::env::args_os().skip(1));
    Ok(command)
}

/// When run as root, replaces this process with one of `user`.
pub(super) fn become_user(user: Option<&str>) -> Result {
    let Some(user) = user.filter(|_| rustix::process::geteuid().is_root()) else { return Ok(()) };
    let id = |kind| {
        let found = Command::new("id").args([kind, "--", user]).output().ok()?;
        String::from_utf8(found.stdout).ok()?.trim().parse::<u32>().ok()
    };
    let unknown =
        || Failure::usage(format_args!("there is no user {user:?}; name another with -u"));
    let (uid, gid) = id("-u").zip(id("-g")).ok_or_else(unknown)?;
    if uid == 0 {
        return Ok(());
    }
    let cause = this_command().map_or_else(|cause| cause, |mut this| this.gid(gid).uid(uid).exec());
    Err(Failure::new(format_args!("cannot run as {user}: {cause}")))
}

/// Starts a daemon that logs to `data_dir`, and returns once it serves or has failed to.
pub(super) fn detach(data_dir: &Path) -> Result {
    let path = data_dir.join(LOG_FILE);
    let start = || {
        fs::create_dir_all(data_dir)?;
        let log = File::options().create(true).append(true).open(&path)?;
        let logged_before = log.metadata()?.len();
        let mut command = this_command()?;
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
    let started = start().unwrap_or_else(failed).map_err(Failure::new)?;
    output::print(format_args!("{started}; its log is {}", path.display()))
}

pub(super) fn leave_terminal() {
    // It fails only for the leader of a process group, which a fresh child is not.
    let _ = rustix::process::setsid();
}

/// Removed when dropped.
pub(super) struct Pidfile(PathBuf);

impl Pidfile {
    pub fn create(path: &str) -> Result<Self> {
        let written =
            File::create_new(path).and_then(|mut file| writeln!(file, "{}", std::process::id()));
        written.map(|()| Self(path.into())).map_err(|cause| {
            Failure::new(format_args!(
                "cannot create the pidfile {path}: {cause}; if no daemon is running, remove it"
            ))
        })
    }
}

impl Drop for Pidfile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}
