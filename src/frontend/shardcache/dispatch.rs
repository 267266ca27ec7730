//! What each command of the binary protocol does.

use std::io;
use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use terrace_tiers::{Body, ByteRange, Key, Listed, Want};

use super::ShardService;
use super::codec::Mode;
use super::connection::{BinaryConnection, BinaryRequest};
use crate::cluster::{Nodes, Step};
use crate::engine::Error;
use crate::gateway::Caller;

const GET: u8 = 0x01;
pub(super) const SET: u8 = 0x02;
const DEL: u8 = 0x03;
const EVICT: u8 = 0x04;
const GET_ASYNC: u8 = 0x05;
const GET_OFFSET: u8 = 0x06;
pub(super) const ADD: u8 = 0x07;
const EXISTS: u8 = 0x08;
const TOUCH: u8 = 0x09;
const MIGRATION_ABORT: u8 = 0x21;
pub(super) const MIGRATION_BEGIN: u8 = 0x22;
const MIGRATION_END: u8 = 0x23;
const CHECK: u8 = 0x31;
const STATS: u8 = 0x32;
const GET_INDEX: u8 = 0x41;
const INDEX_REPLY: u8 = 0x42;
const REPLY: u8 = 0x99;

#[derive(Clone, Copy)]
enum StatusByte {
    Ok = 0x00,
    Yes = 0x01,
    Exists = 0x02,
    No = 0xfe,
    Err = 0xff,
}

impl BinaryRequest {
    fn key(&self) -> Result<Key, Error> {
        let bytes = self.records.first().cloned().unwrap_or_default();
        Key::new(bytes).map_err(|cause| Error::Invalid(cause.to_string()))
    }

    fn number(&self, record: usize) -> Option<u64> {
        Some(u32::from_be_bytes(self.records.get(record)?[..].try_into().ok()?).into())
    }
}

fn is_denied(error: &Error) -> bool {
    matches!(error, Error::Forbidden(_) | Error::Unauthenticated(_))
}

impl ShardService {
    pub(super) async fn answer(
        &self,
        caller: &Caller,
        request: BinaryRequest,
        connection: &mut BinaryConnection,
    ) -> io::Result<()> {
        let mode = request.mode;
        let nothing = || Body::Bytes(Bytes::new());
        let status = match request.code {
            GET | GET_ASYNC | GET_OFFSET => {
                let value = self.value(caller, &request).await;
                return connection.reply(REPLY, mode, value.unwrap_or_else(nothing)).await;
            }
            STATS => match self.stats_text(caller) {
                Ok(text) => return connection.reply(REPLY, mode, Body::Bytes(text.into())).await,
                Err(_) => StatusByte::Err,
            },
            GET_INDEX => return Box::pin(self.send_index(caller, mode, connection)).await,
            // Boxed, to keep the future of a hit small.
            _ => match Box::pin(self.status(caller, request)).await {
                Ok(status) => status,
                Err(Error::ConditionFailed) => StatusByte::Exists,
                Err(_) => StatusByte::Err,
            },
        };
        connection.reply(REPLY, Mode::Whole, Body::Bytes(vec![status as u8].into())).await
    }

    async fn value(&self, caller: &Caller, request: &BinaryRequest) -> Option<Body> {
        let mut want = Want::Whole;
        if request.code == GET_OFFSET {
            let start = request.number(1)?;
            let length = request.number(2)?;
            want = Want::Range(ByteRange::Span { start, end: start + length });
        }
        Some(self.get(caller, &request.key().ok()?, want).await.ok()??.body)
    }

    async fn status(&self, caller: &Caller, request: BinaryRequest) -> Result<StatusByte, Error> {
        // These are OK whatever comes of them.
        let unless_denied =
            |outcome: Result<(), Error>| outcome.err().filter(is_denied).map_or(Ok(()), Err);
        match request.code {
            SET | ADD => self.store(caller, &request).await?,
            DEL => self.delete(caller, &request.key()?).await?,
            EVICT => unless_denied(self.evict(caller, &request.key()?).await)?,
            TOUCH => unless_denied(self.get(caller, &request.key()?, Want::Whole).await.map(drop))?,
            EXISTS => {
                let found = self.get(caller, &request.key()?, Want::Head).await?;
                return Ok(if found.is_some() { StatusByte::Yes } else { StatusByte::No });
            }
            MIGRATION_BEGIN => unless_denied(self.begin_migration(caller, &request).await)?,
            MIGRATION_ABORT => drop(self.gateway.migrate(caller, Step::Abort).await?),
            MIGRATION_END => drop(self.gateway.migrate(caller, Step::End).await?),
            CHECK => {}
            _ => return Ok(StatusByte::Err),
        }
        Ok(StatusByte::Ok)
    }

    async fn store(&self, caller: &Caller, request: &BinaryRequest) -> Result<(), Error> {
        let (size, value) = match (&request.spooled, request.records.get(1)) {
            (Some(spooled), _) => (spooled.size(), spooled.body()),
            (None, Some(value)) if !value.is_empty() => {
                (value.len() as u64, Body::Bytes(value.clone()))
            }
            (None, _) => return Err(Error::Invalid("the value is empty".into())),
        };
        let ttl = request.number(2).filter(|&seconds| seconds > 0).map(Duration::from_secs);
        let put = self.write(size, ttl, request.code == ADD);
        self.set(caller, &request.key()?, put, value.into_stream()).await
    }

    /// The reply cannot name a cause, so the log does.
    async fn begin_migration(&self, caller: &Caller, request: &BinaryRequest) -> Result<(), Error> {
        let list = String::from_utf8_lossy(request.records.first().map_or(&[], |list| list));
        let nodes = Nodes::parse(list.trim_end_matches('\0')).map_err(Error::Invalid);
        let begun = async { self.gateway.migrate(caller, Step::Begin(nodes?)).await.map(drop) };
        begun.await.inspect_err(|cause| tracing::warn!(cause = cause.to_string(), "MGB is ignored"))
    }

    fn stats_text(&self, caller: &Caller) -> Result<String, Error> {
        let report = self.report(caller)?;
        let nodes: Vec<_> =
            report.nodes.iter().map(|(label, at)| format!("{label}:{at}")).collect();
        let head = format!(
            "libshardcache_version;1.1\r\nlibshardcache_build_info;Terrace {}\r\n\
             num_nodes;{}\r\nnodes;{}\r\n",
            env!("CARGO_PKG_VERSION"),
            nodes.len(),
            nodes.join(","),
        );
        let lines = report.counters.iter().map(|(name, value)| format!("{name};{value}\r\n"));
        Ok([head].into_iter().chain(lines).collect())
    }

    async fn send_index(
        &self,
        caller: &Caller,
        mode: Mode,
        connection: &mut BinaryConnection,
    ) -> io::Result<()> {
        let entry = |Listed { key, size, .. }| {
            let key = key.as_bytes();
            let size = u32::try_from(size).unwrap_or(u32::MAX);
            Bytes::from([&(key.len() as u32).to_be_bytes(), key, &size.to_be_bytes()].concat())
        };
        let mut listed = pin!(self.index(*caller).peekable());
        if listed.as_mut().peek().await.is_some_and(Result::is_err) {
            let failed = Body::Bytes(vec![StatusByte::Err as u8].into());
            return connection.reply(REPLY, Mode::Whole, failed).await;
        }
        let entries = listed.map_ok(entry).map_err(io::Error::other);
        let end = stream::iter([Ok(Bytes::from_static(&[0; 8]))]);
        connection.stream(INDEX_REPLY, mode, entries.chain(end)).await
    }
}
