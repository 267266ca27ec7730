//! Copying many objects from one provider to another, outside any request.

use futures::{StreamExt, stream};
use terrace_oracle::IdSet;
use terrace_tiers::{Key, Listed, Object, Want};

use super::PendingCopy;
use crate::engine::stats::{Delivery, Reason};
use crate::engine::{CopyJob, CopyState, Engine, Error, Failure, Source};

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
        let core = self.core();
        let name = |volume: usize| core.volumes[volume].info.name.clone();
        if from == to {
            return Err(Error::Invalid("`from` and `to` are the same provider".into()));
        } else if core.volumes[to].info.read_only {
            return Err(Error::ReadOnly(name(to)));
        }
        let job = CopyJob {
            from: name(from),
            to: name(to),
            prefix: prefix.escape_ascii().to_string(),
            expected: core.volumes[from].provider.usage().objects.filter(|_| prefix.is_empty()),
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
        self.spawn_background(BulkCopy { engine: self.clone(), from, to, prefix }.run());
        Ok(job)
    }

    /// The running job, or the last one.
    pub(crate) fn copy_job(&self) -> Option<CopyJob> {
        self.0.copy_job.lock().clone()
    }
}

struct BulkCopy {
    engine: Engine,
    from: usize,
    to: usize,
    prefix: Vec<u8>,
}

impl BulkCopy {
    async fn run(self) {
        let listed = self.copy_all().await;
        self.report(|job| {
            job.error = listed.err().map(|failure| failure.to_string()).or(job.error.take());
            job.state = if job.error.is_some() { CopyState::Failed } else { CopyState::Done };
        });
    }

    fn report(&self, update: impl FnOnce(&mut CopyJob)) {
        self.engine.0.copy_job.lock().as_mut().map(update);
    }

    async fn copy_all(&self) -> Result<(), Failure> {
        let mut cursor = None;
        loop {
            let core = self.engine.core();
            let source = &core.volumes[self.from];
            let page = source.list(&self.prefix, cursor.as_deref(), PAGE).await;
            let page = page.map_err(|cause| source.failure(cause))?;
            let copy = |listed: Listed| async move {
                let copied = self.copy_one(&listed.key).await;
                self.report(|job| match copied {
                    Ok(true) => {
                        job.copied += 1;
                        job.bytes += listed.size;
                    }
                    Ok(false) => job.skipped += 1,
                    Err(cause) => {
                        job.failed += 1;
                        job.error = Some(format!("{}: {cause}", listed.key));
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
    async fn copy_one(&self, key: &Key) -> Result<bool, String> {
        let core = self.engine.core();
        if !core.copies.may_keep(key) {
            return Ok(false);
        }
        let source = &core.volumes[self.from];
        let target = &core.volumes[self.to];
        let state = core.fence.enter(key);
        let lock = state.lock().await;
        let guard = lock.read_guard();
        // A read-only source still has the versions that were replaced since.
        let current = core.stored_head(&lock, IdSet::EMPTY).await;
        drop(lock);
        let Some(current) = current.map_err(|error| error.to_string())? else {
            // A source that refuses the object also reads as a miss.
            let asked = source.get(key, Want::Head).await;
            return asked.map(|_| false).map_err(|cause| source.failure(cause).to_string());
        };
        let unanswered = || format!("{} does not answer", target.info.name);
        if current.volatile || target.holds(key).await.ok_or_else(unanswered)? {
            return Ok(false);
        }
        let failed = |cause| source.failure(cause).to_string();
        let found = source.get(key, Want::Whole).await.map_err(failed)?;
        let Some(Object { head, body }) =
            found.filter(|found| found.head.version == current.version)
        else {
            return Ok(false);
        };
        if !target.takes(head.size) {
            return Err(format!("it is larger than {} takes", target.info.name));
        }
        let body = core.spool.take_in(body, head.size).await.map_err(failed)?;
        let copy = PendingCopy::spooled(&guard, Source::Volume(self.from), head, body);
        let delivery = core.copies.deliver(&copy, target).await;
        core.copies.count(copy.source, self.to, Reason::Copy, delivery);
        match delivery {
            Delivery::Ok | Delivery::Superseded => Ok(delivery == Delivery::Ok),
            Delivery::Failed | Delivery::Dropped => {
                Err(format!("{} refused it; the log says why", target.info.name))
            }
        }
    }
}
