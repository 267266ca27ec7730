//! Errors, in Till's forms.

use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use actix_web::http::header::ALLOW;
use serde_json::{Map, Value, json};
use terrace_oracle::IdSet;

use super::TillCall;
use crate::engine::{Error, Failure};
use crate::frontend::http::{Problem, Reply};

/// A provider's deadline, where its config sets none.
const REMOTE_TIMEOUT_MS: u64 = 5000;
const LOCAL_TIMEOUT_MS: u64 = 30_000;

pub(super) enum TillError {
    Text {
        status: StatusCode,
        body: String,
        allow: Option<&'static str>,
    },
    /// What Till has no form for, and is answered as on Terrace's own routes.
    Other(Error),
}

impl TillError {
    pub fn plain(status: StatusCode, body: impl ToString) -> Self {
        Self::Text { status, body: body.to_string(), allow: None }
    }

    /// The reason, as a JSON string.
    pub fn quoted(status: StatusCode, reason: impl ToString) -> Self {
        Self::plain(status, Value::from(reason.to_string()))
    }

    pub fn bad(reason: impl ToString) -> Self {
        Self::quoted(StatusCode::BAD_REQUEST, reason)
    }

    pub fn not_found() -> Self {
        Self::quoted(StatusCode::NOT_FOUND, "Failed to find object.")
    }

    pub fn method(allow: &'static str) -> Self {
        let status = StatusCode::METHOD_NOT_ALLOWED;
        let body = "Method not allowed.".into();
        Self::Text { status, body, allow: Some(allow) }
    }

    pub fn into_reply(self) -> Reply {
        match self {
            Self::Other(error) => Err(Problem::from(error)),
            Self::Text { status, body, allow } => {
                let mut response = HttpResponse::build(status);
                allow.map(|allow| response.insert_header((ALLOW, allow)));
                Ok(response.content_type("text/plain; charset=utf-8").body(body + "\n"))
            }
        }
    }
}

impl From<Error> for TillError {
    fn from(error: Error) -> Self {
        match error {
            Error::Invalid(_) | Error::Upload(_) => Self::bad(error),
            Error::TooLarge { .. } => Self::quoted(StatusCode::PAYLOAD_TOO_LARGE, error),
            error => Self::Other(error),
        }
    }
}

/// What the providers were asked to do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Operation {
    Read,
    Write,
}

impl TillCall<'_> {
    /// The answer when no provider in `scope` had the object.
    pub(super) fn missed(&self, scope: IdSet, failures: &[Failure]) -> TillError {
        if failures.is_empty() {
            TillError::not_found()
        } else {
            self.statuses(scope, Operation::Read, failures, None)
        }
    }

    /// The answer to a call that failed.
    pub(super) fn failed(&self, scope: IdSet, operation: Operation, error: Error) -> TillError {
        match &error {
            Error::Unreachable(failures) => self.statuses(scope, Operation::Read, failures, None),
            Error::Origin(failure) => {
                self.statuses(scope, operation, std::slice::from_ref(failure), None)
            }
            Error::NotStored(failures) if !failures.is_empty() => {
                self.statuses(IdSet::EMPTY, operation, failures, None)
            }
            Error::NotStored(_) | Error::NoRoom(_) | Error::ReadOnly(_) | Error::Unavailable(_) => {
                self.statuses(scope, operation, &[], Some(&error))
            }
            _ => error.into(),
        }
    }

    /// Lists the `failures`, and the rest of `scope` as failed by `cause` or else as OK.
    fn statuses(
        &self,
        scope: IdSet,
        operation: Operation,
        failures: &[Failure],
        cause: Option<&Error>,
    ) -> TillError {
        let broken = |cause: String| json!({ "status": "FAILURE", "error": cause });
        let rest = cause.map_or(json!({ "status": "OK" }), |cause| broken(cause.to_string()));
        let topology = self.gateway.topology();
        let volumes = topology.volumes();
        let named = scope.iter().filter_map(|volume| volumes.get(volume));
        let named = named.filter(|volume| !volume.name.is_empty());
        let mut statuses: Map<_, _> =
            named.map(|volume| (volume.name.clone(), rest.clone())).collect();
        for failure in failures {
            let status = match failure.hangs() {
                true => {
                    json!({ "status": "TIMEOUT", "timeout_ms": self.timeout_ms(&failure.provider, operation) })
                }
                false => broken(failure.cause.to_string()),
            };
            statuses.insert(failure.provider.clone(), status);
        }
        let late = failures.iter().any(Failure::hangs);
        let status = if late { StatusCode::GATEWAY_TIMEOUT } else { StatusCode::BAD_GATEWAY };
        TillError::plain(status, Value::from(statuses))
    }

    fn timeout_ms(&self, provider: &str, operation: Operation) -> u64 {
        let settings = self.till.settings.load();
        let topology = self.gateway.topology();
        let set = settings.timeouts.iter().find(|(name, _)| name == provider);
        let set = set.and_then(|(_, [read, write])| {
            write.filter(|_| operation == Operation::Write).or(*read)
        });
        let kind = topology.volume_named(provider).map(|volume| &*topology.volumes()[volume].kind);
        let is_local = matches!(kind, None | Some("memory" | "disk" | "file" | "sqlite"));
        let default = if is_local { LOCAL_TIMEOUT_MS } else { REMOTE_TIMEOUT_MS };
        set.map_or(default, |time| time.as_millis() as u64)
    }
}
