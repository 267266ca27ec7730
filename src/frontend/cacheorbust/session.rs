//! One client's connection.

use std::cell::Cell;
use std::io;

use bytes::Bytes;
use futures::TryStreamExt;
use terrace_tiers::{Body, Key};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::protocol::{self, Commands, MemcachedCommand};
use super::{Service, VERSION};
use crate::access::Action;
use crate::engine::{Error, Get, Hit, Lookup};
use crate::gateway::Caller;

/// Replies are gathered up to this size before they are sent.
const BATCH_BYTES: usize = 64 << 10;
const END: &str = "END\r\n";

pub(super) struct Session<'a> {
    service: &'a Service,
    caller: Caller,
    socket: TcpStream,
    replies: Vec<u8>,
}

/// One line, whatever the cause holds.
fn error_line(error: &Error) -> String {
    let is_clients = matches!(error, Error::Unauthenticated(_) | Error::Forbidden(_));
    let side = if is_clients { "CLIENT" } else { "SERVER" };
    format!("{side}_ERROR {}\r\n", error.to_string().replace(char::is_control, " "))
}

impl<'a> Session<'a> {
    pub fn new(service: &'a Service, caller: Caller, socket: TcpStream) -> Self {
        Self { service, caller, socket, replies: Vec::new() }
    }

    /// Serves until the client leaves. `busy` counts the thread's sessions that owe a reply.
    pub async fn run(mut self, busy: &Cell<usize>) -> io::Result<()> {
        let mut commands = Commands::default();
        while self.socket.read_buf(commands.room()).await? > 0 {
            busy.set(busy.get() + 1);
            let stays_open = self.answer_all(&mut commands).await;
            busy.set(busy.get() - 1);
            if !stays_open? {
                break;
            }
        }
        Ok(())
    }

    async fn answer_all(&mut self, commands: &mut Commands) -> io::Result<bool> {
        while let Some(command) = commands.next() {
            match command {
                MemcachedCommand::Get { key, url, ttl } => self.get(key, url, ttl).await?,
                MemcachedCommand::Flush { delay, reply } => {
                    Box::pin(self.flush(delay, reply)).await
                }
                MemcachedCommand::Stats => {
                    self.say(&self.service.stats(&self.caller).unwrap_or_else(|e| error_line(&e)));
                }
                MemcachedCommand::Version => self.say(&format!("VERSION {VERSION}\r\n")),
                MemcachedCommand::Wrong(reply) => self.say(reply),
                MemcachedCommand::Close => return self.send().await.map(|()| false),
            }
            if self.replies.len() >= BATCH_BYTES {
                self.send().await?;
            }
        }
        self.send().await.map(|()| true)
    }

    fn say(&mut self, reply: &str) {
        self.replies.extend_from_slice(reply.as_bytes());
    }

    async fn get(
        &mut self,
        asked: &[u8],
        url: Option<&[u8]>,
        ttl: Option<&[u8]>,
    ) -> io::Result<()> {
        let service = self.service;
        let options = &self.service.options;
        if options.log_keys {
            tracing::info!("COB key request: {}", asked.escape_ascii());
        }
        let name = asked.strip_prefix(&options.strip_prefix[..]).unwrap_or(asked);
        let Ok(key) = Key::new(Bytes::copy_from_slice(name)) else {
            self.say("CLIENT_ERROR bad key\r\n");
            return Ok(());
        };
        match service.gateway.get(&self.caller, &key, Get::default()).await {
            Ok(Lookup::Hit(hit)) if hit.size_known && !service.hides(&hit.head) => {
                service.counters.hits.add(1);
                return self.value(name, hit).await;
            }
            Ok(_) => {
                service.counters.misses.add(1);
                self.say(self.miss(&key, url, ttl));
            }
            Err(error) => self.say(&error_line(&error)),
        }
        Ok(())
    }

    async fn value(&mut self, name: &[u8], hit: Hit) -> io::Result<()> {
        self.say("VALUE ");
        self.replies.extend_from_slice(name);
        self.say(" 0 ");
        self.say(itoa::Buffer::new().format(hit.head.size));
        self.say("\r\n");
        match hit.body {
            Body::Bytes(body) if body.len() < BATCH_BYTES => self.replies.extend_from_slice(&body),
            body => Box::pin(self.stream(body)).await?,
        }
        self.say("\r\nEND\r\n");
        Ok(())
    }

    /// A body that breaks ends the connection, since its length has been sent.
    async fn stream(&mut self, body: Body) -> io::Result<()> {
        self.send().await?;
        let mut chunks = body.into_stream();
        while let Some(chunk) = chunks.try_next().await.map_err(io::Error::other)? {
            write(&mut self.socket, &chunk, self.service).await?;
        }
        Ok(())
    }

    fn miss(&self, key: &Key, url: Option<&[u8]>, ttl: Option<&[u8]>) -> &'static str {
        let service = self.service;
        let options = &self.service.options;
        let Some(ttl) = ttl.map_or(Some(options.ttl), protocol::ttl) else {
            return "CLIENT_ERROR bad TTL\r\n";
        };
        let prefixed =
            || Some([options.url_prefix.as_deref()?.as_bytes(), key.as_bytes()].concat());
        let Some(url) = url.map(<[u8]>::to_vec).or_else(prefixed) else {
            let is_pending = service.pending.lock().keys.contains_key(key);
            return if is_pending { END } else { "CLIENT_ERROR missing URL\r\n" };
        };
        // A client that may only read gets its miss, and fetches nothing.
        let may_fill = service.gateway.check(&self.caller, Action::Put(key.as_bytes())).is_ok();
        if may_fill && !service.enqueue(key, url, ttl, self.caller) {
            return "SERVER_ERROR could not set sentinel\r\n";
        }
        END
    }

    async fn flush(&mut self, delay: u64, reply: bool) {
        let allowed = self.service.gateway.check(&self.caller, Action::Admin(None));
        if allowed.is_ok() {
            self.service.flush(delay).await;
        }
        if reply {
            self.say(&allowed.map_or_else(|error| error_line(&error), |()| "OK\r\n".into()));
        }
    }

    async fn send(&mut self) -> io::Result<()> {
        write(&mut self.socket, &self.replies, self.service).await?;
        self.replies.clear();
        Ok(())
    }
}

/// It sets a timer only if the client is not keeping up.
async fn write(socket: &mut TcpStream, mut bytes: &[u8], service: &Service) -> io::Result<()> {
    while !bytes.is_empty() {
        let written = match socket.try_write(bytes) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                let timeout = service.options.limits.stall_timeout;
                Box::pin(tokio::time::timeout(timeout, socket.write(bytes))).await??
            }
            written => written?,
        };
        bytes = &bytes[written..];
    }
    Ok(())
}
