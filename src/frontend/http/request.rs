//! A request without its body.

use std::ops::Deref;

use actix_web::http::header::HeaderMap;

pub(crate) struct Request(pub actix_http::Request);

impl Request {
    pub fn headers(&self) -> &HeaderMap {
        &self.head().headers
    }

    pub fn query_string(&self) -> &str {
        self.uri().query().unwrap_or_default()
    }
}

impl Deref for Request {
    type Target = actix_http::Request;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl Drop for Request {
    /// actix pools the head, whose values would keep the connection from reusing its buffer.
    fn drop(&mut self) {
        self.0.headers_mut().clear();
    }
}
