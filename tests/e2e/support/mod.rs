//! A real Terrace process, and clients for it.

pub mod programs;
mod raw;
pub mod stores;

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use reqwest::Method;
use reqwest::blocking::{Client, RequestBuilder, Response};
use serde_json::Value;
use tempfile::TempDir;

pub use raw::Raw;
pub use terrace::tiers::testing::body;

pub const BINARY: &str = env!("CARGO_BIN_EXE_terrace");
pub const PATIENCE: Duration = Duration::from_secs(60);

/// `ram` of the given capacity over `disk`, under `policy`.
pub fn two_tiers(policy: &str, ram: &str, disk: &str) -> String {
    format!(
        "[oracle]\npolicy = '{policy}'\n\
         [[provider]]\nname = 'ram'\ntype = 'memory'\nquality = 2\ncapacity = '{ram}'\n\
         [[provider]]\nname = 'disk'\ntype = 'disk'\nquality = 1\ncapacity = '{disk}'\npath = 'disk'\n"
    )
}

/// Waits for what another process does in its own time.
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

pub fn header<'a>(response: &'a Response, name: &str) -> Option<&'a str> {
    response.headers().get(name).map(|value| value.to_str().unwrap())
}

pub fn client() -> Client {
    terrace::tiers::net::install_tls_provider();
    Client::builder().no_proxy().tls_certs_only([]).timeout(4 * PATIENCE).build().unwrap()
}

pub fn signal(child: &Child, name: &str) {
    let kill = format!("kill -{name} {}", child.id());
    assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
}

/// A server in a folder of its own. It is killed when dropped.
pub struct Terrace {
    child: Child,
    pub address: String,
    client: Client,
    dir: TempDir,
}

impl Terrace {
    pub fn start(config: &str) -> Self {
        Self::start_in(tempfile::tempdir().unwrap(), config)
    }

    /// Starts after some shell commands, such as `ulimit`, which each restart runs again.
    pub fn start_after(commands: &str, dir: TempDir, config: &str) -> Self {
        fs::write(dir.path().join("launch"), format!("set -e\n{commands}\nexec \"$@\"")).unwrap();
        Self::start_in(dir, config)
    }

