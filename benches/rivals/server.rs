//! A pinned server process, and what the kernel has counted for it.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use serde_json::Value;
use tempfile::TempDir;

use crate::Result;
use crate::client::{Client, Endpoint};
use crate::tls::Certificate;

const PATIENCE: Duration = Duration::from_secs(120);
/// The unit of the times in `/proc`.
const TICKS_PER_SECOND: f64 = 100.0;

pub fn pinned(core: &str, program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new("taskset");
    command.args(["-c", core]).arg(program);
    command
}

/// The sum of two fields of a `stat` file, from the given one on, in seconds.
pub fn cpu_seconds(process: impl std::fmt::Display, field: usize) -> f64 {
    let stat = fs::read_to_string(format!("/proc/{process}/stat")).unwrap_or_default();
    let fields = stat.rsplit(')').next().unwrap_or_default().split_whitespace().skip(field - 3);
    fields.take(2).filter_map(|ticks| ticks.parse::<f64>().ok()).sum::<f64>() / TICKS_PER_SECOND
}

pub fn free_port() -> Result<u16> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?.port())
}

pub struct Server {
    pub name: String,
    pub port: u16,
    /// Set if it speaks TLS.
    pub tls: Option<Arc<Certificate>>,
    command: Command,
    child: Option<Child>,
    dir: TempDir,
}

impl Server {
    /// Starts the command that `prepare` makes from a folder and a port.
    pub fn start(name: &str, prepare: impl FnOnce(&Path, u16) -> Result<Command>) -> Result<Self> {
        Self::start_at(name, free_port()?, prepare)
    }

    fn start_at(
        name: &str,
        port: u16,
        prepare: impl FnOnce(&Path, u16) -> Result<Command>,
    ) -> Result<Self> {
        let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
        fs::set_permissions(&dir, fs::Permissions::from_mode(0o755))?;
        let (mut command, log) =
            (prepare(dir.path(), port)?, File::create(dir.path().join("log"))?);
        command.current_dir(&dir).process_group(0).stdout(log.try_clone()?).stderr(log);
        let mut server = Self { name: name.into(), port, tls: None, command, child: None, dir };
        server.restart(|_| true)?;
        Ok(server)
    }

    pub fn terrace(name: &str, config: &str) -> Result<Self> {
        Self::terrace_at(name, "0", free_port()?, config)
    }

    pub fn terrace_at(name: &str, core: &str, port: u16, config: &str) -> Result<Self> {
        let server = Self::launch_terrace(name, core, port, config)?;
        server.stats().map(|_| server)
    }

    pub fn terrace_over(tls: Option<&Arc<Certificate>>, config: &str) -> Result<Self> {
        let Some(tls) = tls else { return Self::terrace("Terrace", config) };
        let config =
            format!("{config}\n[http.tls]\ncert = '{}'\nkey = '{}'", tls.chain(), tls.key());
        Ok(Self::launch_terrace("Terrace", "0", free_port()?, &config)?.over(Some(tls)))
    }

    /// Notes that the server was set up to speak TLS.
    pub fn over(mut self, tls: Option<&Arc<Certificate>>) -> Self {
        self.tls = tls.cloned();
        self
    }

    pub fn endpoint(&self) -> Endpoint<'_> {
        Endpoint { port: self.port, tls: self.tls.as_deref() }
    }

    fn launch_terrace(name: &str, core: &str, port: u16, config: &str) -> Result<Self> {
        Self::start_at(name, port, |dir, port| {
            fs::write(dir.join("terrace.toml"), config)?;
            let mut command = pinned(core, crate::binary::terrace());
            command.args(["--config", "terrace.toml", "--port", &port.to_string()]);
            Ok(command)
        })
    }

    /// Starts a stopped server, and gives the seconds until it listened and was `ready`.
    pub fn restart(&mut self, ready: impl Fn(u16) -> bool) -> Result<f64> {
        let started = Instant::now();
        let child = self.child.insert(self.command.spawn()?);
        while TcpStream::connect(("127.0.0.1", self.port)).is_err() || !ready(self.port) {
            if child.try_wait()?.is_some() || started.elapsed() > PATIENCE {
                let log = fs::read_to_string(self.dir.path().join("log"))?;
                return Err(format!("{} did not start: {log}", self.name).into());
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        Ok(started.elapsed().as_secs_f64())
    }

    pub fn stop(&mut self, signal: Signal) -> Result {
        let Some(mut child) = self.child.take() else { return Ok(()) };
        let send = if signal == Signal::KILL { kill_process_group } else { kill_process };
        send(Pid::from_child(&child), signal)?;
        Ok(child.wait().map(drop)?)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// Terrace's own figures.
    pub fn stats(&self) -> Result<Value> {
        Ok(serde_json::from_slice(&Client::new(self.endpoint())?.get("/v1/stats")?)?)
    }

    pub fn cpu_seconds(&self) -> f64 {
        self.processes().into_iter().map(|pid| cpu_seconds(pid, 14)).sum()
    }

    /// A figure such as `VmRSS` in `status`, or `write_bytes` in `io`, in bytes.
    pub fn figure(&self, file: &str, name: &str) -> f64 {
        let of = |pid| {
            let text = fs::read_to_string(format!("/proc/{pid}/{file}")).ok()?;
            let line = text.lines().find(|line| line.starts_with(name))?;
            let unit = if line.ends_with("kB") { 1024.0 } else { 1.0 };
            Some(line.split_whitespace().nth(1)?.parse::<f64>().ok()? * unit)
        };
        self.processes().into_iter().filter_map(of).sum()
    }

    /// The memory that it has allocated and touched.
    pub fn heap(&self) -> f64 {
        self.figure("status", "RssAnon")
    }

    /// Its process group.
    fn processes(&self) -> Vec<i32> {
        let group = self.child.as_ref().map(Child::id);
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        let pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        let group_of = |pid| {
            let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
            stat.rsplit(')').next()?.split_whitespace().nth(2)?.parse().ok()
        };
        pids.filter(|&pid| group_of(pid) == group).collect()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.stop(Signal::KILL);
    }
}
