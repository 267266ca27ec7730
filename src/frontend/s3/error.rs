//! Terrace's own errors, in S3's XML and with the codes that SDKs act on.

use std::fmt::Write;

use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use quick_xml::escape::partial_escape;

use crate::access::Denied;
use crate::engine::Error;

pub(super) type Result<T> = std::result::Result<T, S3Error>;

/// Each is spelt as S3 spells it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Code {
    AccessDenied,
    AuthorizationHeaderMalformed,
    AuthorizationQueryParametersError,
    BadDigest,
    IncompleteBody,
    InvalidAccessKeyId,
    InvalidArgument,
    InvalidBucketName,
    InvalidDigest,
    InvalidRange,
    InvalidRequest,
    InvalidURI,
    KeyTooLongError,
    MalformedTrailerError,
    MalformedXML,
    MaxMessageLengthExceeded,
    MissingContentLength,
    NoSuchKey,
    NotImplemented,
    PreconditionFailed,
    RequestTimeTooSkewed,
    RequestTimeout,
    ServiceUnavailable,
    SignatureDoesNotMatch,
    XAmzContentSHA256Mismatch,
}

impl Code {
    pub fn status(self) -> StatusCode {
        match self {
            Self::AccessDenied
            | Self::InvalidAccessKeyId
            | Self::RequestTimeTooSkewed
            | Self::SignatureDoesNotMatch => StatusCode::FORBIDDEN,
            Self::InvalidRange => StatusCode::RANGE_NOT_SATISFIABLE,
            Self::MissingContentLength => StatusCode::LENGTH_REQUIRED,
            Self::NoSuchKey => StatusCode::NOT_FOUND,
            Self::NotImplemented => StatusCode::NOT_IMPLEMENTED,
            Self::PreconditionFailed => StatusCode::PRECONDITION_FAILED,
            Self::ServiceUnavailable => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::BAD_REQUEST,
        }
    }

    pub fn because(self, message: impl ToString) -> S3Error {
        S3Error { code: self, message: message.to_string(), details: Vec::new() }
    }
}

#[derive(Debug)]
pub(super) struct S3Error {
    pub code: Code,
    pub message: String,
    details: Vec<(&'static str, String)>,
}

impl S3Error {
    /// Adds an element, such as `Key`.
    pub fn with(mut self, name: &'static str, value: impl ToString) -> Self {
        self.details.push((name, value.to_string()));
        self
    }

    pub fn into_response(self) -> HttpResponse {
        let code = format!("{:?}", self.code);
        let details = self.details.iter().map(|(name, value)| (*name, value.as_str()));
        let body = document(&code, &self.message, details);
        HttpResponse::build(self.code.status()).content_type("application/xml").body(body)
    }
}

/// An `<Error>`.
pub(super) fn document<'a>(
    code: &'a str,
    message: &'a str,
    details: impl IntoIterator<Item = (&'static str, &'a str)>,
) -> String {
    let mut xml = String::from("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<Error>");
    for (name, text) in [("Code", code), ("Message", message)].into_iter().chain(details) {
        // XML 1.0 has no way to write these, and a client that cannot parse an error loses its code.
        let is_illegal = |c: char| c < ' ' || matches!(c, '\u{fffe}' | '\u{ffff}');
        let text = text.replace(is_illegal, "\u{fffd}");
        let _ = write!(xml, "<{name}>{}</{name}>", partial_escape(text));
    }
    xml + "</Error>"
}

impl From<Denied> for S3Error {
    fn from(denied: Denied) -> Self {
        let (Denied::Unauthenticated(cause) | Denied::Forbidden(cause)) = denied;
        Code::AccessDenied.because(cause)
    }
}

/// Callers are checked before the cache is asked, so its failures are all worth another try.
impl From<Error> for S3Error {
    fn from(error: Error) -> Self {
        Code::ServiceUnavailable.because(error)
    }
}
