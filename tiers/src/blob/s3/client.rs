//! Sending signed requests to one bucket, and telling what its refusals mean.

use base64::prelude::{BASE64_STANDARD, Engine};
use futures::TryStreamExt;
use http::{HeaderMap, HeaderValue, Method, Request, StatusCode};
use md5::{Digest, Md5};
use reqwest::Response;
use ring::digest;

use crate::blob::http::{FailingNames, Retries, client, small_body};
use crate::blob::upload::Part;
use crate::net::{hex, http_failure, unavailable};
use crate::s3::{Environment, ErrorReply, Service, Settings, sigv4};
use crate::{Error, ErrorKind, Result};

/// The codes that say nothing of the key, though their status is 400, 403 or 404.
const STORE_CODES: &[&str] = &[
    "AccountProblem",
    "AllAccessDisabled",
    "AuthorizationHeaderMalformed",
    "ExpiredToken",
    "InvalidAccessKeyId",
    "InvalidBucketName",
    "InvalidToken",
    "NoSuchBucket",
    "RequestTimeTooSkewed",
    "RequestTimeout",
    "SignatureDoesNotMatch",
    "TokenRefreshRequired",
];

pub(super) struct Client {
    pub service: Service,
    pub bucket: String,
    http: reqwest::Client,
    failing: FailingNames,
    /// Headers that the environment asks for on every request.
    always: HeaderMap,
    /// Those that say how a new object is encrypted.
    pub encryption: HeaderMap,
    /// Those with the customer's own key, for every request that moves or describes a body.
    pub customer_key: HeaderMap,
    /// Whether bodies carry a checksum, which a bucket with Object Lock insists on.
    sends_md5: bool,
}

/// One request. `key` is the object's whole name, or empty for the bucket.
pub(super) struct Call<'a> {
    pub method: Method,
    pub key: &'a str,
    pub query: String,
    pub headers: HeaderMap,
    pub body: Option<Part>,
}

impl<'a> Call<'a> {
    pub fn new(method: Method, key: &'a str) -> Self {
        Self { method, key, query: String::new(), headers: HeaderMap::new(), body: None }
    }

    /// Adds a header, unless it has no value or one that cannot be sent.
    pub fn with(mut self, name: &'static str, value: Option<impl AsRef<[u8]>>) -> Self {
        if let Some(Ok(value)) = value.map(|value| HeaderValue::from_bytes(value.as_ref())) {
            self.headers.insert(name, value);
        }
        self
    }

    pub fn with_all(mut self, headers: &HeaderMap) -> Self {
        self.headers.extend(headers.clone());
        self
    }
}

/// A reply that is no success. The reply to a HEAD has no code.
pub(super) struct Refusal {
    pub status: StatusCode,
    pub code: String,
    message: String,
}

impl Refusal {
    pub fn new(status: StatusCode, body: &[u8]) -> Self {
        let ErrorReply { code, message } = ErrorReply::parse(body).unwrap_or_default();
        Self { status, code, message }
    }

    pub fn is_no_such_key(&self) -> bool {
        self.status == StatusCode::NOT_FOUND && self.code != "NoSuchBucket"
    }

    pub fn is_access_denied(&self) -> bool {
        self.status == StatusCode::FORBIDDEN && matches!(&*self.code, "AccessDenied" | "")
    }
}

/// The service's answer, once it has given one.
pub(super) type Answer = std::result::Result<Response, Refusal>;

impl Client {
    pub fn new(settings: &Settings, bucket: String) -> Result<Self> {
        let service = Service::new(settings)?;
        let http = client().tls_backend_preconfigured(service.tls()?).build();
        let environment = Environment::of_process();
        let variable = |name| environment.get(name);
        let none = || Call::new(Method::GET, "");
        let pays = environment.flag("AWS_REQUEST_PAYER")
            || variable("AWS_REQUEST_PAYER").is_some_and(|it| it.eq_ignore_ascii_case("requester"));
        let mut encryption = none();
        let mut customer_key = none();
        match variable("AWS_SERVER_SIDE_ENCRYPTION").as_deref() {
            None => {}
            Some("sse-c") => {
                let key = variable("AWS_SSE_CUSTOMER_KEY_BASE64").unwrap_or_default();
                let bytes = BASE64_STANDARD.decode(&key).ok().filter(|bytes| !bytes.is_empty());
                let bytes =
                    bytes.ok_or_else(|| unavailable("AWS_SSE_CUSTOMER_KEY_BASE64 is no key"))?;
                let sum = BASE64_STANDARD.encode(Md5::digest(bytes));
                customer_key = customer_key
                    .with("x-amz-server-side-encryption-customer-algorithm", Some("AES256"))
                    .with("x-amz-server-side-encryption-customer-key", Some(key))
                    .with("x-amz-server-side-encryption-customer-key-md5", Some(sum));
            }
            kind => {
                let uses_bucket_key = variable("AWS_SSE_BUCKET_KEY_ENABLED")
                    .map(|_| environment.flag("AWS_SSE_BUCKET_KEY_ENABLED").to_string());
                encryption = encryption
                    .with("x-amz-server-side-encryption", kind)
                    .with(
                        "x-amz-server-side-encryption-aws-kms-key-id",
                        variable("AWS_SSE_KMS_KEY_ID"),
                    )
                    .with("x-amz-server-side-encryption-bucket-key-enabled", uses_bucket_key);
            }
        }
        Ok(Self {
            service,
            bucket,
            http: http.map_err(http_failure)?,
            failing: FailingNames::default(),
            always: none().with("x-amz-request-payer", pays.then_some("requester")).headers,
            encryption: encryption.headers,
            customer_key: customer_key.headers,
            sends_md5: variable("AWS_CHECKSUM_ALGORITHM").is_some(),
        })
    }

