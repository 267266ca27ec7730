//! Another node: its links, and what is known of its health.

use std::fmt::{self, Display};
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use crossbeam::atomic::AtomicCell;
use futures::Stream;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use terrace_tiers::{Body, ErrorKind};
use thread_local::ThreadLocal;

use super::link::{INLINE_BYTES, Identity, Link, Message, RELEASED};
use super::membership::NOWHERE;
use super::membership::state::State;
use super::message::{Handover, Reply, Request, encode};
use crate::engine::{Error, Failure};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Health {
    Unknown,
    Up,
    Down,
    /// It answers, but has another ring in the same epoch.
    Disagrees,
}

pub(super) struct Peer {
    pub label: String,
    pub address: String,
    me: Arc<Identity>,
    /// One for each thread that calls, so that a request wakes no other thread.
    links: ThreadLocal<Mutex<Option<Arc<Link>>>>,
    health: AtomicCell<Health>,
    /// What it last said of its part in a migration.
    pub handover: Mutex<Handover>,
    /// After a timeout, calls fail at once until a probe gets through.
    silent: AtomicCell<bool>,
    /// Since when every call has failed, and whether the latest was refused.
    failing: Mutex<Option<(Instant, bool)>>,
    /// Whether it spoke only the released link when it last answered.
    released: AtomicCell<bool>,
}

/// A call that got no reply. A change that `was_sent` may have been made, but cannot begin now.
#[derive(Debug)]
pub(super) struct NoReply {
    label: String,
    address: String,
    cause: io::Error,
    pub was_sent: bool,
}

pub(super) type Answer = Result<(Reply, Body), NoReply>;

impl Peer {
    pub fn new(label: &str, address: &str, me: &Arc<Identity>) -> Arc<Self> {
        Arc::new(Self {
            label: label.to_owned(),
            address: address.to_owned(),
            me: Arc::clone(me),
            links: ThreadLocal::new(),
            health: Health::Unknown.into(),
            handover: Mutex::default(),
            silent: false.into(),
            failing: Mutex::default(),
            released: false.into(),
        })
    }

    pub fn health(&self) -> Health {
        self.health.load()
    }

    pub fn set_health(&self, health: Health, cause: &dyn Display) {
        let node = &self.label;
        if health != Health::Down {
            *self.failing.lock() = None;
        }
        match (self.health.swap(health), health) {
            (Health::Unknown, Health::Up) => {}
            (before, _) if before == health => {}
            (_, Health::Up) => tracing::info!(node, "a node is up"),
            _ => tracing::warn!(node, cause = cause.to_string(), "a node cannot be used"),
        }
    }

    /// For how long every call has failed.
    pub fn down_for(&self) -> Duration {
        self.failing.lock().map_or(Duration::ZERO, |(since, _)| since.elapsed())
    }

    /// Whether its port refuses connections. A firewall can do that too, for a node that runs.
    pub fn refuses(&self) -> bool {
        self.failing.lock().is_some_and(|(_, is_refused)| is_refused)
    }

    pub fn is_released(&self) -> bool {
        self.released.load()
    }

    /// Lets calls try again at once, for a node that is known to be back.
    pub fn forgive(&self) {
        self.silent.store(false);
    }

    pub async fn call(&self, epoch: u64, request: &Request) -> Answer {
        self.call_with(epoch, request, Body::Bytes(Bytes::new())).await
    }

    /// A node that is too old for `request` is not sent it, and the reply is `Unsupported`.
    pub async fn call_with(&self, epoch: u64, request: &Request, body: Body) -> Answer {
        if request.since() > RELEASED && Box::pin(self.version()).await? < request.since() {
            return Ok((Reply::Unsupported, Body::Bytes(Bytes::new())));
        }
        match body {
            Body::Bytes(body) if body.len() <= INLINE_BYTES => {
                let link = self.usable_link()?;
                let answer = link.call(&encode(&(epoch, request)), &body).await;
                self.conclude(&link, request, answer).await
            }
            body => Box::pin(self.call_streamed(epoch, request, body.into_stream())).await,
        }
    }

