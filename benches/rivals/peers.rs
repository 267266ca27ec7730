//! The other servers, each set up to win: one worker, keep-alive and no access log.

use std::fs;
use std::path::PathBuf;

use crate::Result;
use crate::server::{Server, pinned};
use crate::tls::Certificate;

/// Where `program`'s package is: unpacked by tests/install, or installed on the system.
pub fn root_of(program: &str) -> PathBuf {
    let unpacked = std::env::var_os("TERRACE_TEST_TOOLS").map(PathBuf::from);
    unpacked.filter(|root| root.join(program).exists()).unwrap_or_else(|| "/".into())
}

/// `open_files` says whether the keys fit in the cache of open files.
pub fn nginx_proxy(origin: u16, open_files: bool) -> Result<Server> {
    let http = format!(
        "proxy_cache_path cache levels=1:2 keys_zone=zone:64m inactive=1d use_temp_path=off;
         upstream origin {{ server 127.0.0.1:{origin}; keepalive 16; }}"
    );
    let location =
        "proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection '';
                    proxy_cache zone; proxy_cache_valid 1d;";
    nginx("nginx proxy_cache", &http, location, open_files, None)
}

/// Serves the files that PUT stores.
pub fn nginx_files(name: &str, open_files: bool) -> Result<Server> {
    let location = "root files; dav_methods PUT; create_full_put_path on; client_max_body_size 0;";
    nginx(name, "", location, open_files, None)
}

pub fn nginx(
    name: &str,
    http: &str,
    location: &str,
    open_files: bool,
    tls: Option<&Certificate>,
) -> Result<Server> {
    Server::start(name, |dir, port| {
        let open =
            if open_files { "max=4096 inactive=1h; open_file_cache_valid 1h" } else { "off" };
        let paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
        let paths = paths.map(|kind| format!("{kind}_temp_path {kind};")).concat();
        // As root, it would run its worker as a user who cannot reach the folder.
        let user = if rustix::process::geteuid().is_root() { "user root;" } else { "" };
        let ssl = tls.map_or_else(String::new, |tls| {
            let (chain, key) = (tls.chain(), tls.key());
            format!(
                "ssl; ssl_protocols TLSv1.3; ssl_certificate {chain}; ssl_certificate_key {key}"
            )
        });
        let config = format!(
            "{user} daemon off; worker_processes 1; pid pid; error_log stderr;
             events {{ worker_connections 4096; }}
             http {{
               access_log off; sendfile on; tcp_nopush off; keepalive_requests 1000000000;
               open_file_cache {open}; {paths} {http}
               server {{ listen 127.0.0.1:{port} {ssl}; location / {{ {location} }} }}
             }}"
        );
        fs::write(dir.join("nginx.conf"), config)?;
        let mut command = pinned("0", "nginx");
        command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(dir);
        Ok(command)
    })
}

pub fn varnish(origin: u16) -> Result<Server> {
    Server::start("Varnish", |dir, port| {
        let mut command = pinned("0", "varnishd");
        command.args(["-F", "-j", "none", "-T", "none", "-s", "malloc,256m", "-t", "86400"]);
        command.args(["-a", &format!("127.0.0.1:{port}"), "-b", &format!("127.0.0.1:{origin}")]);
        command.args([
            "-p",
            "thread_pools=1",
            "-p",
            "vsl_mask=-ReqHeader,-RespHeader,-Timestamp,-VCL_call,-VCL_return",
        ]);
        command.arg("-n").arg(dir.join("work"));
        Ok(command)
    })
}

pub fn traffic_server(origin: u16) -> Result<Server> {
    Server::start("Traffic Server", |dir, port| {
        let (root, here) = (root_of("usr/bin/traffic_server"), dir.display());
        let library = root.join("usr/lib/trafficserver");
        let templates = root.join("etc/trafficserver/body_factory");
        let own = [
            "prefix",
            "sysconfdir",
            "datadir",
            "localstatedir",
            "runtimedir",
            "logdir",
            "cachedir",
        ];
        let packaged = [
            ("exec_prefix", root.join("usr")),
            ("bindir", root.join("usr/bin")),
            ("sbindir", root.join("usr/sbin")),
            ("includedir", root.join("usr/include")),
            ("libdir", library.clone()),
            ("libexecdir", library.join("modules")),
        ];
        let layout = own.map(|name| (name, dir.to_owned())).into_iter().chain(packaged);
        let layout: String =
            layout.map(|(name, path)| format!("{name}: {}\n", path.display())).collect();
        let records = [
            &format!("http.server_ports STRING {port}:ip-in=127.0.0.1"),
            &format!("body_factory.template_sets_dir STRING {}", templates.display()),
            "admin.user_id STRING #-1",
            "exec_thread.autoconfig INT 0",
            "exec_thread.limit INT 1",
            "exec_thread.affinity INT 0",
            "log.logging_enabled INT 0",
            "crash_log_helper STRING NULL",
            "http.wait_for_cache INT 2",
            "cache.ram_cache.size INT 268435456",
            "cache.ram_cache.use_seen_filter INT 0",
            "cache.ram_cache_cutoff INT 4194304",
        ];
        let files = [
            ("runroot.yaml", layout),
            (
                "records.config",
                records.map(|record| format!("CONFIG proxy.config.{record}\n")).concat(),
            ),
            ("remap.config", format!("map / http://127.0.0.1:{origin}/\n")),
            ("storage.config", format!("{here} 512M\n")),
            (
                "ip_allow.yaml",
                "ip_allow: [{apply: in, ip_addrs: 127.0.0.1, action: allow, methods: ALL}]".into(),
            ),
        ];
        files.into_iter().try_for_each(|(name, text)| fs::write(dir.join(name), text))?;
        let inherited = std::env::var_os("LD_LIBRARY_PATH").unwrap_or_default();
        let libraries = std::env::join_paths(std::env::split_paths(&inherited).chain([library]))?;
        let mut command = pinned("0", "traffic_server");
        command.env("TS_RUNROOT", dir.join("runroot.yaml")).env("LD_LIBRARY_PATH", libraries);
        Ok(command)
    })
}

pub fn redis() -> Result<Server> {
    Server::start("Redis", |_, port| {
        let mut command = pinned("0", "redis-server");
        command.args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", ""]);
        Ok(command)
    })
}

pub fn memcached() -> Result<Server> {
    Server::start("memcached", |_, port| {
        let mut command = pinned("0", "memcached");
        command.args(["-t", "1", "-u", "root", "-l", "127.0.0.1", "-p", &port.to_string()]);
        Ok(command)
    })
}
