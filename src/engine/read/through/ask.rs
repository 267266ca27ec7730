//! Asking the origin, and passing on its answer or its failure.

use terrace_tiers::{Body, Clock, Labels, Want};

use super::{Read, store};
use crate::engine::read::fill::cut;
use crate::engine::{Error, Failure, Lookup};
use crate::origin::{self, Answer, EntryKind, Fault, FaultKind};

impl Read {
    /// Asks the origin for just what the client wants, and stores nothing.
    pub(super) async fn pass_through(&self) -> Result<Lookup, Error> {
        let read = self.clone();
        let asked = self.core.tasks.spawn(async move {
            let want = if is_empty(read.get.want) { Want::Head } else { read.get.want };
            read.ask(want, None).await
        });
        let answer = asked.await?.map_err(|fault| self.error(fault))?;
        self.relay(answer)
    }

    /// The reply that `answer` gives this read alone.
    pub(super) fn relay(&self, answer: Answer) -> Result<Lookup, Error> {
        let head = |mut description: origin::Description| {
            description.entry.freshness = Default::default();
            store::head(&description, EntryKind::Whole, self.core.clock.next_version(), 0)
        };
        let hit = match answer {
            Answer::Missing(_) => return Ok(Lookup::Miss(Vec::new())),
            Answer::Headers(description, size) => self.bodiless(head(description), size),
            Answer::Unchanged(_) => None,
            Answer::Content(content) => {
                let range = match (content.size, self.get.want) {
                    (Some(size), want) => want.resolve(size),
                    (None, Want::Head) => 0..0,
                    (None, Want::Whole) => 0..u64::MAX,
                    (None, Want::Range(_)) => return Err(self.unplaceable()),
                };
                let offset = content.range.map_or(0, |sent| sent.start);
                let body = Body::Stream(cut(content.chunks.into_client_stream(), offset, range));
                Some(self.origin_hit(head(content.description), body, content.size))
            }
        };
        let misfit =
            || Fault::new(FaultKind::Final, self.origin.name(), "the object keeps changing");
        hit.map(Lookup::Hit).ok_or_else(|| self.error(misfit()))
    }

    /// Asks the origin, and counts and logs how that ended. A body is counted when it has come.
    pub(super) async fn ask(
        &self,
        want: Want,
        known: Option<origin::Known<'_>>,
    ) -> Result<Answer, Fault> {
        let core = &self.core;
        let counters = &core.counters.origin;
        let now = core.clock.now();
        let default_ttl = core.policy.default_ttl;
        let answer =
            self.origin.ask(&self.key, want, known, now, default_ttl, &counters.traffic).await;
        match &answer {
            Ok(Answer::Missing(_)) => counters.missing.add(1),
            Ok(Answer::Unchanged(_)) => counters.unchanged.add(1),
            Ok(Answer::Headers(..) | Answer::Content(_)) => counters.found.add(1),
            Err(fault) => self.count_failure(&fault.cause),
        }
        answer
    }

    /// A range cannot be placed in a body of unknown length that the spool cannot hold.
    pub(super) fn unplaceable(&self) -> Error {
        Error::TooLarge { limit: self.core.policy.max_object_size }
    }

    pub(super) fn count_failure(&self, cause: &terrace_tiers::Error) {
        self.core.counters.origin.failed.add(1);
        tracing::warn!(key = self.logged_key(), cause = cause.to_string(), "the origin failed");
    }

    /// A query may hold a token.
    pub(super) fn logged_key(&self) -> String {
        origin::without_query(self.key.as_bytes()).escape_ascii().to_string()
    }

    pub(super) fn error(&self, fault: Fault) -> Error {
        match fault {
            Fault { refusal: Some(refusal), .. } => Error::Refused(refusal),
            Fault { kind: FaultKind::HeadersTooLarge, .. } if self.origin.is_transparent => {
                Error::TooLarge { limit: Labels::MAX_BYTES as u64 }
            }
            Fault { cause, .. } => origin_error(cause),
        }
    }
}

pub(super) fn origin_error(cause: terrace_tiers::Error) -> Error {
    Error::Origin(Failure { provider: origin::NAME.into(), cause })
}

/// Whether `want` is no byte of any object.
pub(super) fn is_empty(want: Want) -> bool {
    want.resolve(u64::MAX).is_empty()
}
