//! What each command of the binary protocol does.

use std::io;
use std::pin::pin;
use std::sync::LazyLock;
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures::{Stream, StreamExt, TryStreamExt, stream};
use regex::Regex;
use terrace_tiers::{Body, ByteRange, Key, Listed, Want};

use super::ShardService;
use super::codec::Mode;
use super::connection::{BinaryConnection, BinaryRequest};
use crate::cluster::{Nodes, Step};
use crate::engine::{Error, Hit, Staged};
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
pub(super) const CAS: u8 = 0x0a;
pub(super) const EVICT_MULTI: u8 = 0x0e;
const INCREMENT: u8 = 0x10;
const DECREMENT: u8 = 0x11;
const MIGRATION_ABORT: u8 = 0x21;
pub(super) const MIGRATION_BEGIN: u8 = 0x22;
const MIGRATION_END: u8 = 0x23;
const CHECK: u8 = 0x31;
const STATS: u8 = 0x32;
const GET_INDEX: u8 = 0x41;
const INDEX_REPLY: u8 = 0x42;
const ERROR_REPLY: u8 = 0x98;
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

    fn ttl(&self, record: usize) -> Option<Duration> {
        self.number(record).filter(|&seconds| seconds > 0).map(Duration::from_secs)
    }

    fn record(&self, record: usize) -> Bytes {
        self.records.get(record).cloned().unwrap_or_default()
    }

    /// An integer in decimal digits. An empty record is 0.
    fn amount(&self, record: usize) -> Result<i64, Error> {
        let digits = self.record(record);
        if digits.is_empty() { Ok(0) } else { super::atomic::integer(&digits) }
    }

    /// The keys of an array: their number, then each with its length.
    fn keys(&self) -> Option<Vec<Key>> {
        let mut array = self.record(0);
        let keys = (0..array.try_get_u32().ok()?).map(|_| {
            let length = array.try_get_u32().ok()? as usize;
            Key::new((length <= array.len()).then(|| array.split_to(length))?).ok()
        });
        keys.collect()
    }
}

impl BinaryConnection {
    /// Tells a client of version 2 why its connection is about to close.
    pub(super) async fn send_error(&mut self, cause: &str) -> io::Result<()> {
        let status = Body::Bytes(vec![StatusByte::Err as u8].into());
        self.stream_version_2(ERROR_REPLY, 1, status, &[cause.as_bytes()]).await
    }

    async fn send_status(&mut self, mode: Mode, status: StatusByte) -> io::Result<()> {
        let mode = if mode == Mode::Chunked { Mode::Whole } else { mode };
        self.reply(REPLY, mode, &[status as u8]).await
    }
}

/// A value that is ready to send in version 2, which states its length first.
struct SizedValue {
    length: u32,
    body: Body,
    /// How much of the whole value lies beyond this part.
    remaining: u32,
}

fn record_length(bytes: u64) -> Result<u32, Error> {
    u32::try_from(bytes).map_err(|_| Error::TooLarge { limit: u32::MAX.into() })
}

