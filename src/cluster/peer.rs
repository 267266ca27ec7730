//! Another node: its links, and what is known of its health.

use std::fmt::{self, Display};
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use crossbeam::atomic::AtomicCell;
use futures::Stream;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use terrace_tiers::{Body, ErrorKind};
use thread_local::ThreadLocal;

use super::link::{INLINE_BYTES, Identity, Link, Message, RELEASED};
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
}

/// A call that got no reply. A change may have been made all the same.
#[derive(Debug)]
pub(super) struct NoReply {
    label: String,
    address: String,
    pub cause: io::Error,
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
        })
    }

    pub fn health(&self) -> Health {
        self.health.load()
    }

    pub fn set_health(&self, health: Health, cause: &dyn Display) {
        let node = &self.label;
        match (self.health.swap(health), health) {
            (Health::Unknown, Health::Up) => {}
            (before, _) if before == health => {}
            (_, Health::Up) => tracing::info!(node, "a node is up"),
            _ => tracing::warn!(node, cause = cause.to_string(), "a node cannot be used"),
        }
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
                self.conclude(link.call(&encode(&(epoch, request)), &body).await)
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
        self.conclude(link.call_streamed(&encode(&(epoch, request)), body).await)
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
        let answer = self.link().call(&encode(&(0u64, Request::Status)), &[]).await;
        self.silent.store(false);
        self.conclude(answer)
    }

    fn no_reply(&self, cause: io::Error) -> NoReply {
        NoReply { label: self.label.clone(), address: self.address.clone(), cause }
    }

    fn usable_link(&self) -> Result<Arc<Link>, NoReply> {
        if self.silent.load() {
            let cause = format!("no answer within {:?}", self.me.timeout);
            return Err(self.no_reply(io::Error::new(io::ErrorKind::TimedOut, cause)));
        }
        Ok(self.link())
    }

    fn link(&self) -> Arc<Link> {
        let mut link = self.links.get_or_default().lock();
        link.take_if(|link| link.is_broken());
        let dial = || Link::dial(Arc::clone(&self.me), self.label.clone(), self.address.clone());
        Arc::clone(link.get_or_insert_with(dial))
    }

    fn conclude(&self, answer: io::Result<Message>) -> Answer {
        let answer = answer.and_then(|message| message.open().map_err(io::Error::other));
        if answer.is_ok() && self.health() == Health::Down {
            self.set_health(Health::Up, &"");
        }
        answer.map_err(|cause| self.failed(cause))
    }

    fn failed(&self, cause: io::Error) -> NoReply {
        self.silent.store(cause.kind() == io::ErrorKind::TimedOut);
        self.set_health(Health::Down, &cause);
        self.no_reply(cause)
    }
}

impl NoReply {
    /// Whether nothing listens at the address, so that no process there has hot copies.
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
