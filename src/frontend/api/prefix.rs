//! The routes that work by prefix: purging and warming.

use actix_web::HttpResponse;
use actix_web::dev::Payload;
use actix_web::http::StatusCode;
use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use futures::TryStreamExt;
use terrace_tiers::Key;

use super::objects::listing_reply;
use super::{Call, headers};
use crate::access::Action;
use crate::frontend::http::{Problem, Reply, target};
use crate::gateway::warm::{WarmOptions, WarmSource};

const PREVIEW_PAGE: usize = 1000;
const MAX_KEY_LIST_BYTES: usize = 32 << 20;
/// Room for the longest key, percent-encoded.
const UNCHECKED_BYTES: usize = 16 << 10;
const MAX_LISTED_KEYS: usize = 1_000_000;
const DEFAULT_PARALLEL: u64 = 16;
const MAX_PARALLEL: u64 = 256;

impl Call<'_> {
    pub(super) async fn purge(&self) -> Reply {
        // A misspelt `dry_run` must not purge.
        let names = self.request.query_string().split('&').filter(|pair| !pair.is_empty());
        for pair in names {
            match pair.split_once('=') {
                Some(("prefix" | "all" | "cursor", _)) => {}
                Some(("dry_run", value)) if !value.is_empty() => {}
                _ => {
                    let detail =
                        format!("a purge takes prefix=, all=1 and dry_run=1, and not {pair:?}");
                    return Err(Problem::bad_request(detail));
                }
            }
        }
        let prefix = self.parameter("prefix")?.unwrap_or_default();
        if prefix.is_empty() && !self.flag_parameter("all")? {
            return Err(Problem::bad_request("name a prefix; to purge every object, send all=1"));
        } else if !self.flag_parameter("dry_run")? {
            self.gateway.purge(&self.caller, prefix).await?;
            return Ok(HttpResponse::NoContent().finish());
        }
        let cursor = self.parameter("cursor")?.map(|cursor| URL_SAFE_NO_PAD.decode(cursor));
        let foreign = |_| Problem::bad_request("the cursor is not one that a dry run gave");
        let cursor = cursor.transpose().map_err(foreign)?;
        let page =
            self.gateway.preview_purge(&self.caller, &prefix, cursor.as_deref(), PREVIEW_PAGE);
        Ok(listing_reply(page.await?))
    }

    fn flag_parameter(&self, name: &str) -> Result<bool, Problem> {
        self.text_parameter(name)?.map_or(Ok(false), |text| headers::flag(name, &text))
    }

    fn count_parameter(&self, name: &str, most: u64) -> Result<Option<u64>, Problem> {
        let parse = |text: String| {
            let count = text.parse().ok().filter(|count| (1..=most).contains(count));
            count
                .ok_or_else(|| Problem::bad_request(format!("{name} is {text:?}; use 1 to {most}")))
        };
        self.text_parameter(name)?.map(parse).transpose()
    }

    pub(super) async fn start_warm(&self, body: &mut Payload) -> Reply {
        let options = WarmOptions {
            tier: self.text_parameter("tier")?,
            parallel: self.count_parameter("parallel", MAX_PARALLEL)?.unwrap_or(DEFAULT_PARALLEL)
                as usize,
            objects_per_second: self.count_parameter("rate", u64::MAX)?,
            bytes_per_second: self.count_parameter("bandwidth", u64::MAX)?,
        };
        let prefix = self.parameter("prefix")?;
        let from = self.text_parameter("from")?.map(|names| self.providers(&names)).transpose()?;
        let keys = self.listed_keys(body).await?;
        let source = if keys.is_empty() {
            WarmSource::Prefix(prefix.unwrap_or_default(), from)
        } else if prefix.is_none() && from.is_none() {
            WarmSource::Keys(keys)
        } else {
            return Err(Problem::bad_request(
                "send a list of keys, or prefix= and from=, not both",
            ));
        };
        Ok(HttpResponse::Accepted().json(self.gateway.start_warm(&self.caller, source, options)?))
    }

    /// The body's lines, each a percent-encoded key.
    async fn listed_keys(&self, body: &mut Payload) -> Result<Vec<Key>, Problem> {
        let too_large = || {
            let detail = format!(
                "a list has at most {MAX_LISTED_KEYS} keys and {MAX_KEY_LIST_BYTES} bytes; send it in parts"
            );
            Problem::new(StatusCode::PAYLOAD_TOO_LARGE, detail)
        };
        let mut chunks = std::pin::pin!(self.chunks_of(body));
        let mut list: Vec<u8> = Vec::new();
        let mut is_checked = false;
        while let Some(chunk) = chunks.try_next().await.map_err(Problem::bad_request)? {
            if list.len() + chunk.len() > MAX_KEY_LIST_BYTES {
                return Err(too_large());
            }
            list.extend_from_slice(&chunk);
            // A caller that may not warm the first key gets no long list held for it.
            if !is_checked && list.len() > UNCHECKED_BYTES {
                let mut lines = list[..UNCHECKED_BYTES].split(|byte| b"\r\n".contains(byte));
                let first = lines.find(|line| !line.is_empty()).unwrap_or_default();
                let first = target::key(&String::from_utf8_lossy(first))?;
                self.gateway.check(&self.caller, Action::Admin(Some(first.as_bytes())))?;
                is_checked = true;
            }
        }
        let list = str::from_utf8(&list)
            .map_err(|_| Problem::bad_request("the list is not UTF-8; percent-encode its keys"))?;
        let lines = || list.lines().filter(|line| !line.is_empty());
        if lines().count() > MAX_LISTED_KEYS {
            return Err(too_large());
        }
        lines().map(target::key).collect()
    }

    pub(super) fn warm_job(&self, cancel: bool) -> Reply {
        let none = || {
            Problem::new(StatusCode::NOT_FOUND, "nothing has been warmed since the server started")
        };
        Ok(HttpResponse::Ok().json(self.gateway.warm_job(&self.caller, cancel)?.ok_or_else(none)?))
    }
}
