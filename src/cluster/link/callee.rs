//! The end of a link that answers.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures::{FutureExt, Stream, stream};
use terrace_tiers::Body;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::sync::{Notify, Semaphore, watch};
use tokio::time::{sleep, timeout};

use super::frame::{FrameKind, MAX_PAYLOAD_BYTES, Reader, violation};
use super::wire::Wire;
use super::{INLINE_BYTES, Identity, MAX_CALLS, Message, SWITCHING};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// A caller pings a link that it uses and closes one that it does not, so this one is dead.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(180);
/// How long a stopping node lets the requests in hand finish.
const STOP_TIMEOUT: Duration = Duration::from_secs(25);
const MAX_BODIES: usize = 1 << 16;

/// The node at the other end of a link.
pub(in crate::cluster) struct CallingNode {
    pub label: String,
    /// The latest link version that both nodes speak.
    pub version: u64,
    wire: Arc<Wire>,
}

impl CallingNode {
    /// Whether it has yet to give up on its requests, and will not for a moment more.
    pub async fn is_waiting(&self) -> bool {
        self.wire.liveness.confirm(|id| self.wire.send(FrameKind::Ping, id, &[])).await
    }
}

/// Answers requests.
pub(in crate::cluster) trait CallHandler: Send + Sync + 'static {
    /// The head and body of the reply.
    fn answer(
        self: &Arc<Self>,
        from: &CallingNode,
        request: Message,
    ) -> impl Future<Output = (Vec<u8>, Body)> + Send;
}

/// Whether a node still takes links.
#[derive(Default)]
pub(in crate::cluster) struct Openings {
    closed: watch::Sender<bool>,
    hang_ups: Notify,
}

impl Openings {
    pub fn close(&self) {
        self.closed.send_replace(true);
    }

    /// Ends the present links, so that the other nodes look this one's address up again.
    pub fn hang_up(&self) {
        self.hang_ups.notify_waiters();
    }
}

/// A connection on which a node has asked for a link.
#[derive(Default)]
pub(crate) struct Accepted(Arc<Wire>);

impl Drop for Accepted {
    fn drop(&mut self) {
        self.0.send(FrameKind::Bye, 0, &[]);
        self.0.close();
    }
}

impl Accepted {
    /// What to send, after the head of the HTTP response. It ends with the link.
    pub(crate) fn output(&self) -> impl Stream<Item = Bytes> + use<> {
        let wire = Arc::clone(&self.0);
        stream::poll_fn(move |context| wire.poll_batch(context))
    }

    /// Writes the head of the HTTP response, and then [`output`](Self::output).
    pub(crate) fn write_to<W: AsyncWrite + Unpin>(
        &self,
        mut output: W,
    ) -> impl Future<Output = io::Result<()>> + use<W> {
        let wire = Arc::clone(&self.0);
        async move {
            output.write_all(&[SWITCHING, b"Switching Protocols\r\n\r\n"].concat()).await?;
            wire.write_to(output).await
        }
    }

    pub(in crate::cluster) async fn serve<H: CallHandler>(
        self,
        input: impl AsyncRead + Unpin,
        me: &Identity,
        handler: &Arc<H>,
        openings: &Openings,
    ) -> io::Result<()> {
        let wire = &self.0;
        let mut reader = Reader::new(input);
        let (label, version) = timeout(HANDSHAKE_TIMEOUT, me.admit(wire, &mut reader)).await??;
        let from = Arc::new(CallingNode { label, version, wire: Arc::clone(wire) });
        let permits = Arc::new(Semaphore::new(MAX_CALLS));
        let heard = AtomicBool::new(true);
        let read = async {
            loop {
                wire.room().await;
                let frame = reader.frame(MAX_PAYLOAD_BYTES).await?;
                heard.store(true, Relaxed);
                let id = frame.id;
                let Some(request) = wire.receive(frame)? else { continue };
                let permit = Arc::clone(&permits).try_acquire_owned().ok();
                let permit = permit.filter(|_| wire.bodies() < MAX_BODIES);
                let permit = permit.ok_or_else(|| violation("too many requests at once"))?;
                let wire = wire.clone();
                let handler = handler.clone();
                let from = from.clone();
                let mut exchange = Box::pin(async move {
                    let (head, body) = handler.answer(&from, request).await;
                    drop(permit);
                    match body {
                        Body::Bytes(body) if body.len() <= INLINE_BYTES => {
                            wire.send(FrameKind::Message, id, &[&head, &body]);
                        }
                        body => wire.send_streamed(id, &head, body.into_stream()).await,
                    }
                });
                // A hit in memory is answered without the cost of a task.
                if (&mut exchange).now_or_never().is_none() {
                    tokio::spawn(exchange);
                }
            }
        };
        let silence = async {
            while heard.swap(false, Relaxed) {
                sleep(SILENCE_TIMEOUT).await;
            }
        };
        let stop = async {
            let _ = openings.closed.subscribe().wait_for(|&closed| closed).await;
            let finished = async {
                while permits.available_permits() < MAX_CALLS || wire.bodies() > 0 {
                    sleep(Duration::from_millis(5)).await;
                }
            };
            let _ = timeout(STOP_TIMEOUT, finished).await;
        };
        tokio::select! {
            ended = read => ended,
            () = silence => Ok(()),
            () = stop => Ok(()),
            () = openings.hang_ups.notified() => Ok(()),
        }
    }
}
