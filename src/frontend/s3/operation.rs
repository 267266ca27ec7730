//! Which S3 call a request is.
//!
//! S3 picks the call by the parameters, so one that is not known here could turn a harmless call
//! into any other. A request is therefore of a known kind only if all of its parameters fit.

use actix_web::http::header::CONTENT_TYPE;

use self::Kind::*;
use self::Target::{Bucket, Object, Service};
use super::request::{COPY_SOURCE, S3Request, is_presigned_checksum};

/// What a call does, as far as permissions and the cache are concerned.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    /// GetObject or HeadObject, which the cache may be able to answer.
    Read,
    /// Reads something else of an object.
    Inspect,
    /// Lists the keys under the parameter `prefix`.
    List,
    ListBuckets,
    /// Asks whether a bucket exists, or where.
    Locate,
    /// A browser's question before a request from another site's page.
    Preflight,
    /// A step of a multipart upload that readers cannot see.
    Stage,
    /// Changes an object, or a header that is read with it.
    Write,
    /// A write that may take minutes, and may fail after its `200 OK`.
    Assemble,
    Delete,
    /// Deletes the keys in its body.
    DeleteMany,
    Admin,
    /// Acts on keys that Terrace cannot see, or hands out the upstream's credentials.
    Unsupported,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Target {
    Service,
    Bucket,
    Object,
}

type Names = &'static [&'static str];

/// Stands among the required parameters for the header that makes a call a copy.
const COPY: &str = "x-amz-copy-source";
const VERSION: Names = &["versionId"];
const READING: Names = &[
    "partNumber",
    "response-cache-control",
    "response-content-disposition",
    "response-content-encoding",
    "response-content-language",
    "response-content-type",
    "response-expires",
    "versionId",
];
const LISTING: Names = &[
    "bucket-region",
    "continuation-token",
    "delimiter",
    "encoding-type",
    "fetch-owner",
    "key-marker",
    "marker",
    "max-buckets",
    "max-keys",
    "max-uploads",
    "prefix",
    "start-after",
    "upload-id-marker",
    "version-id-marker",
];
const PARTS: Names = &["encoding-type", "max-parts", "part-number-marker"];

/// The name, kind, method, target, and the required and optional parameters. The first to fit wins.
#[rustfmt::skip]
const KNOWN: &[(&str, Kind, &str, Target, Names, Names)] = &[
    ("GetObject", Read, "GET", Object, &[], READING),
    ("HeadObject", Read, "HEAD", Object, &[], READING),
    ("GetObjectAcl", Inspect, "GET", Object, &["acl"], VERSION),
    ("GetObjectAttributes", Inspect, "GET", Object, &["attributes"], VERSION),
    ("GetObjectLegalHold", Inspect, "GET", Object, &["legal-hold"], VERSION),
    ("GetObjectRetention", Inspect, "GET", Object, &["retention"], VERSION),
    ("GetObjectTagging", Inspect, "GET", Object, &["tagging"], VERSION),
    ("ListParts", Inspect, "GET", Object, &["uploadId"], PARTS),
    ("SelectObjectContent", Inspect, "POST", Object, &["select", "select-type"], &[]),
    ("CopyObject", Assemble, "PUT", Object, &[COPY], &[]),
    ("PutObject", Write, "PUT", Object, &[], &[]),
    ("PutObjectLegalHold", Write, "PUT", Object, &["legal-hold"], VERSION),
    ("PutObjectRetention", Write, "PUT", Object, &["retention"], VERSION),
    ("PutObjectTagging", Write, "PUT", Object, &["tagging"], VERSION),
    ("DeleteObjectTagging", Write, "DELETE", Object, &["tagging"], VERSION),
    ("DeleteObject", Delete, "DELETE", Object, &[], VERSION),
    ("DeleteObjects", DeleteMany, "POST", Bucket, &["delete"], &[]),
    ("CreateMultipartUpload", Stage, "POST", Object, &["uploads"], &[]),
    ("UploadPartCopy", Stage, "PUT", Object, &[COPY, "partNumber", "uploadId"], &[]),
    ("UploadPart", Stage, "PUT", Object, &["partNumber", "uploadId"], &[]),
    ("AbortMultipartUpload", Stage, "DELETE", Object, &["uploadId"], &[]),
    ("CompleteMultipartUpload", Assemble, "POST", Object, &["uploadId"], &[]),
    ("ListObjects", List, "GET", Bucket, &[], LISTING),
    ("ListObjectsV2", List, "GET", Bucket, &["list-type"], LISTING),
    ("ListObjectVersions", List, "GET", Bucket, &["versions"], LISTING),
    ("ListMultipartUploads", List, "GET", Bucket, &["uploads"], LISTING),
    ("ListBuckets", ListBuckets, "GET", Service, &[], LISTING),
    ("HeadBucket", Locate, "HEAD", Bucket, &[], &[]),
    ("GetBucketLocation", Locate, "GET", Bucket, &["location"], &[]),
    ("GetBucketVersioning", Locate, "GET", Bucket, &["versioning"], &[]),
    ("CreateBucket", Admin, "PUT", Bucket, &[], &[]),
    ("DeleteBucket", Admin, "DELETE", Bucket, &[], &[]),
];

