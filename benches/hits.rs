//! Requests a second for 1 KiB hits: from memory, beside an actix-web handler that only looks up
//! a map, and from Redis, beside `redis-benchmark`.
//!
//! Servers run on core 0 and the load on core 1, in alternating rounds. Run it with `benches/run`.

mod support;

use std::collections::HashMap;
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::Stdio;

use actix_web::{App, HttpRequest, HttpResponse, HttpServer, web};
use bytes::Bytes;

use support::{BODY, PATH, Result, Server, pinned};

const ROUNDS: usize = 7;

fn main() -> Result<()> {
    if std::env::args().any(|argument| argument == "bare") {
        return serve_bare();
    }
    let dir = tempfile::tempdir()?;
    let bare = Server::start(pinned("0", std::env::current_exe()?).arg("bare"))?;
    compare(&terrace(dir.path(), "", "ram")?, "bare", || bare.load())?;

    let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port().to_string();
    let mut command = pinned("0", "redis-server");
    command.args(["--bind", "127.0.0.1", "--port", &port, "--save", ""]).current_dir(&dir);
    let redis = Server {
        child: command.stdout(Stdio::null()).spawn()?,
        address: format!("127.0.0.1:{port}"),
    };
    let listens = |_| {
        std::thread::sleep(std::time::Duration::from_millis(50));
        TcpStream::connect(&redis.address).is_ok()
    };
    (0..200).any(listens).then_some(()).ok_or("Redis did not start")?;
    let config = format!("[[provider]]\ntype = 'redis'\nurl = 'redis://{}'", redis.address);
    let redis_benchmark = |test, requests| {
        let arguments =
            ["-p", &port, "-t", test, "-n", requests, "-c", "64", "-d", "1024", "--csv"];
        let report =
            String::from_utf8(pinned("1", "redis-benchmark").args(arguments).output()?.stdout)?;
        let rate = report.lines().last().and_then(|row| row.split('"').nth(3));
        Ok(rate.ok_or("redis-benchmark failed")?.parse()?)
    };
    redis_benchmark("set", "64")?;
    compare(&terrace(dir.path(), &config, "redis")?, "redis-benchmark", || {
        redis_benchmark("get", "200000")
    })
}

/// A server whose one object is served by `tier`.
fn terrace(dir: &Path, config: &str, tier: &str) -> Result<Server> {
    std::fs::write(dir.join("terrace.toml"), config)?;
    let arguments = ["--port", "0", "--config", "terrace.toml", "--log-level", "warn"];
    let terrace =
        Server::start(pinned("0", env!("CARGO_BIN_EXE_terrace")).args(arguments).current_dir(dir))?;
    terrace.call("PUT", &BODY)?;
    let reply = terrace.call("GET", b"")?;
    if !reply.contains(&format!("x-terrace-tier: {tier}")) || !reply.as_bytes().ends_with(&BODY) {
        return Err(format!("not a hit in {tier}: {reply}").into());
    }
    Ok(terrace)
}

fn compare(terrace: &Server, peer: &str, load_peer: impl Fn() -> Result<f64>) -> Result<()> {
    let mut ratios = Vec::new();
    for round in 1..=ROUNDS {
        let (ours, theirs) = (terrace.load()?, load_peer()?);
        println!("round {round}: Terrace {ours:.0}/s, {peer} {theirs:.0}/s");
        ratios.push(ours / theirs);
    }
    support::print_median(ratios);
    Ok(())
}

fn serve_bare() -> Result<()> {
    async fn look_up(request: HttpRequest, map: web::Data<HashMap<&str, Bytes>>) -> HttpResponse {
        match map.get(request.path()) {
            Some(body) => HttpResponse::Ok().body(body.clone()),
            None => HttpResponse::NotFound().finish(),
        }
    }
    let listener = TcpListener::bind("127.0.0.1:0")?;
    println!("http://{}", listener.local_addr()?);
    let map = web::Data::new(HashMap::from([(PATH, Bytes::copy_from_slice(&BODY))]));
    let app = move || App::new().app_data(map.clone()).default_service(web::to(look_up));
    let server =
        async { HttpServer::new(app).workers(1).tcp_nodelay(true).listen(listener)?.run().await };
    Ok(actix_web::rt::System::new().block_on(server)?)
}

impl Server {
    /// Requests a second.
    fn load(&self) -> Result<f64> {
        let report = self.wrk(64)?;
        let rate = report.lines().find_map(|line| line.strip_prefix("Requests/sec:"));
        Ok(rate.ok_or("wrk gave no rate")?.trim().parse()?)
    }
}
