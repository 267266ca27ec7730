//! An S3 bucket.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt};
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey};
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::path::Path;
use object_store::signer::Signer;
use object_store::{
    Attribute, Attributes, ClientOptions, GetOptions, ObjectStore, ObjectStoreExt, PutMode,
    PutMultipartOptions, PutOptions, RetryConfig, UpdateVersion,
};

use super::bucket::{AbortGuard, Bucket, Names, Part, Parts, Stat, Upload};
use crate::net::{install_tls_provider, unavailable};
use crate::{Body, Durability, Label, Result};

const PART_BYTES: u64 = 8 << 20;
const MAX_PARTS: u64 = 10_000;
const MAX_NAME_BYTES: usize = 1024;
const STAMP: Attribute = Attribute::Metadata(std::borrow::Cow::Borrowed("terrace"));
const TILL_METADATA: Attribute = Attribute::Metadata(std::borrow::Cow::Borrowed("till"));
/// What the stamp leaves of S3's 2 KB for metadata.
const MAX_METADATA_BYTES: usize = 1700;
/// The engine sets the deadlines. This only bounds the sweep's calls.
const READ_TIMEOUT: Duration = Duration::from_secs(300);

/// Which bucket to use. What is left out comes from the AWS environment and credential chain.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct S3Options {
    /// The bucket, which must exist.
    pub bucket: String,
    /// Starts the name of every object.
    pub prefix: String,
    /// Where the service is, and how to sign for it.
    pub settings: crate::s3::Settings,
    /// The storage class of new objects.
    pub storage_class: Option<String>,
}

pub(super) struct S3 {
    store: AmazonS3,
    options: S3Options,
    /// Cleared when the store says that it has no conditional PUT.
    conditional: AtomicBool,
}

impl S3 {
    pub fn new(options: S3Options) -> Result<Self> {
        install_tls_provider();
        let client = ClientOptions::new().with_timeout_disabled().with_read_timeout(READ_TIMEOUT);
        let mut builder = match options
            .settings
            .access_key_id
            .as_ref()
            .zip(options.settings.secret_access_key.as_ref())
        {
            Some((id, secret)) => {
                AmazonS3Builder::new().with_access_key_id(id).with_secret_access_key(secret)
            }
            None => AmazonS3Builder::from_env(),
        };
        builder = builder
            .with_bucket_name(&options.bucket)
            .with_client_options(client.with_allow_http(true))
            .with_retry(RetryConfig { max_retries: 2, ..RetryConfig::default() })
            .with_disable_bulk_delete(true);
        for (key, value) in [
            (AmazonS3ConfigKey::Region, &options.settings.region),
            (AmazonS3ConfigKey::Endpoint, &options.settings.endpoint),
        ] {
            if let Some(value) = value {
                builder = builder.with_config(key, value);
            }
        }
        Ok(Self { store: builder.build().map_err(unavailable)?, options, conditional: true.into() })
    }

    fn path(&self, name: &str) -> Result<Path> {
        Path::parse(format!("{}{name}", self.options.prefix)).map_err(unavailable)
    }

    fn attributes(&self, upload: &Upload<'_>) -> Attributes {
        let label = |label| {
            upload.labels.get(label).map(|value| String::from_utf8_lossy(value).into_owned())
        };
        let all = [
            (STAMP, upload.stamp.clone()),
            (TILL_METADATA, upload.till_metadata.clone().filter(|m| m.len() <= MAX_METADATA_BYTES)),
            (Attribute::StorageClass, self.options.storage_class.clone()),
            (Attribute::ContentType, label(Label::CONTENT_TYPE)),
            (Attribute::ContentEncoding, label(Label::CONTENT_ENCODING)),
        ];
        all.into_iter().filter_map(|(name, value)| Some((name, value?))).collect()
    }

    async fn put_in_parts(
        &self,
        path: &Path,
        attributes: Attributes,
        mut parts: Parts,
    ) -> Result<()> {
        let options = PutMultipartOptions { attributes, ..PutMultipartOptions::default() };
        let upload = self.store.put_multipart_opts(path, options).await.map_err(unavailable)?;
        let upload = std::sync::Arc::new(tokio::sync::Mutex::new(upload));
        let abandoned = std::sync::Arc::clone(&upload);
        let guard = AbortGuard::new(async move { drop(abandoned.lock().await.abort().await) });
        let mut upload = upload.lock().await;
        while !parts.is_done() {
            let part = parts.next().await?;
            upload.put_part(part.into()).await.map_err(unavailable)?;
        }
        upload.complete().await.map_err(unavailable)?;
        guard.disarm();
        Ok(())
    }
}

