//! Listing the objects of a bucket.

use http_body_util::{BodyExt, Limited};
use hyper::{HeaderMap, Method, StatusCode};
use percent_encoding::percent_decode_str;
use serde::Deserialize;
use terrace_tiers::Key;
use terrace_tiers::s3::sigv4::encode_component;

use super::address::Location;
use super::client::Locate;
use super::{Fault, FaultKind, Origin, Traffic};

/// A page has a thousand keys of up to 1024 bytes, each escaped to at most three times that.
const MAX_PAGE_BYTES: usize = 8 << 20;

#[derive(Default, Deserialize)]
#[serde(rename_all = "PascalCase", default)]
struct Page {
    contents: Vec<Listed>,
    encoding_type: Option<String>,
    next_continuation_token: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Listed {
    key: String,
}

impl Origin {
    /// One page of the keys that start with `prefix`, which starts with the origin's own, and the
    /// cursor of the next. It gives `None` unless `prefix` lies within one bucket.
    pub(crate) async fn list(
        &self,
        prefix: &[u8],
        cursor: Option<&str>,
    ) -> Option<Result<(Vec<Key>, Option<String>), Fault>> {
        let rest = prefix.strip_prefix(&self.key_prefix[..])?;
        let (service, bucket, start) = self.address.in_bucket(rest)?;
        let mut query =
            format!("list-type=2&encoding-type=url&prefix={}", encode_component(&start));
        if let Some(cursor) = cursor {
            query += &format!("&continuation-token={}", encode_component(cursor.as_bytes()));
        }
        let locate = || {
            let uri = service.uri(bucket, b"", &query).ok()?;
            Some(Location { uri, signer: Some((service, bucket)) })
        };
        let page = self.page(&locate).await.transpose()?;
        Some(page.map(|page| {
            let key = |listed: &Listed| {
                let name = match page.encoding_type {
                    Some(_) => percent_decode_str(&listed.key.replace('+', " ")).collect(),
                    None => listed.key.clone().into_bytes(),
                };
                Key::new([prefix, name.strip_prefix(&start[..])?].concat()).ok()
            };
            let keys = page.contents.iter().filter_map(key).collect();
            (keys, page.next_continuation_token.filter(|token| !token.is_empty()))
        }))
    }

    async fn page(&self, locate: &Locate<'_, '_>) -> Result<Option<Page>, Fault> {
        let sent =
            self.send_retrying(locate, Method::GET, &HeaderMap::new(), &Traffic::default()).await;
        let Some(reply) = sent? else { return Ok(None) };
        if reply.status != StatusCode::OK {
            return Err(self.refused(self.refusal(reply).await));
        }
        let body = Limited::new(reply.body, MAX_PAGE_BYTES).collect();
        let body = tokio::time::timeout(self.client.timeout, body).await;
        let body = body.ok().and_then(Result::ok).map(|body| body.to_bytes());
        let page = body.and_then(|xml| quick_xml::de::from_reader(&xml[..]).ok());
        page.map(Some).ok_or_else(|| self.fault(FaultKind::Final, "its listing cannot be read"))
    }
}
