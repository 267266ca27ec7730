//! Errors, as `application/problem+json` (RFC 9457).

use actix_web::HttpResponse;
use actix_web::http::header::{ALLOW, HeaderName, HeaderValue, WWW_AUTHENTICATE};
use actix_web::http::{Method, StatusCode};

use crate::engine::{Error, Failure};

#[derive(Debug)]
pub(crate) struct Problem {
    status: StatusCode,
    detail: String,
    header: Option<(HeaderName, HeaderValue)>,
    extension: Option<Box<(&'static str, serde_json::Value)>>,
}

impl Problem {
    pub fn new(status: StatusCode, detail: impl ToString) -> Self {
        Self { status, detail: detail.to_string(), header: None, extension: None }
    }

    pub fn bad_request(detail: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, detail)
    }

    pub fn method_not_allowed(method: &Method, allowed: &'static str) -> Self {
        let detail = format!("{method} does not apply here; use {allowed}");
        Self::new(StatusCode::METHOD_NOT_ALLOWED, detail)
            .with(ALLOW, HeaderValue::from_static(allowed))
    }

    pub fn with(self, name: HeaderName, value: HeaderValue) -> Self {
        Self { header: Some((name, value)), ..self }
    }

    /// Adds a member to the JSON, for a client that looks for one of its own.
    pub fn extend(self, name: &'static str, value: serde_json::Value) -> Self {
        Self { extension: Some(Box::new((name, value))), ..self }
    }

    pub fn status(&self) -> StatusCode {
        self.status
    }

    pub fn detail(&self) -> &str {
        &self.detail
    }

    pub fn into_response(self) -> HttpResponse {
        let Self { status, detail, header, extension } = self;
        let title = status.canonical_reason();
        let mut body =
            serde_json::json!({ "title": title, "status": status.as_u16(), "detail": detail });
        if let Some((name, value)) = extension.map(|member| *member) {
            body[name] = value;
        }
        let mut response = HttpResponse::build(status);
        if let Some(header) = header {
            response.insert_header(header);
        }
        if status == StatusCode::UNAUTHORIZED {
            for challenge in ["Basic realm=\"Terrace\"", "Bearer realm=\"Terrace\""] {
                response.append_header((WWW_AUTHENTICATE, challenge));
            }
        }
        response.content_type("application/problem+json").body(format!("{body}\n"))
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        let upstream = |failures: &[Failure]| match failures.iter().any(Failure::timed_out) {
            true => StatusCode::GATEWAY_TIMEOUT,
            false => StatusCode::BAD_GATEWAY,
        };
        let status = match &error {
            Error::Invalid(_) | Error::Upload(_) => StatusCode::BAD_REQUEST,
            Error::Unauthenticated(_) => StatusCode::UNAUTHORIZED,
            Error::Forbidden(_) => StatusCode::FORBIDDEN,
            Error::TooLarge { .. } => StatusCode::PAYLOAD_TOO_LARGE,
            Error::ConditionFailed => StatusCode::PRECONDITION_FAILED,
            Error::ReadOnly(_) | Error::Conflict(_) => StatusCode::CONFLICT,
            Error::NoRoom(_) => StatusCode::INSUFFICIENT_STORAGE,
            Error::NotStored(_) | Error::Partial(_) | Error::Unavailable(_) => {
                StatusCode::SERVICE_UNAVAILABLE
            }
            Error::Unreachable(failures) => upstream(failures),
            Error::Origin(failure) => upstream(std::slice::from_ref(failure)),
            Error::Refused(refusal) if refusal.status == 404 => StatusCode::NOT_FOUND,
            Error::Refused(_) => StatusCode::BAD_GATEWAY,
        };
        Self::new(status, error)
    }
}
