//! Storing an object in S3: in one conditional PUT, or in parts.

use http::{Method, StatusCode};
use quick_xml::escape::escape;
use serde::Deserialize;

use super::client::{Call, Refusal};
use super::{S3, STAMP, TILL_METADATA, parse};
use crate::blob::bucket::{Bucket, Upload};
use crate::blob::http::{header, small_body};
use crate::blob::upload::{AbortGuard, Content, Part};
use crate::net::unavailable;
use crate::s3::sigv4::encode_component;
use crate::{Label, Result, Want};

pub(super) const PART_BYTES: u64 = 8 << 20;
const MAX_PARTS: u64 = 10_000;
/// What the stamp leaves of S3's 2 KB for metadata.
const MAX_METADATA_BYTES: usize = 1700;

/// How a PUT says what it expects to replace.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Condition {
    #[default]
    Standard,
    /// Ceph and Spaces match an ETag only without its quotes.
    Unquoted,
    Unsupported,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Initiated {
    upload_id: String,
}

impl S3 {
    /// A request that creates an object, with all its metadata.
    fn creating<'a>(&self, method: Method, key: &'a str, upload: &Upload<'_>) -> Call<'a> {
        let till_metadata = upload.till_metadata.as_ref();
        Call::new(method, key)
            .with_all(&self.client.encryption)
            .with_all(&self.client.customer_key)
            .with(STAMP, upload.stamp.as_ref())
            .with(TILL_METADATA, till_metadata.filter(|text| text.len() <= MAX_METADATA_BYTES))
            .with("x-amz-storage-class", self.storage_class.as_ref())
            .with("content-type", upload.labels.get(Label::CONTENT_TYPE))
            .with("content-encoding", upload.labels.get(Label::CONTENT_ENCODING))
    }

    pub(super) async fn put_whole(
        &self,
        name: &str,
        upload: &Upload<'_>,
        body: Part,
    ) -> Result<bool> {
        let key = self.key(name);
        let mut condition = *self.condition.lock();
        loop {
            let call =
                Call { body: Some(body.clone()), ..self.creating(Method::PUT, &key, upload) };
            let tag = upload.over.and_then(|old| old.tag.as_deref());
            let call = match condition {
                Condition::Unsupported => call,
                _ if upload.over.is_none() => call.with("if-none-match", Some("*")),
                Condition::Standard => call.with("if-match", tag),
                Condition::Unquoted => call.with("if-match", tag.map(|tag| tag.trim_matches('"'))),
            };
            let Err(refusal) = self.client.ask(call).await? else {
                if condition == Condition::Unquoted {
                    *self.condition.lock() = condition;
                }
                return Ok(true);
            };
            let is_unmet = refusal.status == StatusCode::PRECONDITION_FAILED;
            condition = if condition == Condition::Unsupported {
                return Err(self.client.error(&key, &refusal));
            } else if refusal.status == StatusCode::NOT_IMPLEMENTED
                || refusal.code == "NotImplemented"
            {
                *self.condition.lock() = Condition::Unsupported;
                Condition::Unsupported
            } else if is_unmet && self.is_unchanged(name, upload).await? {
                // The condition was true, so the store cannot read it in that form.
                if condition == Condition::Standard {
                    Condition::Unquoted
                } else {
                    Condition::Unsupported
                }
            } else if is_unmet
                || matches!(&*refusal.code, "ConditionalRequestConflict" | "NoSuchKey")
            {
                return Ok(false);
            } else {
                return Err(self.client.error(&key, &refusal));
            };
        }
    }

    async fn is_unchanged(&self, name: &str, upload: &Upload<'_>) -> Result<bool> {
        let Some(old) = upload.over else { return Ok(false) };
        let now = self.get(name, Want::Head).await?;
        Ok(now.is_some_and(|(now, _)| now.tag == old.tag && now.stamp == old.stamp))
    }

    pub(super) async fn put_in_parts(
        &self,
        name: &str,
        upload: &Upload<'_>,
        content: Content,
    ) -> Result<()> {
        let key = &self.key(name);
        let start = self.creating(Method::POST, key, upload);
        let start = Call { query: "uploads=".into(), body: Some(Part::of("")), ..start };
        let Initiated { upload_id } = parse(self.client.send(start).await?).await?;
        let query = &format!("uploadId={}", encode_component(upload_id.as_bytes()));
        let guard = self.abort_guard(key.clone(), query.clone());

        let part_bytes = PART_BYTES.max(upload.size.div_ceil(MAX_PARTS));
        let send = |place: usize, part| async move {
            let number = place + 1;
            let query = format!("partNumber={number}&{query}");
            let call = Call { query, body: Some(part), ..Call::new(Method::PUT, key) };
            let stored = self.client.send(call.with_all(&self.client.customer_key)).await?;
            let tag =
                header(&stored, "etag").ok_or_else(|| unavailable("S3 gave a part no ETag"))?;
            Ok(format!(
                "<Part><PartNumber>{number}</PartNumber><ETag>{}</ETag></Part>",
                escape(tag)
            ))
        };
        let parts = content.send_parts(upload.size, part_bytes, send).await?.concat();
        let body = Part::of(format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>"));
        let finish =
            Call { query: query.clone(), body: Some(body), ..Call::new(Method::POST, key) };
        let reply = small_body(self.client.send(finish).await?).await?;
        // S3 sends the status before it does the work, so a failure comes in the body of a 200.
        let refusal = Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, &reply);
        if !refusal.code.is_empty() {
            return Err(self.client.error(key, &refusal));
        } else if reply.trim_ascii().is_empty() {
            return Err(unavailable("S3 did not say whether the upload was completed"));
        }
        guard.disarm();
        Ok(())
    }

    fn abort_guard(&self, key: String, query: String) -> AbortGuard {
        let client = std::sync::Arc::clone(&self.client);
        AbortGuard::new(async move {
            let _ = client.ask(Call { query, ..Call::new(Method::DELETE, &key) }).await;
        })
    }
}
