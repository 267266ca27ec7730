//! A Cluster's shards, each of which can be down while the others serve.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use deadpool_redis::cluster::{ClusterClient, ClusterConnection};
use deadpool_redis::redis::{Cmd, FromRedisValue, RedisResult, Value, cmd, from_redis_value};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::store::{GROUPS, tag};
use crate::Result;
use crate::net::unavailable;

/// A call that is given up on after this long has its shard checked.
const SLOW_CALL: Duration = Duration::from_secs(1);
const CHECK_TIMEOUT: Duration = Duration::from_secs(5);
const CHECK_INTERVAL: Duration = Duration::from_millis(250);

pub(super) struct Cluster {
    client: ClusterClient,
    state: Mutex<State>,
}

struct State {
    connection: ClusterConnection,
    /// For each group, the lowest group on the same master, which stands for the shard.
    shards: Vec<usize>,
    /// The shards whose calls fail at once, so that they hold up no others.
    down: Vec<usize>,
    is_checking: bool,
}

/// The slot of a group's keys: the XMODEM CRC-16 of its tag, in 14 bits.
fn slot(group: usize) -> u64 {
    let step = |crc: u16, _| if crc & 0x8000 == 0 { crc << 1 } else { (crc << 1) ^ 0x1021 };
    let add = |crc: u16, byte: u8| (0..8).fold(crc ^ (u16::from(byte) << 8), step);
    u64::from(format!("{group:02x}").bytes().fold(0, add) % 16384)
}

async fn open(client: &ClusterClient) -> RedisResult<(ClusterConnection, Vec<usize>)> {
    let mut connection = client.get_async_connection().await?;
    // Each entry is a first slot, a last slot, and the nodes that have them, master first.
    let ranges: Vec<Vec<Value>> = cmd("CLUSTER").arg("SLOTS").query_async(&mut connection).await?;
    let number = |value: &Value| from_redis_value::<u64>(value.clone()).ok();
    let master = |group| {
        ranges.iter().find_map(|range| match &range[..] {
            [first, last, master, ..] => {
                (number(first)?..=number(last)?).contains(&slot(group)).then_some(master)
            }
            _ => None,
        })
    };
    let masters: Vec<_> = (0..GROUPS).map(master).collect();
    let shards = masters.iter().map(|own| masters.iter().take_while(|it| *it != own).count());
    Ok((connection, shards.collect()))
}

impl Cluster {
    pub async fn connect(client: &ClusterClient) -> RedisResult<Arc<Self>> {
        let (connection, shards) = open(client).await?;
        let state = State { connection, shards, down: Vec::new(), is_checking: false };
        Ok(Arc::new(Self { client: client.clone(), state: state.into() }))
    }

    pub fn one_group_of_each_shard(&self) -> Vec<usize> {
        let state = self.state.lock();
        (0..GROUPS).filter(|&group| state.shards[group] == group).collect()
    }

    /// The outer error says that the group's shard is down.
    pub async fn send<T: FromRedisValue>(
        self: &Arc<Self>,
        group: usize,
        command: &Cmd,
    ) -> Result<RedisResult<T>> {
        let mut connection = {
            let state = self.state.lock();
            if state.down.contains(&state.shards[group]) {
                return Err(state.outage("it has not answered since an earlier call failed"));
            }
            state.connection.clone()
        };
        let mut watch = Watch { cluster: self, group, started: Some(Instant::now()) };
        let result = command.query_async(&mut connection).await;
        watch.started = None;
        match result {
            // The client follows redirections itself, so one that comes back led nowhere.
            Err(error) if matches!(error.code(), None | Some("MOVED" | "ASK" | "CLUSTERDOWN")) => {
                self.mark_down(group);
                Err(self.state.lock().outage(error))
            }
            result => Ok(result),
        }
    }

    fn mark_down(self: &Arc<Self>, group: usize) {
        let mut state = self.state.lock();
        let shard = state.shards[group];
        if !state.down.contains(&shard) {
            state.down.push(shard);
        }
        if let Ok(runtime) = tokio::runtime::Handle::try_current()
            && !std::mem::replace(&mut state.is_checking, true)
        {
            runtime.spawn(check_until_up(Arc::downgrade(self)));
        }
    }

    /// Tries the shards that are down on a new connection, which knows of any failover, and takes
    /// that into use if one of them answers.
    async fn check(&self) {
        let Ok(Ok((connection, shards))) = timeout(CHECK_TIMEOUT, open(&self.client)).await else {
            return;
        };
        let down = self.state.lock().down.clone();
        for group in down {
            let mut command = cmd("EXISTS");
            command.arg(tag(group));
            let answer =
                timeout(CHECK_TIMEOUT, command.query_async::<Value>(&mut connection.clone())).await;
            // A server that refuses the key is up.
            if answer.is_ok_and(|answer| answer.err().is_none_or(|it| it.code() == Some("NOPERM")))
            {
                let mut state = self.state.lock();
                state.down.retain(|&other| other != group);
                state.connection = connection.clone();
                state.shards.clone_from(&shards);
            }
        }
    }
}

async fn check_until_up(cluster: Weak<Cluster>) {
    while let Some(cluster) = cluster.upgrade() {
        cluster.check().await;
        {
            let mut state = cluster.state.lock();
            state.is_checking = !state.down.is_empty();
            if !state.is_checking {
                return;
            }
        }
        drop(cluster);
        sleep(CHECK_INTERVAL).await;
    }
}

impl State {
    fn outage(&self, cause: impl std::fmt::Display) -> crate::Error {
        let error = unavailable(format_args!("the key's shard is down: {cause}"));
        let is_any_up = self.shards.iter().any(|shard| !self.down.contains(shard));
        if is_any_up { error.of_one_key() } else { error }
    }
}

/// Notices a call that its caller gave up on, which is how a frozen shard shows.
struct Watch<'a> {
    cluster: &'a Arc<Cluster>,
    group: usize,
    started: Option<Instant>,
}

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        if self.started.is_some_and(|started| started.elapsed() >= SLOW_CALL) {
            self.cluster.mark_down(self.group);
        }
    }
}
