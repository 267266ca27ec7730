//! How a provider tells the engine that it is about to evict.

use futures::future::BoxFuture;

use crate::{Body, Head, Key};

/// Hears of evictions for space. Expiry, deletion and replacement are never signalled.
///
/// The order of these steps is what keeps a deleted object from coming back, and an evicted one
/// readable on its way down:
///
/// 1. Call [`evicting`](Self::evicting), holding no lock that [`presence`] takes.
/// 2. If it gives a [`Demotion`], check **after that** that this version is still the provider's
///    current copy. If it is not, drop the `Demotion`.
/// 3. Call [`Demotion::deliver`].
/// 4. Only then stop serving the object.
///
/// [`presence`]: crate::Provider::presence
pub trait EvictionSink: Send + Sync + 'static {
    /// Asks whether another tier wants this object. It never blocks, and any thread may call it.
    fn evicting(&self, key: &Key, head: &Head) -> Option<Box<dyn Demotion>>;
}

/// Another tier's claim on an object that is being evicted.
pub trait Demotion: Send {
    /// Hands over the whole body. It never blocks and calls no provider, so a lock may be held.
    ///
    /// [`Body::Bytes`] is taken over at once. A [`Body::Stream`] is taken over when the returned
    /// future ends, so wait for it before step 4. The future also waits, for a bounded time,
    /// until the queue has room: a provider that evicts in the background paces itself by it. It
    /// needs no runtime, and dropping it cancels nothing.
    fn deliver(self: Box<Self>, body: Body) -> BoxFuture<'static, ()>;

    /// The same, for an eviction that no write waits for. Its future waits for remote tiers too.
    #[doc(hidden)]
    fn deliver_unhurried(self: Box<Self>, body: Body) -> BoxFuture<'static, ()> {
        self.deliver(body)
    }
}
