//! Listing a store's objects, and sweeping out the expired ones.

use std::collections::HashMap;

use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::bucket::{Named, Names};
use super::naming;
use super::objects::Objects;
use crate::{
    Checksum, Durability, Head, Key, Layout, Listed, Medium, Page, Result, Timestamp, Version,
};

/// The most that S3 gives at once.
const REMOTE_PAGE: usize = 1000;
/// A page whose objects each cost a request is short, so that it meets its deadline.
const LOOKED_UP_PAGE: usize = 100;
/// A folder reads all its names for each page, so the sweep asks for many.
const LOCAL_SWEEP_PAGE: usize = 50_000;
const LOOKUPS_AT_ONCE: usize = 16;
const MAX_CURSOR_BYTES: usize = 4096;
const MAX_DEADLINES: usize = 100_000;

/// The first byte of a cursor says which names it is among. The store's own place follows.
const PLAIN: u8 = 0;
const HASHED: u8 = 1;

/// When the objects expire that this process has written to or read from a `raw` store, by the hash
/// of their names. A listing there reads no metadata, so this is all that it knows of expiry.
#[derive(Default)]
pub(super) struct Deadlines(Mutex<HashMap<u64, Timestamp>>);

impl Objects {
    /// Whether the store's own listing says enough of an object with a plain name.
    fn lists_by_name(&self) -> bool {
        self.options.layout == Layout::Raw && self.bucket.medium() == Medium::Remote
    }

    pub fn note_deadline(&self, name: &str, head: &Head) {
        if !self.lists_by_name() {
            return;
        }
        let hash = Checksum::of(name.as_bytes());
        let mut deadlines = self.deadlines.0.lock();
        match head.deadline() {
            Some(deadline) if deadlines.len() < MAX_DEADLINES => deadlines.insert(hash, deadline),
            _ => deadlines.remove(&hash),
        };
    }

    fn may_have_expired(&self, name: &str) -> bool {
        let deadline = self.deadlines.0.lock().get(&Checksum::of(name.as_bytes())).copied();
        deadline.is_some_and(|deadline| deadline <= self.context.clock.now())
    }

    pub async fn list(&self, prefix: &[u8], cursor: Option<&[u8]>, limit: usize) -> Result<Page> {
        let is_plain = cursor.and_then(<[u8]>::first).is_none_or(|&phase| phase == PLAIN);
        let by_name = is_plain && self.lists_by_name();
        let most = match self.bucket.medium() {
            Medium::Remote if by_name => REMOTE_PAGE,
            Medium::Remote => LOOKED_UP_PAGE,
            _ => usize::MAX,
        };
        let (names, cursor) = self.names(prefix, cursor, limit.min(most)).await?;
        let listed = stream::iter(names).map(|named| self.listed(named, prefix, by_name));
        let listed: Vec<_> = listed.buffered(LOOKUPS_AT_ONCE).try_collect().await?;
        Ok(Page { objects: listed.into_iter().flatten().collect(), cursor })
    }

    /// A plain name says what its key is, so only the hashed ones are looked up.
    pub async fn list_keys(
        &self,
        prefix: &[u8],
        cursor: Option<&[u8]>,
        limit: usize,
    ) -> Result<(Vec<Key>, Option<Vec<u8>>)> {
        if cursor.and_then(<[u8]>::first).is_some_and(|&phase| phase != PLAIN) {
            let page = self.list(prefix, cursor, limit).await?;
            return Ok((page.objects.into_iter().map(|listed| listed.key).collect(), page.cursor));
        }
        let (names, cursor) = self.names(prefix, cursor, limit.min(REMOTE_PAGE)).await?;
        let keys = names.into_iter().filter_map(|Named { name, .. }| {
            let key = naming::foreign_key(&name, self.options.layout)?;
            (key.as_bytes().starts_with(prefix) && self.name(&key) == name).then_some(key)
        });
        Ok((keys.collect(), cursor))
    }