#[async_trait]
impl Bucket for S3 {
    fn fits(&self, name: &str) -> bool {
        self.options.prefix.len() + name.len() <= MAX_NAME_BYTES
    }

    async fn get(&self, name: &str, part: Part) -> Result<Option<(Stat, Body)>> {
        let head = matches!(part, Part::Nothing);
        let range = if let Part::Range(range) = part { Some(range.into()) } else { None };
        let found = match self
            .store
            .get_opts(&self.path(name)?, GetOptions { head, range, ..GetOptions::default() })
            .await
        {
            Err(object_store::Error::NotFound { .. }) => return Ok(None),
            found => found.map_err(unavailable)?,
        };
        let attribute = |name| found.attributes.get(&name).map(|value| value.to_string());
        let stat = Stat {
            size: found.meta.size,
            stamp: attribute(STAMP),
            tag: found.meta.e_tag.clone(),
            content_type: attribute(Attribute::ContentType),
            content_encoding: attribute(Attribute::ContentEncoding),
            till_metadata: attribute(TILL_METADATA),
            ..Stat::default()
        };
        let body = if head {
            Body::Bytes(Default::default())
        } else {
            Body::Stream(found.into_stream().map_err(unavailable).boxed())
        };
        Ok(Some((stat, body)))
    }

    async fn put(&self, name: &str, upload: Upload<'_>, body: Body) -> Result<bool> {
        let path = self.path(name)?;
        let attributes = self.attributes(&upload);
        let mut parts =
            Parts::new(body, upload.size, PART_BYTES.max(upload.size.div_ceil(MAX_PARTS)));
        if upload.size > PART_BYTES {
            return self.put_in_parts(&path, attributes, parts).await.map(|()| true);
        }
        let body = parts.next().await?;
        loop {
            let conditional = self.conditional.load(Relaxed);
            let mode = match upload.over {
                _ if !conditional => PutMode::Overwrite,
                Some(old) => {
                    PutMode::Update(UpdateVersion { e_tag: old.tag.clone(), version: None })
                }
                None => PutMode::Create,
            };
            let options =
                PutOptions { mode, attributes: attributes.clone(), ..PutOptions::default() };
            match self.store.put_opts(&path, body.clone().into(), options).await {
                Ok(_) => return Ok(true),
                Err(
                    object_store::Error::Precondition { .. }
                    | object_store::Error::AlreadyExists { .. },
                ) => return Ok(false),
                Err(error) if conditional && error.to_string().contains("501 Not Implemented") => {
                    self.conditional.store(false, Relaxed);
                }
                Err(error) => return Err(unavailable(error)),
            }
        }
    }

    async fn delete(&self, name: &str, _: &Stat, _: Durability) -> Result<()> {
        match self.store.delete(&self.path(name)?).await {
            Err(object_store::Error::NotFound { .. }) => Ok(()),
            deleted => deleted.map_err(unavailable),
        }
    }

    async fn list(&self, prefix: &str, after: &str, limit: usize) -> Result<Names> {
        let root = &self.options.prefix;
        let offset = (!after.is_empty()).then(|| format!("{root}{after}"));
        let options = PaginatedListOptions {
            offset,
            max_keys: Some(limit),
            ..PaginatedListOptions::default()
        };
        let page = self
            .store
            .list_paginated(Some(&format!("{root}{prefix}")), options)
            .await
            .map_err(unavailable)?;
        let names = page
            .result
            .objects
            .iter()
            .filter_map(|object| object.location.as_ref().strip_prefix(root));
        // A folder marker, `a/`, is listed as `a`.
        let names: Vec<_> = names.filter(|name| *name > after).map(String::from).collect();
        let next =
            page.page_token.map(|_| names.last().cloned().unwrap_or_else(|| format!("{after}/")));
        Ok(Names { names, next })
    }

    async fn url(&self, name: &str, valid_for: Duration) -> Result<Option<String>> {
        let url = self.store.signed_url(reqwest::Method::GET, &self.path(name)?, valid_for).await;
        Ok(Some(url.map_err(unavailable)?.into()))
    }
}
