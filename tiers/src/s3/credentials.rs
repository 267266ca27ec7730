//! The credential chain: which source applies, and keeping its keys fresh.

use std::process::{Command, Output, Stdio};
use std::sync::Arc;
use std::time::Duration;

use chrono::{DateTime, Utc};
use object_store::aws::{
    AmazonS3Builder, AmazonS3ConfigKey as BuilderKey, AwsCredential, AwsCredentialProvider,
};
use object_store::{Certificate, ClientOptions, RetryConfig};
use serde::Deserialize;
use tokio::sync::{Mutex, OwnedMutexGuard};
use tokio::time::{Instant, timeout};

use super::profile::Profile;
use super::settings::{Environment, Settings};
use super::{ErrorReply, sign, sigv4};
use crate::Result;
use crate::net::{http_failure, unavailable};

/// How often keys are fetched again while they are near their end, or if they state none.
const RECHECK: Duration = Duration::from_secs(60);
/// How long before their end temporary keys are replaced.
const MARGIN: Duration = Duration::from_secs(300);
const FETCH_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_ROLES_CHAINED: usize = 5;
/// The variables of the sources that `object_store` fetches from.
const PLATFORM_VARIABLES: [(&str, BuilderKey); 10] = [
    ("AWS_WEB_IDENTITY_TOKEN_FILE", BuilderKey::WebIdentityTokenFile),
    ("AWS_ROLE_ARN", BuilderKey::RoleArn),
    ("AWS_ROLE_SESSION_NAME", BuilderKey::RoleSessionName),
    ("AWS_ENDPOINT_URL_STS", BuilderKey::StsEndpoint),
    ("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI", BuilderKey::ContainerCredentialsRelativeUri),
    ("AWS_CONTAINER_CREDENTIALS_FULL_URI", BuilderKey::ContainerCredentialsFullUri),
    ("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", BuilderKey::ContainerAuthorizationTokenFile),
    ("AWS_METADATA_ENDPOINT", BuilderKey::MetadataEndpoint),
    ("AWS_EC2_METADATA_SERVICE_ENDPOINT", BuilderKey::MetadataEndpoint),
    ("AWS_IMDSV1_FALLBACK", BuilderKey::ImdsV1Fallback),
];

pub(super) enum Source {
    Static(Arc<AwsCredential>),
    /// Web identity, a container's role or an instance's. `object_store` renews these itself.
    Platform(AwsCredentialProvider),
    /// Keys that are kept until they are due, and then fetched again.
    Renewed(Arc<Renewed>),
    /// Why there are none. The server still starts, as it does when a store is down.
    Missing(String),
}

pub(super) struct Renewed {
    issuer: Issuer,
    cached: parking_lot::Mutex<Option<Cached>>,
    /// Held while new keys are fetched.
    renewing: Arc<Mutex<()>>,
}

enum Issuer {
    /// A profile's own keys, which other tools rotate.
    File(super::profile::ProfileFiles, String),
    /// A profile's `credential_process`.
    Process(String),
    /// STS's AssumeRole, called with the keys of `source`.
    Role { source: Source, client: reqwest::Client, url: String, region: String },
}

struct Cached {
    keys: Arc<AwsCredential>,
    renew_at: Instant,
    expires_at: Option<DateTime<Utc>>,
}

/// Keys as STS and a `credential_process` give them.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Issued {
    access_key_id: String,
    secret_access_key: String,
    session_token: Option<String>,
    expiration: Option<String>,
}

fn keys(key_id: String, secret_key: String, token: Option<String>) -> Arc<AwsCredential> {
    Arc::new(AwsCredential { key_id, secret_key, token })
}

impl Issued {
    fn of_profile(profile: &Profile) -> Option<Self> {
        Some(Self {
            access_key_id: profile.get("aws_access_key_id")?.clone(),
            secret_access_key: profile.get("aws_secret_access_key")?.clone(),
            session_token: profile.get("aws_session_token").cloned(),
            expiration: None,
        })
    }
}

