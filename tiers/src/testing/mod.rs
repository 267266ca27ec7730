//! The contract that every [`Provider`] must pass, and the tools to test one.

pub mod contract;
#[doc(hidden)]
pub mod fuzz;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;

use crate::{
    Body, Checksum, Clock, Context, Demotion, Durability, EvictionSink, Head, Key, Payload,
    Provider, Timestamp, Version, Want,
};

/// A clock that starts at the real time and moves only when told to.
pub struct ManualClock(AtomicU64);

impl Default for ManualClock {
    fn default() -> Self {
        Self(Timestamp::from(SystemTime::now()).0.into())
    }
}

impl ManualClock {
    /// Moves it forward.
    pub fn advance(&self, duration: Duration) {
        self.set(self.now().after(duration));
    }

    /// Moves it to any time.
    pub fn set(&self, time: Timestamp) {
        self.0.store(time.0, SeqCst);
    }
}

impl Clock for ManualClock {
    fn now(&self) -> Timestamp {
        Timestamp(self.0.load(SeqCst))
    }
}

/// Wants every evicted object, and keeps those that are delivered.
#[derive(Default, Clone)]
pub struct RecordingSink(Arc<Mutex<Vec<(Key, Head, Bytes)>>>);

impl RecordingSink {
    /// What has been delivered, in order.
    pub fn demoted(&self) -> Vec<(Key, Head, Bytes)> {
        self.0.lock().clone()
    }
}

struct Recording(RecordingSink, Key, Head);

impl EvictionSink for RecordingSink {
    fn evicting(&self, key: &Key, head: &Head) -> Option<Box<dyn Demotion>> {
        Some(Box::new(Recording(self.clone(), key.clone(), head.clone())))
    }
}

impl Demotion for Recording {
    fn deliver(self: Box<Self>, body: Body) -> BoxFuture<'static, ()> {
        let Self(sink, key, head) = *self;
        let record = move |bytes| sink.0.lock().push((key, head, bytes));
        match body {
            Body::Bytes(bytes) => {
                record(bytes);
                futures::future::ready(()).boxed()
            }
            Body::Stream(_) => body.into_bytes().map(|bytes| record(bytes.unwrap())).boxed(),
        }
    }
}

/// What a provider under test is connected to.
#[derive(Default)]
pub struct Bench {
    /// The provider's clock.
    pub clock: Arc<ManualClock>,
    /// Where it signals evictions.
    pub sink: RecordingSink,
}

impl Bench {
    /// The context to open the provider with.
    pub fn context(&self) -> Context {
        Context::new("test", self.clock.clone(), Arc::new(self.sink.clone()))
    }
}

/// A key of these bytes.
pub fn key(bytes: impl AsRef<[u8]>) -> Key {
    Key::new(bytes.as_ref().to_vec()).unwrap()
}

/// `size` bytes that differ from seed to seed and from place to place.
pub fn body(seed: u64, size: usize) -> Bytes {
    let mut bytes = Vec::with_capacity(size + 8);
    for word in 0..size.div_ceil(8) as u64 {
        bytes.extend_from_slice(
            &(word + (seed << 32) + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15).to_be_bytes(),
        );
    }
    Bytes::from(bytes).slice(..size)
}

/// The `n`th version.
pub fn version(n: u64) -> Version {
    Version { time: Timestamp(n + 1), node: 1 }
}

/// The head of `body` in its `n`th version.
pub fn head(n: u64, body: &[u8]) -> Head {
    Head::new(version(n), body.len() as u64, Some(Checksum::of(body)))
}

/// Stores `body` as the `n`th version.
pub async fn put(provider: &dyn Provider, key: &Key, n: u64, body: &Bytes) {
    provider
        .put(key, &head(n, body), &Payload::Bytes(body.clone()), Durability::Process)
        .await
        .unwrap();
}

/// The whole body, if it is there.
pub async fn read(provider: &dyn Provider, key: &Key) -> Option<Bytes> {
    Some(provider.get(key, Want::Whole).await.unwrap()?.body.into_bytes().await.unwrap())
}

/// Expands to one test for each case in [`contract`].
///
/// The argument is an async closure from a [`&Bench`](Bench) to an empty provider with room for
/// 32 MiB, and anything that must outlive it, such as its folder.
///
/// With `in_turn` before it, it expands to statements that run the cases one after another, for a
/// store whose server is slow to start.
#[macro_export]
macro_rules! provider_contract {
    (@each $form:ident $open:expr) => {
        $crate::provider_contract!(
            @$form $open;
            every_head_field_round_trips awkward_keys_stay_distinct a_put_replaces_a_body_of_any_size
            a_delete_removes_one_key ranges_are_exact a_body_may_come_from_a_file
            an_expired_copy_is_gone retime_changes_only_its_version a_listing_gives_each_key_once
            readers_see_whole_versions
        );
    };
    (@tests $open:expr; $($case:ident)*) => {$(
        #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
        async fn $case() {
            $crate::provider_contract!(@statements $open; $case);
        }
    )*};
    (@statements $open:expr; $($case:ident)*) => {$({
        println!(stringify!($case));
        let bench = $crate::testing::Bench::default();
        let (provider, _kept) = ($open)(&bench).await;
        $crate::testing::contract::$case(&provider, &bench).await;
        $crate::Provider::close(&provider).await.unwrap();
    })*};
    (in_turn $open:expr) => {
        $crate::provider_contract!(@each statements $open);
    };
    ($open:expr) => {
        $crate::provider_contract!(@each tests $open);
    };
}
