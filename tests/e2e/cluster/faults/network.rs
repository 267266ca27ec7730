//! A network of namespaces, in which packets are really dropped.
//!
//! The test runs again inside a namespace of its own, which is the router and has the clients, etcd
//! and Redis. Each node has a further one, joined to it by a pair of virtual interfaces. A user
//! namespace around them all makes root unnecessary.

use std::io::Write;
use std::process::{Command, Stdio};
use std::{env, fs};

use crate::support::eventually;
use crate::support::programs::succeed;
use crate::support::stores::Daemon;

pub const ETCD: &str = "10.77.0.2";
pub const REDIS: &str = "10.77.0.3";
const INSIDE: &str = "TERRACE_TEST_NAMESPACE";

/// Whether this is the run inside the namespace. If not, that run has passed.
pub fn is_inside() -> bool {
    if env::var_os(INSIDE).is_some() {
        let interfaces = fs::read_to_string("/proc/self/net/dev").unwrap();
        assert_eq!(interfaces.matches(':').count(), 1, "this is no new namespace: {interfaces}");
        return true;
    }
    let mut again = Command::new("unshare");
    again.args(["--map-root-user", "--net"]).arg(env::current_exe().unwrap()).env(INSIDE, "1");
    again.args([
        "--exact",
        std::thread::current().name().unwrap(),
        "--include-ignored",
        "--nocapture",
    ]);
    let output = again.output().unwrap();
    let said = String::from_utf8_lossy(&output.stdout);
    println!("{said}{}", String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success() && said.contains("1 passed"));
    false
}

pub fn address(host: usize) -> String {
    format!("10.77.{}.2", host + 1)
}

/// Stops the connections, old and new, that `from` opens to `to`.
#[derive(Debug, Clone)]
pub struct Block {
    pub from: String,
    pub to: String,
    pub rejects: bool,
}

/// Each host's namespace lasts as long as its process here.
pub struct Network(Vec<Daemon>);

fn shell(script: &str) {
    succeed(Command::new("sh").args(["-ec", script]));
}

impl Network {
    pub fn new(hosts: usize) -> Self {
        shell(&format!("ip link set lo up; ip addr add {ETCD} dev lo; ip addr add {REDIS} dev lo"));
        fs::write("/proc/sys/net/ipv4/ip_forward", "1").unwrap();
        let namespace = |process: &str| fs::read_link(format!("/proc/{process}/ns/net")).unwrap();
        let host = |host: usize| {
            let mut holder = Command::new("unshare");
            let holder = holder.args(["--net", "cat"]).stdin(Stdio::piped()).spawn().unwrap();
            let process = holder.id().to_string();
            eventually("it has its namespace", || namespace(&process) != namespace("self"));
            let router = format!("10.77.{}.1", host + 1);
            shell(&format!(
                "ip link add name host{host} type veth peer name eth0 netns {process}
                 ip addr add {router}/24 dev host{host}; ip link set host{host} up
                 nsenter -t {process} -n sh -ec 'ip link set lo up; ip link set eth0 up
                   ip addr add {}/24 dev eth0; ip route add default via {router}'",
                address(host)
            ));
            Daemon(holder)
        };
        let network = Self((0..hosts).map(host).collect());
        network.block(&[]);
        network
    }

    /// A shell command that has the command in `$@` run on `host`.
    pub fn enter(&self, host: usize) -> String {
        format!("set -- nsenter -t {} -n \"$@\"", self.0[host].0.id())
    }

    /// Puts `blocks` in place of those before.
    pub fn block(&self, blocks: &[Block]) {
        let rule = |Block { from, to, rejects }: &Block| {
            let verdict = if *rejects { "meta l4proto tcp reject with tcp reset" } else { "drop" };
            format!("ct original ip saddr {from} ct original ip daddr {to} {verdict}\n")
        };
        // The counter keeps connections tracked while nothing is blocked.
        let rules: String =
            blocks.iter().map(rule).chain(["ct state new counter\n".into()]).collect();
        let chain =
            |hook| format!("chain {hook}_ {{\ntype filter hook {hook} priority 0\n{rules}}}\n");
        let table = format!(
            "flush ruleset\ntable ip faults {{\n{}{}}}\n",
            chain("input"),
            chain("forward")
        );
        let mut nft = Command::new("nft").args(["-f", "-"]).stdin(Stdio::piped()).spawn().unwrap();
        nft.stdin.take().unwrap().write_all(table.as_bytes()).unwrap();
        assert!(nft.wait().unwrap().success(), "{table}");
    }
}
