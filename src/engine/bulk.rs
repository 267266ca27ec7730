//! Copying many objects from one provider to another, outside any request.

use std::sync::Arc;

use futures::{StreamExt, stream};
use terrace_oracle::IdSet;
use terrace_tiers::{Key, Object, Want};

use super::courier::Parcel;
use super::tally::{Delivery, Reason};
use super::{CopyJob, CopyState, Core, Engine, Error, Source};

const PAGE: usize = 256;
const COPIES_AT_ONCE: usize = 8;

impl Engine {
    /// Starts the job, or gives the same one if it is running. What the target already has is
    /// skipped, so a job that was cut short resumes when it is started again.
    pub(crate) fn start_copy(
        &self,
        from: usize,
        to: usize,
        prefix: Vec<u8>,
    ) -> Result<CopyJob, Error> {
        let (core, name) =
            (Arc::clone(&self.0), |volume: usize| self.0.slots[volume].volume.name.clone());
        if from == to {
            return Err(Error::Invalid("`from` and `to` are the same provider".into()));
        } else if core.slots[to].volume.read_only {
            return Err(Error::ReadOnly(name(to)));
        }
        let job = CopyJob {
            from: name(from),
            to: name(to),
            prefix: prefix.escape_ascii().to_string(),
            expected: core.slots[from].provider.usage().objects.filter(|_| prefix.is_empty()),
            ..CopyJob::default()
        };
        let mut current = self.0.copy_job.lock();
        if let Some(running) = current.clone().filter(|job| job.state == CopyState::Running) {
            let same =
                (&running.from, &running.to, &running.prefix) == (&job.from, &job.to, &job.prefix);
            let busy =
                format!("a copy from {} to {} is running; wait for it", running.from, running.to);
            return if same { Ok(running) } else { Err(Error::Unavailable(busy)) };
        }
        *current = Some(job.clone());
        let run = async move {
            let listed = core.copy_all(from, to, &prefix).await;
            core.update_job(|job| {
                job.error = listed
                    .err()
                    .map(|cause| core.slots[from].failure(cause).to_string())
                    .or(job.error.take());
                job.state = if job.error.is_some() { CopyState::Failed } else { CopyState::Done };
            });
        };
        let mut upkeep = self.0.upkeep.lock();
        while upkeep.try_join_next().is_some() {}
        upkeep.spawn_on(run, &self.0.runtime);
        Ok(job)
    }

    /// The running job, or the last one.
    pub(crate) fn copy_job(&self) -> Option<CopyJob> {
        self.0.copy_job.lock().clone()
    }
}

impl Core {
    fn update_job(&self, update: impl FnOnce(&mut CopyJob)) {
        self.copy_job.lock().as_mut().map(update);
    }

    async fn copy_all(
        self: &Arc<Self>,
        from: usize,
        to: usize,
        prefix: &[u8],
    ) -> terrace_tiers::Result<()> {
        let (source, mut cursor) = (&self.slots[from], None);
        loop {
            let page = source
                .call(&source.reads, 0, source.provider.list(prefix, cursor.as_deref(), PAGE))
                .await?;
            let copy = |listed: terrace_tiers::Listed| async move {
                let copied = self.copy_one(&listed.key, from, to).await;
                self.update_job(|job| match copied {
                    Ok(true) => (job.copied, job.bytes) = (job.copied + 1, job.bytes + listed.size),
                    Ok(false) => job.skipped += 1,
                    Err(cause) => {
                        (job.failed, job.error) =
                            (job.failed + 1, Some(format!("{}: {cause}", listed.key)))
                    }
                });
            };
            stream::iter(page.objects).for_each_concurrent(COPIES_AT_ONCE, copy).await;
            cursor = page.cursor;
            if cursor.is_none() {
                return Ok(());
            }
        }
    }

    /// Says whether there was anything to copy.
    async fn copy_one(self: &Arc<Self>, key: &Key, from: usize, to: usize) -> Result<bool, String> {
        if !self.may_keep(key) {
            return Ok(false);
        }
        let state = self.fence.enter(key);
        let turn = state.turn.lock().await;
        let pass = state.pass_in_turn();
        // A read-only source still has the versions that were replaced since.
        let Some(current) =
            self.stored_head(&state, IdSet::EMPTY).await.map_err(|error| error.to_string())?
        else {
            return Ok(false);
        };
        drop(turn);
        let unanswered = || format!("{} does not answer", self.slots[to].volume.name);
        if current.volatile || self.holds(to, key).await.ok_or_else(unanswered)? {
            return Ok(false);
        }
        let failed = |cause| self.slots[from].failure(cause).to_string();
        let found = self.slots[from].get(key, Want::Whole).await.map_err(failed)?;
        let Some(Object { head, body }) =
            found.filter(|found| found.head.version == current.version)
        else {
            return Ok(false);
        };
        if !self.slots[to].takes(head.size) {
            return Err(format!("it is larger than {} takes", self.slots[to].volume.name));
        }
        let body = self.spool.take_in(body, head.size).await.map_err(failed)?;
        let delivery =
            self.deliver(&Parcel::spooled(&pass, Source::Volume(from), head, body), to).await;
        self.count_delivery(Source::Volume(from), to, Reason::Copy, delivery);
        match delivery {
            Delivery::Ok | Delivery::Superseded => Ok(delivery == Delivery::Ok),
            Delivery::Failed | Delivery::Dropped => {
                Err(format!("{} refused it; the log says why", self.slots[to].volume.name))
            }
        }
    }
}
