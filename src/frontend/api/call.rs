//! One request to the API's port.

use actix_web::dev::Payload;
use actix_web::http::header::TRANSFER_ENCODING;
use bytes::Bytes;
use futures::Stream;

use super::{Worker, headers};
use crate::frontend::http::{Problem, Request, server, target, upload};
use crate::gateway::{Caller, Gateway};

/// One request.
pub(crate) struct Call<'a> {
    pub(super) worker: &'a Worker,
    pub gateway: &'a Gateway,
    pub caller: Caller,
    pub request: &'a Request,
    /// Whether it has any header that [`Call::option`] could be asked for.
    pub(super) has_options: bool,
}

impl<'a> Call<'a> {
    pub(super) fn new(worker: &'a Worker, caller: Caller, request: &'a Request) -> Self {
        let has_options = request.headers().keys().any(headers::is_option);
        Self { worker, gateway: &worker.gateway, caller, request, has_options }
    }

    /// A query parameter, in which `+` is a space. An empty one counts as absent.
    pub(crate) fn parameter(&self, name: &str) -> Result<Option<Vec<u8>>, Problem> {
        let mut pairs =
            self.request.query_string().split('&').filter_map(|pair| pair.split_once('='));
        let found = pairs.find(|&(found, value)| found == name && !value.is_empty());
        found.map(|(_, value)| target::decode(&value.replace('+', " "))).transpose()
    }

    pub(crate) fn text_parameter(&self, name: &str) -> Result<Option<String>, Problem> {
        Ok(self.parameter(name)?.map(|value| String::from_utf8_lossy(&value).into_owned()))
    }

    pub(crate) fn declared_length(&self) -> Option<u64> {
        let sent = self.request.headers();
        server::declared_length(sent).filter(|_| !sent.contains_key(TRANSFER_ENCODING))
    }

    pub(crate) fn chunks_of(
        &self,
        body: &mut Payload,
    ) -> impl Stream<Item = Result<Bytes, String>> {
        upload::chunks(body, self.worker.options.limits.stall_timeout)
    }
}
