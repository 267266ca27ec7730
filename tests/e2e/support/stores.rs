//! Real Redis, MariaDB, moto and Swift servers, on loopback. Each is killed when dropped.

use std::fs::{self, File};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command};
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

use tempfile::TempDir;

use super::{client, eventually};

/// A port below the ephemeral range, so that nothing takes it before its server does.
pub fn free_port() -> u16 {
    static NEXT: AtomicU16 = AtomicU16::new(0);
    let first = 12_000 + (std::process::id() % 60) as u16 * 300;
    let mut ports = std::iter::repeat_with(|| first + NEXT.fetch_add(1, Relaxed));
    ports.find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok()).unwrap()
}

pub struct Daemon(pub Child);

impl Daemon {
    pub fn start(command: &mut Command, dir: &Path, port: u16) -> Self {
        let log = dir.join(format!("{port}.log"));
        let file = File::create(&log).unwrap();
        let child = command.current_dir(dir).stdout(file.try_clone().unwrap()).stderr(file).spawn();
        let mut daemon =
            Self(child.unwrap_or_else(|error| panic!("{command:?}: {error}; run tests/run")));
        eventually("the server listens", || {
            assert!(
                daemon.0.try_wait().unwrap().is_none(),
                "{}",
                fs::read_to_string(&log).unwrap()
            );
            TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        daemon
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn tools(folder: &str) -> String {
    format!("{}/{folder}", std::env::var("TERRACE_TEST_TOOLS").expect("run tests/run"))
}

pub struct Etcd {
    daemon: Daemon,
    ports: [u16; 2],
    flags: String,
    dir: TempDir,
}

impl Etcd {
    pub fn start() -> Self {
        Self::start_with("")
    }

    /// `flags` override the usual ones. `{port}` in them is the client port.
    pub fn start_with(flags: &str) -> Self {
        let ports = [free_port(), free_port()];
        let dir = tempfile::tempdir().unwrap();
        let flags = flags.replace("{port}", &ports[0].to_string());
        Self { daemon: Self::spawn(dir.path(), ports, &flags), ports, flags, dir }
    }

    fn spawn(dir: &Path, ports: [u16; 2], more: &str) -> Daemon {
        let [clients, peers] = ports.map(|port| format!("http://127.0.0.1:{port}"));
        let flags = format!(
            "--name t --data-dir data --listen-client-urls {clients} --advertise-client-urls \
             {clients} --listen-peer-urls {peers} --initial-advertise-peer-urls {peers} \
             --initial-cluster t={peers} {more}"
        );
        let daemon =
            Daemon::start(Command::new("etcd").args(flags.split_whitespace()), dir, ports[0]);
        let health = || client().get(format!("{clients}/health")).send();
        eventually("etcd is healthy", || health().is_ok_and(|reply| reply.status() == 200));
        daemon
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.ports[0])
    }

    /// The number of keys that start with `prefix`.
    pub fn count(&self, prefix: &str) -> u64 {
        use base64::prelude::{BASE64_STANDARD, Engine};
        let [key, end] = [prefix, &format!("{prefix}~")].map(|key| BASE64_STANDARD.encode(key));
        let range = serde_json::json!({ "key": key, "range_end": end, "count_only": true });
        let reply = client().post(self.url() + "/v3/kv/range").json(&range).send().unwrap();
        let reply: serde_json::Value = reply.json().unwrap();
        reply["count"].as_str().map_or(0, |count| count.parse().unwrap())
    }

    pub fn stop(&mut self) {
        self.daemon.0.kill().unwrap();
        self.daemon.0.wait().unwrap();
    }

    pub fn restart(&mut self) {
        self.daemon = Self::spawn(self.dir.path(), self.ports, &self.flags);
    }

    /// Brings it back with no data.
    pub fn wipe(&mut self) {
        self.stop();
        fs::remove_dir_all(self.dir.path().join("data")).unwrap();
        self.restart();
    }

    pub fn port(&self) -> u16 {
        self.ports[0]
    }
}

pub struct Redis {
    pub daemon: Daemon,
    pub port: u16,
    dir: TempDir,
}

impl Redis {
    /// `config` is added to the server's file.
    pub fn start(config: &str) -> Self {
        let (port, dir) = (free_port(), tempfile::tempdir().unwrap());
        fs::write(
            dir.path().join("redis.conf"),
            format!("bind 127.0.0.1\nport {port}\n{config}\n"),
        )
        .unwrap();
        Self { daemon: Self::spawn(dir.path(), port), port, dir }
    }

    fn spawn(dir: &Path, port: u16) -> Daemon {
        let sentinel =
            fs::read_to_string(dir.join("redis.conf")).unwrap().contains("sentinel monitor");
        let mut command = Command::new("redis-server");
        Daemon::start(command.arg("redis.conf").args(sentinel.then_some("--sentinel")), dir, port)
    }

    pub fn cluster() -> [Self; 3] {
        let nodes = [(); 3]
            .map(|()| Self::start(&format!("cluster-enabled yes\ncluster-port {}", free_port())));
        let addresses = nodes.each_ref().map(|node| format!("127.0.0.1:{}", node.port)).join(" ");
        nodes[0].cli(&format!("--cluster create {addresses} --cluster-yes"));
        eventually("the cluster is up", || {
            nodes.iter().all(|node| node.cli("cluster info").contains("state:ok"))
        });
        nodes
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub fn cli(&self, words: &str) -> String {
        let output = Command::new("redis-cli")
            .args(["-p", &self.port.to_string()])
            .args(words.split(' '))
            .output();
        String::from_utf8_lossy(&output.unwrap().stdout).trim().into()
    }

    /// Stops the server and keeps its data.
    pub fn stop(&mut self) {
        self.cli("shutdown save");
        self.daemon.0.wait().unwrap();
    }

    pub fn restart(&mut self) {
        self.daemon = Self::spawn(self.dir.path(), self.port);
    }
}

/// A MariaDB server, and its URL less the database.
pub fn mariadb(databases: usize) -> (String, Daemon, TempDir) {
    let (port, dir) = (free_port().to_string(), tempfile::tempdir().unwrap());
    let base = Some(tools("usr")).filter(|usr| Path::new(usr).join("sbin/mariadbd").exists());
    let command = |program| {
        let mut command = Command::new(program);
        command.args(["--no-defaults", "--skip-name-resolve", "--innodb-log-file-size=16M"]);
        command.arg(format!("--basedir={}", base.as_deref().unwrap_or("/usr")));
        command.arg(format!("--datadir={}/data", dir.path().display()));
        command
    };
    let made = command("mariadb-install-db")
        .arg("--auth-root-authentication-method=normal")
        .output()
        .unwrap();
    assert!(made.status.success(), "{made:?}");
    let mut server = command("mariadbd");
    server.args([
        "--user=root",
        "--bind-address=127.0.0.1",
        "--socket=socket",
        &format!("--port={port}"),
    ]);
    let daemon = Daemon::start(&mut server, dir.path(), port.parse().unwrap());
    let create: String = (0..databases).map(|n| format!("CREATE DATABASE d{n};")).collect();
    let mut client = Command::new("mariadb");
    assert!(
        client
            .args(["--no-defaults", "-h127.0.0.1", "-uroot", "-P", &port, "-e", &create])
            .status()
            .unwrap()
            .success()
    );
    (format!("mysql://root@127.0.0.1:{port}/"), daemon, dir)
}

/// An S3 server with the bucket `cache`.
pub struct ObjectStore {
    pub url: String,
    pub keys: (&'static str, &'static str),
    /// Where Swift keeps its tokens.
    pub memcached_port: Option<u16>,
    _daemons: Vec<Daemon>,
    _dir: TempDir,
}

/// Keeps Swift to the current folder, and its log off the network.
const SWIFT_PRELUDE: &str = "import logging, sys; from swift.common import utils; utils.set_swift_dir('.'); \
    utils.ThreadSafeSysLogHandler = type('Quiet', (logging.NullHandler,), \
    {'__init__': lambda self, *args, **named: logging.NullHandler.__init__(self)})";

/// Swift's object server answers 404 if a PUT replaces the file that it has listed but not opened.
/// A real cluster then asks another replica. This one has none, so it looks again.
const SWIFT_REOPEN: &str = "
from swift.obj.diskfile import BaseDiskFile, DiskFileNotExist
open_once = BaseDiskFile.open
def open_twice(*arguments, **named):
    try:
        return open_once(*arguments, **named)
    except DiskFileNotExist:
        return open_once(*arguments, **named)
BaseDiskFile.open = open_twice
";

/// moto shows a new object before it has its metadata. S3 does not, so calls on keys take turns.
const MOTO: &str = "
import threading
from moto.s3.responses import S3Response
from moto.server import main
lock, respond = threading.RLock(), S3Response._key_response
def one_at_a_time(*arguments, **named):
    with lock:
        return respond(*arguments, **named)
S3Response._key_response = one_at_a_time
main()
";

impl ObjectStore {
    pub fn moto() -> Self {
        let (port, dir) = (free_port(), tempfile::tempdir().unwrap());
        let mut command = Command::new("python3");
        command.args(["-c", MOTO, "-H", "127.0.0.1", "-p", &port.to_string()]);
        command.env("PYTHONPATH", tools("moto")).env("AWS_EC2_METADATA_DISABLED", "true");
        command.env("AWS_ACCESS_KEY_ID", "test").env("AWS_SECRET_ACCESS_KEY", "test");
        let (daemon, url) =
            (Daemon::start(&mut command, dir.path(), port), format!("http://127.0.0.1:{port}"));
        client().put(format!("{url}/cache")).send().unwrap().error_for_status().unwrap();
        Self {
            url,
            keys: ("test", "test"),
            memcached_port: None,
            _daemons: vec![daemon],
            _dir: dir,
        }
    }

    /// Swift, with its S3 API too. Its key for temporary URLs is `sesame`.
    pub fn swift() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let (root, [cache_port, proxy_port]) = (dir.path(), [free_port(), free_port()]);
        let user =
            String::from_utf8(Command::new("id").arg("-un").output().unwrap().stdout).unwrap();
        fs::create_dir_all(root.join("devices/only")).unwrap();
        let hashing = "[swift-hash]\nswift_hash_path_suffix = s\n[storage-policy:0]\nname = p\ndefault = yes\n";
        fs::write(root.join("swift.conf"), hashing).unwrap();
        let serve = |role: &str, port: u16, filters: &str, rest: &str| {
            let (path, user) = (root.display(), user.trim());
            let config = format!(
                "[DEFAULT]\nbind_ip = 127.0.0.1\nbind_port = {port}\nworkers = 0\nuser = {user}\nswift_dir = {path}\n\
                 devices = {path}/devices\nmount_check = false\ndisable_fallocate = true\n[pipeline:main]\n\
                 pipeline = {filters} {role}-server\n[app:{role}-server]\nuse = egg:swift#{role}\n{rest}"
            );
            fs::write(root.join(format!("{role}.conf")), config).unwrap();
            let reopen = if role == "object" { SWIFT_REOPEN } else { "" };
            let program = format!(
                "{SWIFT_PRELUDE}\n{reopen}from swift.common import ring, wsgi; rings = ring.RingBuilder(2, 1, 0); \
                 rings.add_dev(dict(region=0, zone=0, weight=1, device='only', ip='127.0.0.1', port={port})); \
                 rings.rebalance(); rings.get_ring().save('{role}.ring.gz'); \
                 sys.exit(wsgi.run_wsgi('{path}/{role}.conf', '{role}-server', verbose=True))"
            );
            let mut command = Command::new("/usr/bin/python3");
            command
                .args(["-c", &program])
                .env("PYTHONPATH", tools("usr/lib/python3/dist-packages"));
            Daemon::start(&mut command, root, port)
        };
        let mut memcached = Command::new("memcached");
        memcached.args([
            "-l",
            "127.0.0.1",
            "-U",
            "0",
            "-u",
            user.trim(),
            "-p",
            &cache_port.to_string(),
        ]);
        let mut daemons = vec![Daemon::start(&mut memcached, root, cache_port)];
        daemons.extend(
            ["object", "container", "account"].map(|role| serve(role, free_port(), "", "")),
        );
        let filters =
            "catch_errors gatekeeper memcache listing_formats s3api tempurl tempauth copy slo dlo";
        let sections = filters.split(' ').map(|name| {
            let own = match name {
                "memcache" => format!("memcache_servers = 127.0.0.1:{cache_port}"),
                "tempauth" => "user_test_tester = testing .admin".into(),
                _ => String::new(),
            };
            format!("[filter:{name}]\nuse = egg:swift#{name}\n{own}\n")
        });
        let rest = format!(
            "account_autocreate = true\nerror_suppression_interval = 0\n{}",
            sections.collect::<String>()
        );
        daemons.push(serve("proxy", proxy_port, filters, &rest));

        let url = format!("http://127.0.0.1:{proxy_port}");
        let login = client().get(format!("{url}/auth/v1.0")).header("x-auth-user", "test:tester");
        let token =
            login.header("x-auth-key", "testing").send().unwrap().headers()["x-auth-token"].clone();
        let account = client()
            .post(format!("{url}/v1/AUTH_test"))
            .header("x-account-meta-temp-url-key", "sesame");
        for request in [account, client().put(format!("{url}/v1/AUTH_test/cache"))] {
            request.header("x-auth-token", &token).send().unwrap().error_for_status().unwrap();
        }
        Self {
            url,
            keys: ("test:tester", "testing"),
            memcached_port: Some(cache_port),
            _daemons: daemons,
            _dir: dir,
        }
    }

    /// A `[[provider]]` for its S3 API.
    pub fn provider(&self, name: &str, quality: u32) -> String {
        let Self { url, keys: (id, secret), .. } = self;
        format!(
            "[[provider]]\nname = '{name}'\ntype = 's3'\nquality = {quality}\nbucket = 'cache'\nregion = 'us-east-1'\n\
             endpoint = '{url}'\naccess_key_id = '{id}'\nsecret_access_key = '{secret}'\ntimeout = '60s'\n"
        )
    }
}