    async fn listed(&self, named: Named, prefix: &[u8], by_name: bool) -> Result<Option<Listed>> {
        let Named { name, size } = named;
        let listed = match size.filter(|_| by_name && !self.may_have_expired(&name)) {
            Some(size) => naming::foreign_key(&name, self.options.layout).map(|key| Listed {
                key,
                size,
                version: Version::UNKNOWN,
            }),
            None => match self.look_up(&name).await {
                // It is listed by its name, so that a copy or a purge knows that it is not done.
                Err(error) if error.concerns_one_key() && !name.starts_with(naming::RESERVED) => {
                    let size = size.unwrap_or(0);
                    naming::foreign_key(&name, self.options.layout).map(|key| Listed {
                        key,
                        size,
                        version: Version::UNKNOWN,
                    })
                }
                found => found?,
            },
        };
        Ok(listed.filter(|Listed { key, .. }| {
            key.as_bytes().starts_with(prefix) && self.name(key) == name
        }))
    }

    async fn look_up(&self, name: &str) -> Result<Option<Listed>> {
        let Some(stat) = self.stat(name).await? else { return Ok(None) };
        Listed::of(self.describe(name, &stat).await)
    }

    /// Logs an error that concerns only `name`, so that the other objects are still reached.
    fn pass_over<T: Default>(&self, name: &str, result: Result<T>) -> Result<T> {
        match result {
            Err(error) if error.concerns_one_key() => {
                let tier = &*self.context.name;
                tracing::warn!(tier, name, cause = error.to_string(), "an object was passed over");
                Ok(T::default())
            }
            result => result,
        }
    }

    /// One page of names, and the next cursor. The plain names come first, then the hashed ones.
    async fn names(
        &self,
        prefix: &[u8],
        cursor: Option<&[u8]>,
        limit: usize,
    ) -> Result<(Vec<Named>, Option<Vec<u8>>)> {
        let prefix = &naming::start(prefix, self.options.layout)[..];
        let (&phase, from) = cursor.and_then(<[u8]>::split_first).unwrap_or((&PLAIN, &[]));
        let Some(from) = std::str::from_utf8(from).ok().filter(|it| it.len() <= MAX_CURSOR_BYTES)
        else {
            return Ok((Vec::new(), None));
        };
        // The store narrows by the part of the prefix that any store can take.
        let is_portable = |byte: &&u8| byte.is_ascii_alphanumeric() || b"-_./".contains(byte);
        let portable = prefix.iter().take(128).take_while(is_portable);
        let portable: String = portable.map(|&byte| char::from(byte)).collect();
        let start = if phase == PLAIN { &portable } else { naming::HASHED };
        let Names { mut names, next } = self.bucket.list(start, from, limit).await?;
        names.retain(|Named { name, .. }| {
            let is_wanted =
                name.as_bytes().starts_with(prefix) && !name.starts_with(naming::RESERVED);
            naming::is_addressable(name) && (phase != PLAIN || is_wanted)
        });
        let cursor = next.map(|next| [&[phase], next.as_bytes()].concat());
        Ok((names, cursor.or((phase == PLAIN).then(|| vec![HASHED]))))
    }

    /// Removes the expired objects that Terrace, or Till in its own layout, wrote.
    pub async fn sweep(&self) -> Result<()> {
        let page =
            if self.bucket.medium() == Medium::Remote { REMOTE_PAGE } else { LOCAL_SWEEP_PAGE };
        let mut cursor = None;
        loop {
            let (names, next) = self.names(b"", cursor.as_deref(), page).await?;
            for Named { name, .. } in names {
                self.pass_over(&name, self.remove_if_expired(&name).await)?;
            }
            cursor = next;
            if cursor.is_none() {
                return Ok(());
            }
        }
    }

    async fn remove_if_expired(&self, name: &str) -> Result<()> {
        let Ok(_alone) = self.stripe(name).try_write() else { return Ok(()) };
        if let Some(stat) = self.stat(name).await?.filter(|stat| self.has_expired(stat)) {
            self.remove(name, &stat, Durability::Process).await?;
            self.deadlines.0.lock().remove(&Checksum::of(name.as_bytes()));
        }
        Ok(())
    }
}
