//! Opening the providers of a config: at the start, and again for each reload.
//!
//! A reload builds new [`Volumes`] around the stores that stay open, and publishes them with the
//! new policy as one [`Core`]. Requests in flight finish with the old one. Three things keep them
//! right: a change reaches the volumes of the newest `Core`, a volume that is removed is retired
//! first and then serves nothing, and a read that finds nothing also asks the volumes added since.

mod matching;
mod removal;
mod trust;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use terrace_oracle::{Figures, IdSet, Topology, TopologyError};
use terrace_tiers::{Checksum, Context, Medium, Provider};

use super::clock::SteadyClock;
use super::copy::DemotionSink;
use super::journal::{Admitted, Journal, StoreRegistry, StoreUse};
use super::purge::Purges;
use super::safeguard::Safeguard;
use super::volume::{VolumeHandle, Volumes, within};
use super::{Core, Engine, Failure, Limits, OpenError, Policy, ProviderSpec};
use matching::RunningProvider;
pub(crate) use matching::{Assignment, RunningProviders};
pub(super) use removal::close_now;

/// The providers in force. Its lock is held across blocking work, so only on the blocking pool.
pub(super) struct OpenProviders {
    pub data_dir: PathBuf,
    pub miss: Figures,
    pub limits: Limits,
    pub registry: StoreRegistry,
    pub purges: Arc<Purges>,
    /// In config order.
    pub stores: Vec<OpenStore>,
}

/// One open provider.
pub(super) struct OpenStore {
    pub id: usize,
    pub spec: ProviderSpec,
    pub provider: Arc<dyn Provider>,
    sink: Arc<DemotionSink>,
    retired: Arc<AtomicBool>,
    /// Its log in the journal, once the registry has named one.
    log: Option<String>,
}

impl OpenStore {
    /// Opens the store, which may block.
    pub fn open(
        id: usize,
        mut spec: ProviderSpec,
        clock: &Arc<SteadyClock>,
    ) -> Result<Self, OpenError> {
        let retired = Arc::<AtomicBool>::default();
        let sink = Arc::new(DemotionSink::new(id, Arc::clone(&retired)));
        let context = Context::new(&spec.name, clock.clone(), sink.clone());
        let opened = spec.open.take().map_or(Err(super::volume::down()), |open| open(context));
        let failed = |cause| OpenError::Provider(Failure { provider: spec.name.clone(), cause });
        Ok(Self { id, provider: opened.map_err(failed)?, spec, sink, retired, log: None })
    }

    /// The same open store, under a changed config.
    fn with_spec(&self, spec: ProviderSpec) -> Self {
        Self {
            id: self.id,
            spec,
            provider: Arc::clone(&self.provider),
            sink: Arc::clone(&self.sink),
            retired: Arc::clone(&self.retired),
            log: self.log.clone(),
        }
    }

    /// What the store is, whatever it is called. Memory outlasts no run, and needs no identity.
    fn identity(&self) -> Option<String> {
        if self.provider.profile().medium == Medium::Memory {
            return None;
        }
        let id = self.provider.store_id().unwrap_or_else(|| self.location());
        Some(format!("{} {id}", self.spec.kind))
    }

    /// A digest of where the config says that the store is.
    fn location(&self) -> String {
        let ProviderSpec { name, store, .. } = &self.spec;
        // A program's own type may well find its store by the provider's name.
        let name = store.is_custom.then_some(name);
        let keys = format!("{name:?} {:?} {:?}", store.folder, store.keys);
        format!("{:016x}", Checksum::of(keys.as_bytes()))
    }

    fn usage(&self) -> StoreUse {
        StoreUse {
            identity: self.identity().filter(|_| Safeguard::StoreIdentity.is_on()),
            location: self.location(),
            name: self.spec.name.clone(),
            kind: self.spec.kind.clone(),
            read_only: self.spec.read_only,
            keeps_versions: !self.spec.store.lacks_versions,
            log: self.log.clone(),
        }
    }
}

/// Records in `registry` that `stores` are the ones in use from now on, and names their logs.
pub(super) fn register(
    registry: &mut StoreRegistry,
    stores: &mut [OpenStore],
    clock: &SteadyClock,
) -> Vec<Admitted> {
    let uses: Vec<_> = stores.iter().map(OpenStore::usage).collect();
    let admitted = registry.admit(&uses, clock.next_version());
    for (store, admitted) in stores.iter_mut().zip(&admitted) {
        store.log = Some(admitted.log.clone());
    }
    admitted
}