    pub async fn call_streamed<E: Display>(
        &self,
        epoch: u64,
        request: &Request,
        body: impl Stream<Item = Result<Bytes, E>> + Unpin,
    ) -> Answer {
        let link = self.usable_link()?;
        let answer = link.call_streamed(&encode(&(epoch, request)), body).await;
        self.conclude(&link, request, answer).await
    }

    /// The latest link version that both nodes speak.
    pub async fn version(&self) -> Result<u64, NoReply> {
        self.usable_link()?.version().await.map_err(|cause| self.failed(cause))
    }

    /// Has the node take `state`, unless it has a newer one.
    pub async fn tell(&self, state: &State) -> Result<Result<(), Error>, NoReply> {
        Ok(self.call(state.epoch, &Request::Install(Box::new(state.clone()))).await?.0.done())
    }

    /// Asks for the node's status, even if it has been silent.
    pub async fn probe(&self) -> Answer {
        let link = self.link()?;
        let answer = link.call(&encode(&(0u64, Request::Status)), &[]).await;
        self.silent.store(false);
        self.released.store(link.version().await.map_or(self.is_released(), |it| it == RELEASED));
        self.conclude(&link, &Request::Status, answer).await
    }

    fn no_reply(&self, cause: io::Error) -> NoReply {
        NoReply { label: self.label.clone(), address: self.address.clone(), cause, was_sent: false }
    }

    fn usable_link(&self) -> Result<Arc<Link>, NoReply> {
        if self.silent.load() {
            let cause = format!("no answer within {:?}", self.me.timeout);
            return Err(self.no_reply(io::Error::new(io::ErrorKind::TimedOut, cause)));
        }
        self.link()
    }

    fn link(&self) -> Result<Arc<Link>, NoReply> {
        if self.address.ends_with(NOWHERE) {
            return Err(self.failed(io::Error::other("another node has taken its address")));
        }
        let mut link = self.links.get_or_default().lock();
        link.take_if(|link| link.is_broken());
        let dial = || Link::dial(Arc::clone(&self.me), self.label.clone(), self.address.clone());
        Ok(Arc::clone(link.get_or_insert_with(dial)))
    }

    async fn conclude(
        &self,
        link: &Link,
        request: &Request,
        answer: io::Result<Message>,
    ) -> Answer {
        let cause = match answer.and_then(|message| message.open().map_err(io::Error::other)) {
            Ok(answer) => {
                if self.health() == Health::Down {
                    self.set_health(Health::Up, &"");
                }
                return Ok(answer);
            }
            Err(cause) => cause,
        };
        let no_reply = NoReply { was_sent: link.version().await.is_ok(), ..self.failed(cause) };
        if request.is_change() {
            Box::pin(link.outlast_promise()).await;
        }
        Err(no_reply)
    }

    fn failed(&self, cause: io::Error) -> NoReply {
        self.silent.store(cause.kind() == io::ErrorKind::TimedOut);
        let mut failing = self.failing.lock();
        let since = failing.map_or_else(Instant::now, |(since, _)| since);
        *failing = Some((since, cause.kind() == io::ErrorKind::ConnectionRefused));
        drop(failing);
        self.set_health(Health::Down, &cause);
        self.no_reply(cause)
    }
}

impl NoReply {
    pub fn is_refusal(&self) -> bool {
        self.cause.kind() == io::ErrorKind::ConnectionRefused
    }

    pub fn into_failure(self) -> Failure {
        let late = self.cause.kind() == io::ErrorKind::TimedOut;
        let kind = if late { ErrorKind::Timeout } else { ErrorKind::Unavailable };
        Failure { cause: terrace_tiers::Error::new(kind, &self), provider: self.label }
    }
}

impl Display for NoReply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the node {} at {} cannot be reached ({})", self.label, self.address, self.cause)
    }
}

impl From<NoReply> for Error {
    fn from(no_reply: NoReply) -> Self {
        Self::Unavailable(no_reply.to_string())
    }
}
