//! CAS, increment and decrement: a read, and then a write on condition that nothing came between.

use std::convert::Infallible;
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use bytes::Bytes;
use futures::stream;
use terrace_tiers::{Head, Key, Label, Timestamp, Want};
use tokio::sync::{Mutex, MutexGuard};

use super::ShardService;
use super::connection::HELD_BYTES;
use crate::engine::{Condition, Error, Get, Hit, Put, Tags, Ttl};
use crate::gateway::Caller;

/// On a counter that expires: when, in microseconds, as decimal digits. A write can only state the
/// time that is left, so without it each increment would add its own duration to the counter's life.
const DEADLINE: Label = Label(80);
const MAX_ATTEMPTS: usize = 1000;
const LOCKS: usize = 64;

/// Keeps this node's own clients from making one another retry.
pub(crate) struct StripedLocks {
    hasher: RandomState,
    locks: [Mutex<()>; LOCKS],
}

impl Default for StripedLocks {
    fn default() -> Self {
        Self { hasher: RandomState::new(), locks: std::array::from_fn(|_| Mutex::default()) }
    }
}

impl StripedLocks {
    async fn lock(&self, key: &Key) -> MutexGuard<'_, ()> {
        self.locks[self.hasher.hash_one(key) as usize % LOCKS].lock().await
    }
}

struct Current {
    head: Head,
    ttl: Option<Duration>,
    value: Bytes,
}

pub(super) fn integer(digits: &[u8]) -> Result<i64, Error> {
    let number = str::from_utf8(digits).ok().and_then(|text| text.trim().parse().ok());
    number.ok_or_else(|| Error::Invalid("the value is not a 64-bit integer".into()))
}

/// Shardcache's own layouts in SQL and Redis keep no checksum.
fn unchanged(head: &Head) -> Condition {
    Condition {
        if_match: head.checksum.map(|checksum| Tags::Checksums(vec![checksum])),
        if_unmodified_since: Some(head.version.time),
        ..Condition::default()
    }
}

impl ShardService {
    /// Stores `new` if the value is `old`, where an empty one stands for none.
    pub(super) async fn swap(
        &self,
        caller: &Caller,
        key: &Key,
        old: &[u8],
        new: Bytes,
        ttl: Option<Duration>,
    ) -> Result<(), Error> {
        if new.is_empty() {
            return Err(Error::Invalid("the value is empty".into()));
        }
        let _lock = self.locks.lock(key).await;
        let mut put = self.write(new.len() as u64, ttl, old.is_empty());
        if !old.is_empty() {
            let current = self.current(caller, key).await?.filter(|current| current.value == old);
            put.change.condition = unchanged(&current.ok_or(Error::ConditionFailed)?.head);
        }
        self.set(caller, key, put, stream::iter([Ok::<_, Infallible>(new)])).await
    }

    /// Adds `amount` to the value, and gives the sum. A new counter starts at `initial`, and is
    /// volatile, as in the original.
    pub(super) async fn increment(
        &self,
        caller: &Caller,
        key: &Key,
        amount: i64,
        initial: i64,
        ttl: Option<Duration>,
    ) -> Result<i64, Error> {
        let _lock = self.locks.lock(key).await;
        for _ in 0..MAX_ATTEMPTS {
            let (before, mut put) = match self.current(caller, key).await? {
                Some(current) => (integer(&current.value)?, self.rewrite(&current)),
                None => (initial, self.write_as(true, ttl, true)),
            };
            let sum = before.wrapping_add(amount);
            let digits = Bytes::from(sum.to_string());
            put.size = Some(digits.len() as u64);
            let body = stream::iter([Ok::<_, Infallible>(digits)]);
            match self.counted(self.gateway.put(caller, key, put, body).await) {
                Err(Error::ConditionFailed) => {}
                stored => return stored.map(|_| sum),
            }
        }
        self.counted(Err(Error::Unavailable("other nodes kept changing the counter".into())))
    }

    /// A write that replaces `current` alone, in its place and with its expiry.
    fn rewrite(&self, Current { head, ttl, .. }: &Current) -> Put {
        let mut put = self.write_as(head.volatile, None, false);
        put.change.condition = unchanged(head);
        put.ttl = Ttl::Never;
        if let Some((expiry, left)) = head.expires_at.zip(*ttl) {
            let first = head.labels.get(DEADLINE).and_then(|digits| integer(digits).ok());
            let deadline = first.map_or(expiry, |micros| Timestamp(micros.unsigned_abs()));
            let left = left.saturating_sub(expiry.since(deadline));
            put.ttl = Ttl::After(left.max(Duration::from_micros(1)));
            // Twenty digits fit any label.
            let _ = put.labels.set(DEADLINE, deadline.0.to_string().as_bytes());
        }
        put
    }

    async fn current(&self, caller: &Caller, key: &Key) -> Result<Option<Current>, Error> {
        let get = Get { want: Want::Whole, scope: self.beneath_cache() };
        let Some(Hit { head, body, ttl, size_known, .. }) = self.find(caller, key, get).await?
        else {
            return Ok(None);
        };
        if !size_known || head.size > HELD_BYTES as u64 {
            return Err(Error::TooLarge { limit: HELD_BYTES as u64 });
        }
        let value =
            body.into_bytes().await.map_err(|cause| Error::Unavailable(cause.to_string()))?;
        Ok(Some(Current { head, ttl, value }))
    }
}