impl OpenProviders {
    /// The volumes that the stores form. They carry on the queues, breakers and counts of
    /// `before`, and take over those of its volumes that are `leaving`.
    pub fn volumes(
        &self,
        journal: &Journal,
        before: Option<&Volumes>,
        leaving: IdSet,
    ) -> Result<Volumes, TopologyError> {
        let handle = |store: &OpenStore| {
            let log = journal.log(store.log.as_deref().unwrap_or(&store.spec.name));
            let provider = Arc::clone(&store.provider);
            let mut handle =
                VolumeHandle::new(store.id, &store.spec, provider, log, &self.purges, self.limits);
            handle.retired = Arc::clone(&store.retired);
            let earlier = before.map(|before| &before[store.id]);
            if let Some(earlier) = earlier.filter(|it| Arc::ptr_eq(&it.retired, &store.retired)) {
                handle.inherit(earlier);
            }
            handle
        };
        let mut handles: Vec<_> = self.stores.iter().map(handle).collect();
        let ids: Vec<_> = handles.iter().map(|handle| handle.id).collect();
        let id_count = before.map_or(0, |before| before.topology.volumes().len());
        let topology = Topology::new(handles.iter().map(|handle| handle.info.clone()).collect())?;
        let topology = topology.with_miss(self.miss).with_ids(&ids, id_count);
        if let Some(before) = before {
            handles.extend(leaving.iter().map(|id| before[id].clone()));
        }
        Ok(Volumes::new(topology, handles, leaving, &self.purges))
    }
}

impl Engine {
    /// It may block.
    pub(crate) fn running_providers(&self) -> RunningProviders {
        let open = self.0.providers.lock();
        let volumes = &self.core().volumes;
        let running = |OpenStore { id, spec, .. }: &OpenStore| RunningProvider {
            id: *id,
            name: spec.name.clone(),
            kind: spec.kind.clone(),
            read_only: spec.read_only,
            store: spec.store.clone(),
        };
        RunningProviders {
            data_dir: open.data_dir.clone(),
            miss: open.miss,
            providers: open.stores.iter().map(running).collect(),
            id_count: volumes.topology.volumes().len(),
            leaving: volumes.leaving,
        }
    }

    /// Puts the providers and policy of a changed config in force, and gives the keys that only a
    /// restart applies. After an error nothing has changed. It blocks.
    pub(crate) fn reconfigure(
        &self,
        specs: Vec<ProviderSpec>,
        assignment: Assignment,
        policy: Policy,
    ) -> Result<Vec<String>, OpenError> {
        let mut open = self.0.providers.lock();
        let core = self.core();
        let Assignment { ids, kept, mut restart_keys, .. } = assignment;
        let mut stores = Vec::new();
        let prepared = self.prepare(&open, specs, &ids, kept, &mut stores);
        let (next, admitted) = prepared.inspect_err(|_| {
            for store in stores.iter().filter(|store| !kept.contains(store.id)) {
                let close = within(removal::CLOSE_TIMEOUT, store.provider.close());
                let _ = core.tasks.runtime.block_on(close);
            }
        })?;

        let gone = std::mem::replace(&mut open.stores, stores);
        let limits_before: Vec<_> = gone.iter().map(|it| (it.id, it.spec.store.limits)).collect();
        let gone: IdSet =
            gone.iter().map(|store| store.id).filter(|&id| !kept.contains(id)).collect();
        open.registry = next;
        let emptied =
            gone.intersection(core.volumes.in_memory().intersection(core.volumes.writable()));
        let emptied = emptied.filter(|id| !ids.contains(&id) && Safeguard::Evacuation.is_on());
        let closed = gone.filter(|id| !emptied.contains(id));
        let leaving = core.volumes.leaving.union(emptied);
        self.connect_sinks(&open);
        // A floor goes up before a store can be read, and down only once the store that had its
        // log is retired.
        core.journal.apply(admitted.iter().filter(|store| store.hidden_below.is_some()));
        self.publish(&open, leaving, Some(policy), || {
            closed.iter().for_each(|id| removal::retire(&core, id));
            core.journal.apply(&admitted);
        })?;
        self.start(open.stores.iter().filter(|store| !kept.contains(store.id)));

        // Only now, so that what a smaller store evicts can go to a tier that is new.
        let mut is_resized = false;
        for store in open.stores.iter_mut().filter(|store| kept.contains(store.id)) {
            let before = limits_before.iter().find(|(id, _)| *id == store.id);
            if let Some(&(_, before)) = before.filter(|(_, it)| *it != store.spec.store.limits) {
                restart_keys.extend(resize(&core, store, before));
                is_resized = true;
            }
        }
        if is_resized {
            self.publish(&open, leaving, None, || ())?;
        }
        for id in emptied.iter() {
            self.spawn_background(self.clone().empty_and_remove(id));
        }
        if !closed.is_empty() {
            core.tasks.runtime.block_on(removal::close(&core, closed));
        }
        Ok(restart_keys)
    }

