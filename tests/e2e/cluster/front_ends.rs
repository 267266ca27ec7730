//! The other front ends, and TLS, in a cluster.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;

use super::{Cluster, KEYS};
use crate::cacheorbust::rig::Memcached;
use crate::support::stores::free_port;
use crate::support::{Terrace, body, eventually};

#[test]
fn tills_routes_reach_the_owner() {
    let cluster = Cluster::of_three("");
    let route = format!("/api/v1/object/{}", KEYS[1]);
    let post = cluster[1].request("POST", &route).header("x-till-lifespan", "60").body("v");
    assert!(post.send().unwrap().status().is_success());
    assert_eq!(cluster.stored(2), 1.0);
    assert_eq!(cluster[3].request("GET", &route).send().unwrap().text().unwrap(), "v");
}

#[test]
fn cacheorbust_misses_on_all_nodes_make_one_fetch() {
    let site = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut cluster = Cluster::new("");
    let prefix = format!("http://{}/", site.local_addr().unwrap());
    let mut clients = [1, 2, 3].map(|node| {
        let port = free_port();
        cluster.rest =
            format!("[cacheorbust]\nport = {port}\nserver_threads = 1\nurl_prefix = '{prefix}'");
        cluster.start(node, &[1, 2, 3], "", &[]);
        Memcached::connect(port)
    });
    assert_eq!(clients[1].ask("get hello"), "END\r\n");
    let (mut fetch, _) = site.accept().unwrap();
    assert_eq!([clients[0].ask("get hello"), clients[2].ask("get hello")], ["END\r\n"; 2]);
    let forwarded = || cluster[3].metric("terrace_cluster_forwarded_total", &[]);
    eventually("the owner has been asked for the key, and whether to fetch it", || {
        forwarded() >= 2.0
    });
    BufReader::new(&fetch).lines().find(|line| line.as_ref().unwrap().is_empty());
    fetch.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\nv").unwrap();
    for client in &mut clients {
        eventually("the key hits", || client.ask("get hello").starts_with("VALUE"));
    }
    site.set_nonblocking(true).unwrap();
    assert!(site.accept().is_err(), "a second fetch reached the site");
}

#[test]
#[ignore = "needs openssl; run tests/run"]
fn links_use_tls_and_check_the_certificate() {
    let mut cluster = Cluster::new("");
    let issued = tempfile::tempdir().unwrap();
    let client = crate::tls::issue(issued.path(), "ec -pkeyopt ec_paramgen_curve:P-256");
    let other = tempfile::tempdir().unwrap();
    crate::tls::issue(other.path(), "ec -pkeyopt ec_paramgen_curve:P-256");
    for (node, trusts) in [(1, &issued), (2, &issued), (3, &other)] {
        let dir = tempfile::tempdir().unwrap();
        for name in ["cert.pem", "key.pem"] {
            fs::copy(issued.path().join(name), dir.path().join(name)).unwrap();
        }
        fs::copy(trusts.path().join("cert.pem"), dir.path().join("trusted.pem")).unwrap();
        fs::write(dir.path().join("flags"), "").unwrap();
        let config =
            cluster.config(node, &[1, 2, 3], "tls = { cert = 'cert.pem', key = 'key.pem' }");
        cluster.nodes.insert(node, Terrace::start_in(dir, &config));
    }
    let url = |node| format!("https://{}/v1/objects/{}", cluster.address(node), KEYS[1]);
    assert_eq!(client.put(url(1)).body(body(1, 3 << 20)).send().unwrap().status(), 201);
    assert!(client.get(url(1)).send().unwrap().bytes().unwrap() == body(1, 3 << 20));
    super::assert_reply(client.get(url(3)).send().unwrap(), 404, "certificate");
}