    /// Starts with `flags`, on the port that the config names, which each restart keeps.
    pub fn start_with(config: &str, flags: &[&str]) -> Self {
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join("flags"), flags.join("\n")).unwrap();
        Self::start_in(dir, config)
    }

    pub fn start_in(dir: TempDir, config: &str) -> Self {
        fs::write(dir.path().join("terrace.toml"), config).unwrap();
        let (child, address) = spawn(dir.path());
        Self { child, address, client: client(), dir }
    }

    /// The nodes of a cluster, each with `config` besides.
    pub fn cluster<const N: usize>(config: &str) -> [Self; N] {
        let addresses = [(); N].map(|()| format!("127.0.0.1:{}", stores::free_port()));
        let nodes = addresses.iter().enumerate().map(|(n, address)| format!("n{n} = '{address}'"));
        let nodes = nodes.collect::<Vec<_>>().join(", ");
        std::array::from_fn(|n| {
            let own = format!("[http]\nlisten = '{}'\n[cluster]\nme = 'n{n}'", addresses[n]);
            let shared = format!("secret = 'a secret for tests'\nnodes = {{ {nodes} }}");
            Self::start_with(&format!("{config}\n{own}\n{shared}"), &[])
        })
    }

    /// Memory over disk, under `inclusive`.
    pub fn standard() -> Self {
        Self::start(&two_tiers("inclusive", "8MiB", "256MiB"))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn signal(&self, name: &str) {
        signal(&self.child, name);
    }

    /// Sends the signal, and waits for the process to end.
    pub fn stop(&mut self, signal: &str) -> ExitStatus {
        self.signal(signal);
        self.wait()
    }

    pub fn wait(&mut self) -> ExitStatus {
        eventually("the server has ended", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap()
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    /// How many files and sockets it has open.
    pub fn descriptors(&self) -> usize {
        fs::read_dir(format!("/proc/{}/fd", self.child.id())).unwrap().count()
    }

    /// Starts a stopped server again, on another port.
    pub fn restart(&mut self) {
        (self.child, self.address) = spawn(self.dir.path());
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap()
    }

    /// A figure from `/proc/PID/status`, such as `VmHWM`, in bytes.
    pub fn memory(&self, field: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with(field)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() << 10
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    pub fn request(&self, method: &str, path: &str) -> RequestBuilder {
        self.client.request(Method::from_bytes(method.as_bytes()).unwrap(), self.url(path))
    }

    /// A request for an object, with headers.
    pub fn object(&self, method: &str, key: &str, headers: &[(&str, &str)]) -> RequestBuilder {
        let request = self.request(method, &format!("/v1/objects/{key}"));
        headers.iter().fold(request, |request, (name, value)| request.header(*name, *value))
    }

    pub fn put(&self, key: &str, body: impl Into<reqwest::blocking::Body>) {
        let response = self.object("PUT", key, &[]).body(body).send().unwrap();
        assert_eq!(response.status(), 201, "{key}: {}", response.text().unwrap());
    }

    /// The tier that served the object and its body, or `None` for a 404.
    pub fn get(&self, key: &str) -> Option<(String, bytes::Bytes)> {
        let response = self.object("GET", key, &[]).send().unwrap();
        assert!(matches!(response.status().as_u16(), 200 | 404), "{key}: {response:?}");
        Some((header(&response, "x-terrace-tier")?.to_owned(), response.bytes().unwrap()))
    }

    pub fn read(&self, key: &str) -> Option<bytes::Bytes> {
        self.get(key).map(|(_, body)| body)
    }

    pub fn json(&self, path: &str) -> Value {
        self.request("GET", path).send().unwrap().error_for_status().unwrap().json().unwrap()
    }

    /// Calls a route under `/v1/admin/` that answers 204.
    pub fn admin(&self, route: &str) {
        assert_eq!(
            self.request("POST", &format!("/v1/admin/{route}")).send().unwrap().status(),
            204
        );
    }

    /// The sum of the series of `name` that have all of `labels`.
    pub fn metric(&self, name: &str, labels: &[(&str, &str)]) -> f64 {
        let text = self.request("GET", "/metrics").send().unwrap().text().unwrap();
        let series = text.lines().filter(|line| line.split(['{', ' ']).next() == Some(name));
        let matching = series
            .filter(|line| labels.iter().all(|(l, v)| line.contains(&format!("{l}=\"{v}\""))));
        matching.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
    }
}

impl Drop for Terrace {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("server log:\n{}", self.log());
        }
    }
}

fn spawn(dir: &Path) -> (Child, String) {
    let log = File::options().create(true).append(true).open(dir.join("log")).unwrap();
    let mut command = Command::new(BINARY);
    if dir.join("launch").exists() {
        command = Command::new("sh");
        command.args(["launch", BINARY]);
    }
    let flags = fs::read_to_string(dir.join("flags")).unwrap_or_else(|_| "--port=0".into());
    command.args(flags.lines()).arg("--config").arg(dir.join("terrace.toml")).current_dir(dir);
    // A test that uses TLS puts its certificate here.
    if dir.join("trusted.pem").exists() {
        command.env("SSL_CERT_FILE", dir.join("trusted.pem"));
    }
    let mut child = command.stdout(Stdio::piped()).stderr(log).spawn().unwrap();
    let mut line = String::new();
    BufReader::new(child.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
    let address = line.trim().split_once("://").map(|(_, address)| address);
    let address = address.unwrap_or_else(|| panic!("{:?}", fs::read_to_string(dir.join("log"))));
    (child, address.to_owned())
}