/// Picks a source, without asking any.
pub(super) struct Chain<'a> {
    pub environment: &'a Environment,
    pub region: &'a str,
}

impl Chain<'_> {
    /// The config's keys or profile, else the environment's keys, web identity, the environment's
    /// profile, the container's role and the instance's. A token only goes with its own keys.
    pub fn source(&self, settings: &Settings) -> Result<Source> {
        let variable = |name| self.environment.get(name);
        let token = settings.session_token.clone();
        if let Some((id, secret)) =
            settings.access_key_id.clone().zip(settings.secret_access_key.clone())
        {
            return Ok(Source::Static(keys(id, secret, token)));
        }
        if let Some(name) = &settings.profile
            && let Some(source) = self.of_profile(name, 0)?
        {
            return Ok(source);
        }
        if let Some((id, secret)) =
            variable("AWS_ACCESS_KEY_ID").zip(variable("AWS_SECRET_ACCESS_KEY"))
        {
            let token = token.or(variable("AWS_SESSION_TOKEN")).or(variable("AWS_TOKEN"));
            return Ok(Source::Static(keys(id, secret, token)));
        }
        let has_web_identity =
            variable("AWS_WEB_IDENTITY_TOKEN_FILE").and(variable("AWS_ROLE_ARN")).is_some();
        if has_web_identity {
            return self.platform(&[]);
        }
        match self.of_profile(&self.environment.profile_name(settings), 0)? {
            Some(source) => Ok(source),
            None => self.of_machine(),
        }
    }

    fn of_machine(&self) -> Result<Source> {
        let has = |name| self.environment.get(name).is_some();
        let is_container = has("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI")
            || has("AWS_CONTAINER_CREDENTIALS_FULL_URI")
                && has("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE");
        if is_container || !self.environment.flag("AWS_EC2_METADATA_DISABLED") {
            return self.platform(&[]);
        }
        Ok(Source::Missing(
            "no S3 credentials were found, and AWS_EC2_METADATA_DISABLED is set; set \
             `access_key_id` and `secret_access_key`, `profile` or `anonymous`"
                .into(),
        ))
    }

    /// `None` if the profile says nothing of credentials. `depth` counts the roles that led here.
    fn of_profile(&self, name: &str, depth: usize) -> Result<Option<Source>> {
        let files = self.environment.profile_files();
        let missing = |why| Ok(Some(Source::Missing(format!("the AWS profile `{name}` {why}"))));
        let renewed = |issuer| {
            Source::Renewed(Arc::new(Renewed {
                issuer,
                cached: Default::default(),
                renewing: Arc::default(),
            }))
        };
        let Some(profile) = files.read(name) else {
            return if name == "default" { Ok(None) } else { missing("does not exist") };
        };
        let has_keys = Issued::of_profile(&profile).is_some();
        // As the source of a role, a profile that has keys gives those, so it may name itself.
        let Some(role) = profile.get("role_arn").filter(|_| depth == 0 || !has_keys) else {
            return match profile.get("credential_process") {
                _ if has_keys => Ok(Some(renewed(Issuer::File(files, name.to_owned())))),
                Some(command) => Ok(Some(renewed(Issuer::Process(command.clone())))),
                None if profile.keys().any(|key| key.starts_with("sso_")) => missing(
                    "uses SSO; name another whose credential_process runs \
                     `aws configure export-credentials` for it",
                ),
                None => Ok(None),
            };
        };
        if let Some(file) = profile.get("web_identity_token_file") {
            let own = [(BuilderKey::WebIdentityTokenFile, file), (BuilderKey::RoleArn, role)];
            return self.platform(&own).map(Some);
        }
        let source = match (profile.get("source_profile"), profile.get("credential_source")) {
            (Some(source), _) if depth < MAX_ROLES_CHAINED => self.of_profile(source, depth + 1)?,
            (None, Some(source)) if source == "Environment" => {
                let pair = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"];
                let [id, secret, token] = pair.map(|name| self.environment.get(name));
                id.zip(secret).map(|(id, secret)| Source::Static(keys(id, secret, token)))
            }
            (None, Some(_)) => Some(self.of_machine()?),
            _ => None,
        };
        let Some(source) = source else { return missing("names a role, but no source of keys") };
        Ok(Some(renewed(self.role(source, role, &profile)?)))
    }

    fn role(&self, source: Source, role: &str, profile: &Profile) -> Result<Issuer> {
        let variable = |name| self.environment.get(name);
        let endpoint = variable("AWS_ENDPOINT_URL_STS")
            .or(profile.get("sts.endpoint_url").cloned())
            .unwrap_or_else(|| format!("https://{}", super::aws_host("sts", self.region)));
        let mut url = format!("{}/?Action=AssumeRole", endpoint.trim_end_matches('/'));
        let key = |name| profile.get(name).map(String::as_str);
        for (name, value) in [
            ("Version", Some("2011-06-15")),
            ("RoleArn", Some(role)),
            ("RoleSessionName", key("role_session_name").or(Some("terrace"))),
            ("ExternalId", key("external_id")),
            ("DurationSeconds", key("duration_seconds")),
        ] {
            if let Some(value) = value {
                url += &format!("&{name}={}", sigv4::encode_component(value.as_bytes()));
            }
        }
        let tls = self.environment.tls(url.starts_with("https:"))?;
        let client = reqwest::Client::builder().tls_backend_preconfigured(tls).build();
        Ok(Issuer::Role {
            source,
            client: client.map_err(http_failure)?,
            url,
            region: self.region.into(),
        })
    }

    fn platform(&self, own: &[(BuilderKey, &String)]) -> Result<Source> {
        let mut client = ClientOptions::new().with_allow_http(true);
        for der in self.environment.authorities()? {
            client =
                client.with_root_certificate(Certificate::from_der(&der).map_err(unavailable)?);
        }
        // The store is built only for its credential provider, and its bucket is never asked for.
        let mut builder = AmazonS3Builder::new()
            .with_bucket_name("unused")
            .with_region(self.region)
            .with_client_options(client)
            .with_retry(RetryConfig { max_retries: 2, ..RetryConfig::default() });
        for (name, key) in PLATFORM_VARIABLES {
            if let Some(value) = self.environment.get(name) {
                builder = builder.with_config(key, value.trim_end_matches('/'));
            }
        }
        for (key, value) in own {
            builder = builder.with_config(*key, *value);
        }
        Ok(Source::Platform(Arc::clone(builder.build().map_err(unavailable)?.credentials())))
    }
}

