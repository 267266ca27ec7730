//! The end of a link that asks.

use std::fmt::Display;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use futures::Stream;
use futures::future::{Either, select};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use super::frame::{FrameKind, MAX_PAYLOAD_BYTES, Reader, violation};
use super::handshake::MAX_HELLO_BYTES;
use super::wire::Wire;
use super::{Identity, MAX_CALLS, Message, OPENING, SWITCHING};

/// How long a link that nothing uses stays open.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// How often, within the timeout, a silent node is pinged.
const PINGS: u32 = 4;

pub(in crate::cluster) struct Link {
    wire: Arc<Wire>,
    calls: Mutex<Calls>,
    permits: Arc<Semaphore>,
    /// Set when the handshake ends: to the link's version, unless it failed.
    open: tokio::sync::SetOnce<Option<u64>>,
    heard: AtomicBool,
}

#[derive(Default)]
struct Calls {
    last_id: u64,
    /// A call keeps its permit until the reply comes, even if its caller has gone.
    waiting: HashMap<u64, (oneshot::Sender<Message>, OwnedSemaphorePermit)>,
    broken: Option<(io::ErrorKind, String)>,
}

/// Breaks the link when its task ends, even with its runtime.
struct Driver(Arc<Link>);

impl Drop for Driver {
    fn drop(&mut self) {
        self.0.fail(&io::Error::other("this node is stopping"));
    }
}

impl Link {
    /// Starts connecting, on this thread's runtime. Calls wait for that.
    pub fn dial(me: Arc<Identity>, label: String, address: String) -> Arc<Self> {
        let link = Arc::new(Self {
            wire: Arc::default(),
            calls: Mutex::default(),
            permits: Arc::new(Semaphore::new(MAX_CALLS)),
            open: tokio::sync::SetOnce::new(),
            heard: false.into(),
        });
        let driver = Driver(Arc::clone(&link));
        tokio::spawn(async move {
            let link = &driver.0;
            let ended = tokio::select! {
                ended = link.connect(&me, &label, &address) => ended,
                silence = link.watch(me.timeout) => Err(silence),
            };
            ended.unwrap_or_else(|cause| link.fail(&cause));
        });
        link
    }

    pub fn is_broken(&self) -> bool {
        self.permits.is_closed()
    }

    pub async fn version(&self) -> io::Result<u64> {
        self.open.wait().await.ok_or_else(|| self.failure())
    }

    /// Returns once the other node can no longer begin a change that was sent on this link.
    pub async fn outlast_promise(&self) {
        self.wire.liveness.outlast_promise().await;
    }

    pub async fn call(&self, head: &[u8], body: &[u8]) -> io::Result<Message> {
        let (id, reply) = self.begin().await?;
        self.wire.send(FrameKind::Message, id, &[head, body]);
        reply.await.map_err(|_| self.failure())
    }

    /// `body` is left unread if the other node replies without asking for it.
    pub async fn call_streamed<E: Display>(
        &self,
        head: &[u8],
        body: impl Stream<Item = Result<Bytes, E>> + Unpin,
    ) -> io::Result<Message> {
        let (id, reply) = self.begin().await?;
        let reply = match select(pin!(self.wire.send_streamed(id, head, body)), reply).await {
            Either::Left(((), reply)) => reply.await,
            Either::Right((reply, _)) => reply,
        };
        reply.map_err(|_| self.failure())
    }

    async fn begin(&self) -> io::Result<(u64, oneshot::Receiver<Message>)> {
        self.open.wait().await;
        let permit = Arc::clone(&self.permits).acquire_owned().await.map_err(|_| self.failure())?;
        let (reply, replied) = oneshot::channel();
        let mut calls = self.calls.lock();
        calls.last_id += 1;
        let id = calls.last_id;
        if calls.broken.is_none() {
            calls.waiting.insert(id, (reply, permit));
        }
        Ok((id, replied))
    }

    fn failure(&self) -> io::Error {
        let broken = self.calls.lock().broken.clone();
        broken
            .map_or_else(|| io::ErrorKind::Other.into(), |(kind, text)| io::Error::new(kind, text))
    }

    fn fail(&self, cause: &io::Error) {
        let mut calls = self.calls.lock();
        calls.broken.get_or_insert_with(|| (cause.kind(), cause.to_string()));
        self.permits.close();
        calls.waiting.clear();
        drop(calls);
        self.wire.close();
        let _ = self.open.set(None);
    }

    async fn connect(&self, me: &Identity, label: &str, address: &str) -> io::Result<()> {
        let mut socket = TcpStream::connect(address).await?;
        socket.set_nodelay(true)?;
        // Otherwise the kernel goes on sending what this node has given up on.
        socket2::SockRef::from(&socket).set_linger(Some(Duration::ZERO))?;
        let Some(tls) = &me.tls else {
            let (input, output) = socket.split();
            return self.run(me, label, input, output).await;
        };
        let host = address.rsplit_once(':').map_or(address, |(host, _)| host);
        let host = host.trim_matches(['[', ']']).to_owned().try_into().map_err(violation)?;
        let (input, output) = tokio::io::split(tls.connect(host, socket).await?);
        self.run(me, label, input, output).await
    }

    async fn run(
        &self,
        me: &Identity,
        label: &str,
        input: impl AsyncRead + Unpin,
        mut output: impl AsyncWrite + Unpin,
    ) -> io::Result<()> {
        output.write_all(OPENING).await?;
        output.flush().await?;
        let mut reader = Reader::new(input);
        if !reader.http_head(MAX_HELLO_BYTES).await?.starts_with(SWITCHING) {
            return Err(violation("what answers there is not a node of a Terrace cluster"));
        }
        let read = async {
            let version = me.introduce(label, &self.wire, &mut reader).await?;
            let _ = self.open.set(Some(version));
            loop {
                self.heard.store(true, Relaxed);
                let frame = reader.frame(MAX_PAYLOAD_BYTES).await?;
                let id = frame.id;
                if let Some(message) = self.wire.receive(frame)? {
                    let waiting = self.calls.lock().waiting.remove(&id);
                    let (reply, _) = waiting.ok_or_else(|| violation("a reply to nothing"))?;
                    let _ = reply.send(message);
                }
            }
        };
        tokio::select! {
            ended = read => ended,
            ended = self.wire.write_to(output) => ended,
        }
    }

    /// Ends when the other node has been silent for too long. It counts ticks, not time, so that
    /// a pause of this process is not held against the other.
    async fn watch(&self, timeout: Duration) -> io::Error {
        let tick = timeout / PINGS;
        let mut silent = 0;
        let mut idle = Duration::ZERO;
        loop {
            tokio::time::sleep(tick).await;
            let heard = self.heard.swap(false, Relaxed);
            let open = self.open.initialized();
            let in_use = !self.calls.lock().waiting.is_empty() || self.wire.bodies() > 0;
            if heard {
                silent = 0;
                idle = Duration::ZERO;
            } else if in_use || !open {
                silent += 1;
                if silent == PINGS {
                    let cause = format!("no answer within {timeout:?}");
                    return io::Error::new(io::ErrorKind::TimedOut, cause);
                } else if open {
                    self.wire.send(FrameKind::Ping, 0, &[]);
                }
            } else if self.is_broken() {
                return io::Error::other("the link was idle");
            } else {
                idle += tick;
                if idle >= IDLE_TIMEOUT {
                    // New calls take a new link, and one that has just begun has a tick to show.
                    self.permits.close();
                }
            }
        }
    }
}