    /// Sends `call`, again after a fault that may pass, and to another region if AWS names one.
    pub async fn ask(&self, mut call: Call<'_>) -> Result<Answer> {
        let hash = self.describe_body(&mut call).await?;
        let mut retries = Retries::default();
        let mut has_moved = false;
        loop {
            let region = self.service.region(&self.bucket);
            let request = self.signed(&call, &hash).await?;
            let outcome = request.send().await.map_err(http_failure);
            if retries.again(&outcome).await {
                continue;
            }
            let response = outcome?;
            let status = response.status();
            if status.is_success() {
                return Ok(Ok(response));
            }
            self.service.learn_region(&self.bucket, response.headers());
            if self.service.region(&self.bucket) == region
                || std::mem::replace(&mut has_moved, true)
            {
                return Ok(Err(Refusal::new(status, &small_body(response).await?)));
            }
        }
    }

    /// Does [`ask`](Self::ask), and takes any refusal as an error.
    pub async fn send(&self, call: Call<'_>) -> Result<Response> {
        let key = call.key;
        self.ask(call).await?.map_err(|refusal| self.error(key, &refusal))
    }

    pub fn error(&self, key: &str, refusal: &Refusal) -> Error {
        let Refusal { status, code, message } = refusal;
        let cause = format!("S3 answered {} {code} {message}", status.as_u16());
        let cause = unavailable(cause.trim_end());
        match &**code {
            "EntityTooLarge" | "KeyTooLongError" | "MetadataTooLarge" => {
                Error::new(ErrorKind::TooLarge, cause)
            }
            "QuotaExceeded" => Error::new(ErrorKind::Full, cause),
            _ if *status == StatusCode::INSUFFICIENT_STORAGE => Error::new(ErrorKind::Full, cause),
            code if STORE_CODES.contains(&code) => cause,
            _ => self.failing.error(key, *status, cause),
        }
    }

    /// Adds the body's length, and gives its hash. The body is read for that, and not kept.
    async fn describe_body(&self, call: &mut Call<'_>) -> Result<String> {
        let Some(body) = &call.body else { return Ok(sigv4::EMPTY_SHA256.into()) };
        let mut sha256 = digest::Context::new(&digest::SHA256);
        let mut md5 = self.sends_md5.then(Md5::new);
        let mut chunks = body.read().into_stream();
        while let Some(chunk) = chunks.try_next().await? {
            sha256.update(&chunk);
            md5.iter_mut().for_each(|md5| md5.update(&chunk));
        }
        call.headers.insert("content-length", body.size().into());
        if let Some(Ok(sum)) = md5.map(|md5| BASE64_STANDARD.encode(md5.finalize()).try_into()) {
            call.headers.insert("content-md5", sum);
        }
        Ok(hex(sha256.finish().as_ref()))
    }

    /// A bucket's names have no dot segments, so it is safe to pass the address on as a URL.
    async fn signed(&self, call: &Call<'_>, hash: &str) -> Result<reqwest::RequestBuilder> {
        let mut request = Request::new(());
        *request.method_mut() = call.method.clone();
        *request.uri_mut() = self.service.uri(&self.bucket, call.key.as_bytes(), &call.query)?;
        request.headers_mut().extend(self.always.clone());
        request.headers_mut().extend(call.headers.clone());
        self.service.sign(&self.bucket, &mut request, hash).await?;
        let (parts, ()) = request.into_parts();
        let request = self.http.request(parts.method, parts.uri.to_string()).headers(parts.headers);
        Ok(match &call.body {
            Some(body) => request.body(body.request_body()),
            None => request,
        })
    }
}