impl Source {
    pub async fn keys(&self) -> Result<Arc<AwsCredential>> {
        match self {
            Self::Static(keys) => Ok(Arc::clone(keys)),
            Self::Platform(provider) => provider.get_credential().await.map_err(|cause| {
                unavailable(format_args!(
                    "no S3 credentials are set, and no role gave any: {cause}"
                ))
            }),
            Self::Renewed(renewed) => renewed.keys().await,
            Self::Missing(why) => Err(unavailable(why)),
        }
    }
}

impl Renewed {
    /// The keys if they are still valid, and whether they are due to be renewed.
    fn current(&self) -> Option<(Arc<AwsCredential>, bool)> {
        let cached = self.cached.lock();
        let valid =
            cached.as_ref().filter(|it| it.expires_at.is_none_or(|end| Utc::now() < end))?;
        Some((Arc::clone(&valid.keys), valid.renew_at <= Instant::now()))
    }

    /// Keys that are still valid are given at once, and renewed behind. The fetch is a task of its
    /// own, so that it ends even if its caller's deadline is shorter. The future is boxed because
    /// a role's source is another `Source`.
    fn keys(self: &Arc<Self>) -> futures::future::BoxFuture<'_, Result<Arc<AwsCredential>>> {
        Box::pin(async move {
            if let Some((keys, is_due)) = self.current() {
                if is_due && let Ok(renewing) = Arc::clone(&self.renewing).try_lock_owned() {
                    tokio::spawn(Arc::clone(self).renew(renewing));
                }
                return Ok(keys);
            }
            let renewing = Arc::clone(&self.renewing).lock_owned().await;
            match self.current() {
                Some((keys, _)) => Ok(keys),
                None => {
                    tokio::spawn(Arc::clone(self).renew(renewing)).await.map_err(unavailable)?
                }
            }
        })
    }

    async fn renew(self: Arc<Self>, _renewing: OwnedMutexGuard<()>) -> Result<Arc<AwsCredential>> {
        let late = |_| Err(unavailable("the source of S3 credentials did not answer"));
        let issued = timeout(FETCH_TIMEOUT, self.issuer.issue()).await.unwrap_or_else(late);
        let mut cached = self.cached.lock();
        if let Some(old) = cached.as_mut() {
            old.renew_at = Instant::now() + RECHECK;
        }
        Ok(Arc::clone(&cached.insert(issued?.into()).keys))
    }
}

