//! A fuzz target for what Terrace's own API reads from a request's head.

use std::rc::Rc;
use std::sync::Arc;

use actix_web::HttpRequest;
use terrace_tiers::testing::head;
use tokio::runtime::Runtime;

use super::{Call, Options, Worker, objects, target};
use crate::fuzz::{Target, request};
use crate::gateway::Caller;
use crate::{Config, Terrace};

pub(crate) const REQUEST: Target = Target {
    name: "http-request",
    run: |input| {
        request(input).iter().for_each(|request| CACHE.with(|cache| read(&cache.0, request)))
    },
    seeds: || {
        vec![
            b"/v1/objects/a%2Fb?prefix=a+%ff&limit=1\nrange:bytes=1-2\nif-range:\"0123456789abcdef\"\n\
              if-none-match:W/\"0123456789abcdef\", *\nif-modified-since:Sun, 06 Nov 1994 08:49:37 GMT".into(),
            b"/v1/objects/k\nx-terrace-ttl:1h 5s\nx-terrace-meta:m\nx-terrace-sync:all\nrange:bytes=-5\n\
              x-terrace-providers:ram\nx-terrace-volatile:1\nif-unmodified-since:Sun Nov  6 08:49:37 1994".into(),
        ]
    },
};

thread_local! {
    static CACHE: (Rc<Worker>, Terrace, Runtime, tempfile::TempDir) = {
        let (folder, runtime) = (tempfile::tempdir().unwrap(), Runtime::new().unwrap());
        let config = format!("data_dir = {:?}\n[[provider]]\nname = 'ram'\ntype = 'memory'", folder.path());
        let terrace = runtime.block_on(Terrace::builder(Config::from_toml(config)).start()).unwrap();
        let options = Options { name: "http", workers: 1, tls: false, tokenless: None, limits: Default::default() };
        let worker = Worker::new(terrace.gateway.clone(), super::Shared::new(Arc::default()), options);
        (Rc::new(worker), terrace, runtime, folder)
    };
}

fn read(worker: &Worker, request: &HttpRequest) {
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
