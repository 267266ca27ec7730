//! The fastest servers that Debian has. Most are no caches, and serve the objects as static files.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use tempfile::TempDir;

use crate::Result;
use crate::origin::{body, path};
use crate::peers::{self, root_of};
use crate::server::{Server, pinned};
use crate::tls::Certificate;

type Tls<'a> = Option<&'a Arc<Certificate>>;

/// The objects as files, under the paths that Terrace serves them at.
pub fn files(count: usize, size: usize) -> Result<TempDir> {
    let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
    fs::create_dir_all(dir.path().join("v1/objects"))?;
    for id in 0..count {
        fs::write(dir.path().join(&path(id)[1..]), body(id, size))?;
    }
    Ok(dir)
}

/// nginx, lighttpd and h2o over `files`. `are_few` says whether they can all be kept open.
pub fn static_servers(files: &Path, are_few: bool, tls: Tls) -> Result<[Server; 3]> {
    let location = format!("root {};", files.display());
    let nginx = peers::nginx("nginx static", "", &location, are_few, tls.map(Arc::as_ref))?;
    Ok([nginx, lighttpd(files, tls)?, h2o(files, tls)?].map(|server| server.over(tls)))
}

fn lighttpd(files: &Path, tls: Tls) -> Result<Server> {
    Server::start("lighttpd", |dir, port| {
        let ssl = tls.map_or_else(String::new, |tls| {
            format!(
                "server.modules = (\"mod_openssl\")\nssl.engine = \"enable\"
                 ssl.pemfile = {:?}\nssl.privkey = {:?}",
                tls.chain(),
                tls.key()
            )
        });
        let config = format!(
            "server.document-root = {files:?}\nserver.bind = \"127.0.0.1\"\nserver.port = {port}
             server.max-keep-alive-requests = 65535\nserver.max-keep-alive-idle = 60
             mimetype.assign = (\"\" => \"application/x-binary\")\n{ssl}\n"
        );
        fs::write(dir.join("lighttpd.conf"), config)?;
        let mut command = pinned("0", "lighttpd");
        command.args(["-D", "-f", "lighttpd.conf", "-m"]);
        command.arg(root_of("usr/sbin/lighttpd").join("usr/lib/lighttpd"));
        Ok(command)
    })
}

fn h2o(files: &Path, tls: Tls) -> Result<Server> {
    Server::start("h2o", |dir, port| {
        let ssl = tls.map_or_else(String::new, |tls| {
            format!(
                ", ssl: {{certificate-file: {:?}, key-file: {:?}, ocsp-update-interval: 0, \
                 neverbleed: OFF}}",
                tls.chain(),
                tls.key()
            )
        });
        // As root, it would run as a user who cannot reach the folder.
        let user = if rustix::process::geteuid().is_root() { "user: root" } else { "" };
        let config = format!(
            "{user}\nnum-threads: 1\nlisten: {{host: 127.0.0.1, port: {port}{ssl}}}\n\
             hosts: {{default: {{paths: {{/: {{file.dir: {files:?}}}}}}}}}\n"
        );
        fs::write(dir.join("h2o.conf"), config)?;
        let mut command = pinned("0", "h2o");
        command.env("H2O_ROOT", root_of("usr/bin/h2o").join("usr")).args(["-c", "h2o.conf"]);
        Ok(command)
    })
}

/// HAProxy with its cache, in front of `origin`.
pub fn haproxy(origin: u16, tls: Tls) -> Result<Server> {
    let server = Server::start("HAProxy", |dir, port| {
        let ssl = tls.map_or_else(String::new, |tls| format!("ssl crt {}", tls.chain()));
        let config = format!(
            "global\n nbthread 1\n maxconn 1000\n\
             defaults\n mode http\n timeout client 5m\n timeout server 5m\n timeout connect 5s\n\
             cache objects\n total-max-size 256\n max-object-size 2000000\n max-age 86400\n\
             listen cached\n bind 127.0.0.1:{port} {ssl}\n http-request cache-use objects\n \
             http-response cache-store objects\n server origin 127.0.0.1:{origin}\n"
        );
        fs::write(dir.join("haproxy.cfg"), config)?;
        let mut command = pinned("0", "haproxy");
        command.args(["-db", "-f", "haproxy.cfg"]);
        Ok(command)
    })?;
    Ok(server.over(tls))
}