/// Runs a command that prints little, and kills it after `limit`. It blocks.
fn run_within(mut command: Command, limit: Duration) -> std::io::Result<Output> {
    let mut child = command.stdout(Stdio::piped()).spawn()?;
    let started = std::time::Instant::now();
    while child.try_wait()?.is_none() {
        if started.elapsed() >= limit {
            child.kill()?;
            child.wait()?;
            return Err(std::io::ErrorKind::TimedOut.into());
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    child.wait_with_output()
}

impl From<Issued> for Cached {
    fn from(issued: Issued) -> Self {
        let expires_at = issued.expiration.and_then(|time| time.parse::<DateTime<Utc>>().ok());
        let left = expires_at.map(|end| (end - Utc::now()).to_std().unwrap_or_default());
        let keep =
            left.map_or(RECHECK, |left| left.saturating_sub(MARGIN).max(RECHECK.min(left / 2)));
        Self {
            keys: keys(issued.access_key_id, issued.secret_access_key, issued.session_token),
            renew_at: Instant::now() + keep,
            expires_at,
        }
    }
}

impl Issuer {
    async fn issue(&self) -> Result<Issued> {
        match self {
            Self::File(files, name) => {
                let files = files.clone();
                let name = name.clone();
                let read =
                    tokio::task::spawn_blocking(move || Issued::of_profile(&files.read(&name)?));
                let issued = read.await.map_err(unavailable)?;
                issued.ok_or_else(|| unavailable("the AWS profile no longer has keys"))
            }
            Self::Process(line) => {
                let mut command = Command::new("sh");
                command.args(["-c", line]).stdin(Stdio::null()).stderr(Stdio::inherit());
                let run = tokio::task::spawn_blocking(move || run_within(command, FETCH_TIMEOUT));
                let output = run.await.map_err(unavailable)??;
                // What it printed may hold a secret, so the parser's message is left out.
                let issued = serde_json::from_slice(&output.stdout).ok();
                issued.filter(|_| output.status.success()).ok_or_else(|| {
                    unavailable(format_args!("credential_process gave no keys ({})", output.status))
                })
            }
            Self::Role { source, client, url, region } => {
                let mut request = http::Request::get(url).body(Vec::new()).map_err(unavailable)?;
                sign(&mut request, &*source.keys().await?, region, "sts", sigv4::EMPTY_SHA256)?;
                let reply = client.execute(request.try_into().map_err(http_failure)?).await;
                let reply = reply.map_err(http_failure)?.text().await.map_err(http_failure)?;
                let issued = super::element(&reply, "Credentials");
                issued.and_then(|xml| quick_xml::de::from_str(xml).ok()).ok_or_else(|| {
                    let code = ErrorReply::parse(reply.as_bytes()).map(|error| error.code);
                    unavailable(format_args!("STS refused the role: {}", code.unwrap_or_default()))
                })
            }
        }
    }
}