/// The C client writes a colon and leftover memory after each node's port, commas included.
fn without_leftovers(list: &str) -> String {
    static NODE: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r"^([^:]+:(?:\[[^\]]*\]|[^:\[]+):[0-9]+):").expect("the pattern is a constant")
    });
    if !NODE.is_match(list) {
        return list.to_owned();
    }
    let mut seen = std::collections::HashSet::new();
    let nodes = list.split(',').filter_map(|entry| Some(NODE.captures(entry)?.get(1)?.as_str()));
    nodes.filter(|&node| seen.insert(node)).collect::<Vec<_>>().join(",")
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
        let outcome = match request.code {
            GET | GET_ASYNC | GET_OFFSET if mode == Mode::Version2 => {
                return self.send_value_and_status(caller, &request, connection).await;
            }
            GET | GET_ASYNC | GET_OFFSET => {
                return match self
                    .value(caller, &request)
                    .await
                    .ok()
                    .flatten()
                    .map(|(hit, _)| hit.body)
                {
                    None => connection.reply(REPLY, mode, &[]).await,
                    Some(Body::Bytes(bytes)) => {
                        connection.stream(REPLY, mode, stream::iter([Ok(bytes)])).await
                    }
                    Some(Body::Stream(chunks)) => {
                        connection.stream(REPLY, mode, chunks.map_err(io::Error::other)).await
                    }
                };
            }
            STATS => match self.stats_text(caller) {
                Ok(text) => return connection.reply(REPLY, mode, text.as_bytes()).await,
                Err(error) => Err(error),
            },
            // These are boxed, to keep the future of a hit small.
            GET_INDEX => return Box::pin(self.send_index(caller, mode, connection)).await,
            INCREMENT | DECREMENT => match Box::pin(self.count(caller, &request)).await {
                Ok(sum) => return connection.reply(REPLY, mode, sum.to_string().as_bytes()).await,
                Err(error) => Err(error),
            },
            _ => Box::pin(self.status(caller, request)).await,
        };
        let status = match outcome {
            Ok(status) => status,
            Err(Error::ConditionFailed) => StatusByte::Exists,
            Err(_) => StatusByte::Err,
        };
        connection.send_status(mode, status).await
    }

    async fn value(
        &self,
        caller: &Caller,
        request: &BinaryRequest,
    ) -> Result<Option<(Hit, Want)>, Error> {
        let mut want = Want::Whole;
        if request.code == GET_OFFSET {
            let malformed = || Error::Invalid("an offset or a length is not four bytes".into());
            let (start, length) = request.number(1).zip(request.number(2)).ok_or_else(malformed)?;
            want = Want::Range(ByteRange::Span { start, end: start + length });
        }
        Ok(self.get(caller, &request.key()?, want).await?.map(|hit| (hit, want)))
    }

    /// Version 2 follows a value with a status, which tells a failure from a miss.
    async fn send_value_and_status(
        &self,
        caller: &Caller,
        request: &BinaryRequest,
        connection: &mut BinaryConnection,
    ) -> io::Result<()> {
        let find = async {
            let Some((hit, want)) = self.value(caller, request).await? else { return Ok(None) };
            if !hit.size_known {
                let staged = Box::pin(self.measure(hit.body.into_stream())).await?;
                let length = record_length(staged.size())?;
                return Ok(Some(SizedValue { length, body: staged.body(), remaining: 0 }));
            }
            let part = want.resolve(hit.head.size);
            let length = record_length(part.end - part.start)?;
            let remaining = u32::try_from(hit.head.size - part.end).unwrap_or(u32::MAX);
            Ok::<_, Error>(Some(SizedValue { length, body: hit.body, remaining }))
        };
        let found = find.await;
        let status = [if found.is_ok() { StatusByte::Ok } else { StatusByte::Err } as u8];
        let nothing = SizedValue { length: 0, body: Body::Bytes(Bytes::new()), remaining: 0 };
        let SizedValue { length, body, remaining } = found.ok().flatten().unwrap_or(nothing);
        let others: [&[u8]; 2] = [&remaining.to_be_bytes(), &status];
        let others = if request.code == GET_OFFSET { &others[..] } else { &others[1..] };
        connection.stream_version_2(REPLY, length, body, others).await
    }

    /// Spools a record, to learn its length.
    async fn measure<E: std::fmt::Display>(
        &self,
        record: impl Stream<Item = Result<Bytes, E>> + Unpin,
    ) -> Result<Staged, Error> {
        let name = Key::new("reply").expect("the key is a constant");
        self.gateway.stage(&Caller::TRUSTED, &name, record).await
    }

    async fn count(&self, caller: &Caller, request: &BinaryRequest) -> Result<i64, Error> {
        let amount = request.amount(1)?;
        let amount = if request.code == DECREMENT { amount.wrapping_neg() } else { amount };
        self.increment(caller, &request.key()?, amount, request.amount(2)?, request.ttl(3)).await
    }

    async fn status(&self, caller: &Caller, request: BinaryRequest) -> Result<StatusByte, Error> {
        // These are OK whatever comes of them.
        let unless_denied =
            |outcome: Result<(), Error>| outcome.err().filter(is_denied).map_or(Ok(()), Err);
        match request.code {
            SET | ADD => self.store(caller, &request).await?,
            DEL => self.delete(caller, &request.key()?).await?,
            EVICT => unless_denied(self.evict(caller, &request.key()?).await)?,
            EVICT_MULTI => {
                let malformed = || Error::Invalid("the list of keys is malformed".into());
                for key in request.keys().ok_or_else(malformed)? {
                    unless_denied(self.evict(caller, &key).await)?;
                }
            }
            TOUCH => {
                unless_denied(self.load(caller, &request.key()?, Want::Whole).await.map(drop))?
            }
            EXISTS => {
                let exists = self.exists(caller, &request.key()?).await?;
                return Ok(if exists { StatusByte::Yes } else { StatusByte::No });
            }
            CAS => {
                let key = request.key()?;
                self.swap(caller, &key, &request.record(1), request.record(2), request.ttl(3))
                    .await?;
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
        let put = self.write(size, request.ttl(2), request.code == ADD);
        self.set(caller, &request.key()?, put, value.into_stream()).await
    }

    /// The reply cannot name a cause, so the log does.
    async fn begin_migration(&self, caller: &Caller, request: &BinaryRequest) -> Result<(), Error> {
        let list = String::from_utf8_lossy(request.records.first().map_or(&[], |list| list));
        let nodes =
            Nodes::parse(&without_leftovers(list.trim_end_matches('\0'))).map_err(Error::Invalid);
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
            return connection.send_status(mode, StatusByte::Err).await;
        }
        let end = stream::iter([Ok(Bytes::from_static(&[0; 8]))]);
        let entries = listed.map_ok(entry).map_err(io::Error::other).chain(end);
        if mode != Mode::Version2 {
            return connection.stream(INDEX_REPLY, mode, entries).await;
        }
        let staged = self.measure(entries).await;
        match staged.and_then(|staged| Ok((record_length(staged.size())?, staged))) {
            Ok((length, index)) => {
                connection.stream_version_2(INDEX_REPLY, length, index.body(), &[]).await
            }
            Err(_) => connection.send_status(mode, StatusByte::Err).await,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::without_leftovers;

    #[test]
    fn what_follows_a_port_is_left_out() {
        for (sent, meant) in [
            ("a:h:1,b:h", "a:h:1,b:h"),
            ("a:[::1]:1", "a:[::1]:1"),
            ("a:h:1:,b:[::1]:2:\u{fffd}:;", "a:h:1,b:[::1]:2"),
            ("a:h:1:x,y,b:h:2:z,a:h:1:", "a:h:1,b:h:2"),
        ] {
            assert_eq!(without_leftovers(sent), meant);
        }
    }
}