    /// Does all of a reload that can fail. Whatever it opens is left in `stores`.
    fn prepare(
        &self,
        open: &OpenProviders,
        specs: Vec<ProviderSpec>,
        ids: &[usize],
        kept: IdSet,
        stores: &mut Vec<OpenStore>,
    ) -> Result<(StoreRegistry, Vec<Admitted>), OpenError> {
        if self.0.stopping.load(SeqCst) {
            return Err(OpenError::Stopping);
        }
        if !self.0.node.has_data_dir() && specs.iter().any(|spec| spec.kind != "memory") {
            let path = open.data_dir.display().to_string();
            let cause =
                "it could not be written at the start, and only memory does without it; restart";
            return Err(OpenError::DataDir { path, cause: std::io::Error::other(cause) });
        }
        let clock = &self.core().clock;
        for (spec, &id) in specs.into_iter().zip(ids) {
            stores.push(match open.stores.iter().find(|it| it.id == id && kept.contains(id)) {
                Some(running) => running.with_spec(spec),
                None => OpenStore::open(id, spec, clock)?,
            });
        }
        let mut registry = open.registry.clone();
        let admitted = register(&mut registry, stores, clock);
        // A store must be on record as left out before it misses its first change.
        if registry.differs_from(&open.registry) {
            let path = open.data_dir.display().to_string();
            registry.save().map_err(|cause| OpenError::DataDir { path, cause })?;
        }
        Ok((registry, admitted))
    }

    /// Makes new requests use `open`'s stores, and `policy` if there is one. `switch` runs just
    /// before, when the reads in flight can already turn to the new volumes.
    fn publish(
        &self,
        open: &OpenProviders,
        leaving: IdSet,
        policy: Option<Policy>,
        switch: impl FnOnce(),
    ) -> Result<(), TopologyError> {
        let before = self.core();
        let volumes = Arc::new(open.volumes(&before.journal, Some(&before.volumes), leaving)?);
        before.volumes.supersede_with(Arc::clone(&volumes));
        switch();
        let copies = Arc::new(before.copies.with_volumes(Arc::clone(&volumes)));
        let policy = policy.map_or_else(|| Arc::clone(&before.policy), Arc::new);
        self.0.core.store(Arc::new(Core { policy, volumes, copies, ..Core::clone(&before) }));
        self.0.topology_version.fetch_add(1, SeqCst);
        Ok(())
    }

    /// Call it before the stores are published, since any request can then make memory evict.
    pub(super) fn connect_sinks(&self, open: &OpenProviders) {
        open.stores.iter().for_each(|store| store.sink.connect(self));
    }

    /// Lets newly published stores do their own upkeep, and checks their health from now on.
    pub(super) fn start<'a>(&self, stores: impl Iterator<Item = &'a OpenStore>) {
        for store in stores {
            store.provider.start();
            if self.core().volumes[store.id].log.has_overflowed() {
                let name = &store.spec.name;
                tracing::warn!(
                    tier = name,
                    "its older objects are hidden, since its changes were once too many to list; \
                     `terrace trust {name}` serves them again, stale or not"
                );
            }
            self.spawn_background(self.clone().check_health(store.id, Arc::clone(&store.retired)));
        }
    }

    /// Tells operators, through the stats, which changed keys wait for a restart.
    pub(crate) fn set_restart_needed(&self, keys: Vec<String>) {
        *self.0.restart_needed.lock() = keys;
    }
}

/// Gives a store its new limits. If it cannot take them, it keeps `before`, and this names the keys.
fn resize(core: &Core, store: &mut OpenStore, before: terrace_tiers::Resize) -> Vec<String> {
    let after = store.spec.store.limits;
    let resized = within(removal::CLOSE_TIMEOUT, store.provider.resize(after));
    match core.tasks.runtime.block_on(resized) {
        Ok(true) => return Vec::new(),
        Ok(false) => {}
        Err(error) => core.volumes[store.id].log_failure(&error),
    }
    store.spec.store.limits = before;
    // The engine enforces `max_object_size` itself, unless the store was opened with a lower one.
    let is_held_down = before.max_object_size == Some(store.provider.profile().max_object_size)
        && after.max_object_size.is_none_or(|size| Some(size) > before.max_object_size);
    let keys = [
        ("capacity", before.capacity != after.capacity),
        ("max_items", before.max_items != after.max_items),
        ("max_object_size", is_held_down),
    ];
    let changed = keys.into_iter().filter(|(_, is_changed)| *is_changed);
    changed.map(|(key, _)| format!("provider.{}.{key}", store.spec.name)).collect()
}
