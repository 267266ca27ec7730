//! A fuzz target for what Terrace's own API reads from a request's head.

use terrace_tiers::testing::head;

use super::{Call, Shared, Worker, objects};
use crate::frontend::http::server::ServerOptions;
use crate::frontend::http::{Request, target};
use crate::fuzzing::request;
use crate::gateway::{Caller, Gateway};

pub(crate) fn run(gateway: &Gateway, input: &[u8]) {
    let options =
        ServerOptions { name: "http", workers: 1, tls: false, limits: Default::default() };
    let worker =
        Worker::new(gateway.clone(), Shared::new(Vec::new()), ([127, 0, 0, 1], 0).into(), options);
    request(input).into_iter().for_each(|request| read(&worker, &Request(request)));
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    vec![
        b"/v1/objects/a%2Fb?prefix=a+%ff&limit=1\nrange:bytes=1-2\nif-range:\"0123456789abcdef\"\n\
          if-none-match:W/\"0123456789abcdef\", *\nif-modified-since:Sun, 06 Nov 1994 08:49:37 GMT".into(),
        b"/v1/objects/k\nx-terrace-ttl:1h 5s\nx-terrace-meta:m\nx-terrace-sync:all\nrange:bytes=-5\n\
          x-terrace-providers:ram\nx-terrace-volatile:1\nif-unmodified-since:Sun Nov  6 08:49:37 1994".into(),
    ]
}

fn read(worker: &Worker, request: &Request) {
    let call = Call::new(worker, Caller::TRUSTED, request);
    if let Some(Ok(key)) = request.path().strip_prefix(objects::PREFIX).map(target::key) {
        assert_eq!(target::key(&target::encode(key.as_bytes())).unwrap(), key);
    }
    if let Some(range) = call.range() {
        let part = terrace_tiers::Want::Range(range).resolve(10);
        assert!(part.start <= part.end && part.end <= 10);
    }
    let stored = head(1, b"body");
    let _ = (call.unmet_condition(&stored), call.range_applies(&stored), call.parameter("prefix"));
    let _ = (call.ttl(), call.labels(), call.volatile(), call.change());
}