/// The calls that are not told by their parameters alone. They follow [`KNOWN`] in [`Operation::id`].
const OTHERS: [(&str, Kind); 3] =
    [("Preflight", Preflight), ("Unsupported", Unsupported), ("Other", Admin)];

/// One of S3's calls.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Operation(usize);

impl Operation {
    pub const COUNT: usize = KNOWN.len() + OTHERS.len();
    const PREFLIGHT: Self = Self(KNOWN.len());
    const UNSUPPORTED: Self = Self(KNOWN.len() + 1);
    pub const OTHER: Self = Self(KNOWN.len() + 2);

    pub fn of(request: &S3Request) -> Self {
        let method = request.head.method.as_str();
        let target = match (request.bucket.is_empty(), request.key.is_empty()) {
            (true, _) => Service,
            (false, true) => Bucket,
            (false, false) => Object,
        };
        let has = |name: &str| match name {
            COPY => request.headers.contains_key(COPY_SOURCE),
            _ => request.parameters.get(name).is_some(),
        };
        let asks_leave = || request.headers.contains_key("access-control-request-method");
        if method == "OPTIONS" && target != Service && asks_leave() {
            return Self::PREFLIGHT;
        }
        let is_form = || {
            let media_type = request.header(&CONTENT_TYPE).unwrap_or_default();
            media_type.to_ascii_lowercase().starts_with(b"multipart/form-data")
        };
        let is_form_upload = method == "POST"
            && target == Bucket
            && (is_form() || significant(request).count() == 0);
        // MinIO unpacks such an upload to whatever keys are in it.
        let is_archive =
            method == "PUT" && request.headers.contains_key("x-amz-meta-snowball-auto-extract");
        if is_form_upload || is_archive || has("renameObject") || has("session") {
            return Self::UNSUPPORTED;
        }
        let found = KNOWN.iter().position(|&(_, _, own_method, own_target, required, optional)| {
            own_method == method
                && own_target == target
                && required.iter().all(|name| has(name))
                && significant(request).all(|it| required.contains(&it) || optional.contains(&it))
        });
        match found {
            Some(id) => Self(id),
            // The upstream might take it for a batch delete, of keys that were not checked.
            None if target == Service || has("delete") => Self::UNSUPPORTED,
            None => Self::OTHER,
        }
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT).map(Self)
    }

    /// A number below [`COUNT`](Self::COUNT).
    pub fn id(self) -> usize {
        self.0
    }

    pub fn name(self) -> &'static str {
        KNOWN.get(self.0).map_or_else(|| OTHERS[self.0 - KNOWN.len()].0, |known| known.0)
    }

    pub fn kind(self) -> Kind {
        KNOWN.get(self.0).map_or_else(|| OTHERS[self.0 - KNOWN.len()].1, |known| known.1)
    }
}

/// The names of the parameters that could choose a call. SDKs add `x-id` for their own use.
pub(super) fn significant<'a>(request: &'a S3Request) -> impl Iterator<Item = &'a str> {
    let names = request.parameters.iter().map(|(name, _)| name);
    names.filter(|name| *name != "x-id" && !is_presigned_checksum(name))
}
