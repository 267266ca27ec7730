//! The S3 keys of a config, and the environment that fills in what they leave out.

use std::collections::HashMap;
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use rustls_platform_verifier::Verifier;

use super::profile::{Profile, ProfileFiles};
use crate::Result;
use crate::net::{crypto, unavailable};

/// The S3 keys, as the config has them. Each one that is set beats the environment.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Settings {
    /// The URL of a service other than AWS.
    pub endpoint: Option<String>,
    /// The region to sign for.
    pub region: Option<String>,
    /// An access key's id.
    pub access_key_id: Option<String>,
    /// Its secret.
    pub secret_access_key: Option<String>,
    /// The token of temporary keys.
    pub session_token: Option<String>,
    /// A profile in `~/.aws`.
    pub profile: Option<String>,
    /// Whether requests go unsigned.
    pub anonymous: Option<bool>,
    /// Whether the bucket is named in the host, and not in the path.
    pub virtual_hosted: Option<bool>,
}

impl fmt::Debug for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Settings").field("endpoint", &self.endpoint).finish_non_exhaustive()
    }
}

/// The variables that bear on S3. One that is empty counts as unset.
#[derive(Default)]
pub(crate) struct Environment(pub(super) HashMap<String, String>);

impl Environment {
    pub fn of_process() -> Self {
        let all = std::env::vars_os();
        let all =
            all.filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()));
        Self(all.filter(|(name, _)| name.starts_with("AWS_") || name == "HOME").collect())
    }

    pub fn get(&self, name: &str) -> Option<String> {
        self.0.get(name).filter(|value| !value.is_empty()).cloned()
    }

    pub fn flag(&self, name: &str) -> bool {
        let value = self.get(name).unwrap_or_default().to_ascii_lowercase();
        matches!(&*value, "true" | "1" | "on" | "yes" | "y")
    }

    pub(super) fn profile_files(&self) -> ProfileFiles {
        let path = |variable, name| {
            let usual = || Some(PathBuf::from(self.get("HOME")?).join(".aws").join(name));
            self.get(variable).map(PathBuf::from).or_else(usual)
        };
        ProfileFiles {
            config: path("AWS_CONFIG_FILE", "config"),
            credentials: path("AWS_SHARED_CREDENTIALS_FILE", "credentials"),
        }
    }

    pub(super) fn profile_name(&self, settings: &Settings) -> String {
        let named = settings.profile.clone().or(self.get("AWS_PROFILE"));
        named.or(self.get("AWS_DEFAULT_PROFILE")).unwrap_or_else(|| "default".into())
    }

    /// The chosen profile. One that the config names must exist, and its values then replace those
    /// of the variables, since the config beats the environment.
    pub(super) fn add_profile(&mut self, settings: &Settings) -> Result<Profile> {
        let name = self.profile_name(settings);
        let is_configured = settings.profile.is_some();
        let profile = match self.profile_files().read(&name) {
            None if is_configured => {
                return Err(unavailable(format_args!(
                    "there is no profile `{name}` in ~/.aws/config or ~/.aws/credentials"
                )));
            }
            profile => profile.unwrap_or_default(),
        };
        let stand_ins: [(&[&str], &[&str]); 3] = [
            (&["s3.endpoint_url", "endpoint_url"], &ENDPOINT_VARIABLES),
            (&["region"], &REGION_VARIABLES),
            (&["ca_bundle"], &["AWS_CA_BUNDLE"]),
        ];
        for (keys, variables) in stand_ins {
            if let Some(value) = keys.iter().find_map(|key| profile.get(*key))
                && (is_configured || self.first(variables).is_none())
            {
                self.0.insert(variables[0].into(), value.clone());
            }
        }
        Ok(profile)
    }

    pub(super) fn first(&self, names: &[&str]) -> Option<String> {
        names.iter().find_map(|name| self.get(name))
    }

    /// The certificates in `AWS_CA_BUNDLE`.
    pub(super) fn authorities(&self) -> Result<Vec<CertificateDer<'static>>> {
        let Some(path) = self.get("AWS_CA_BUNDLE") else { return Ok(Vec::new()) };
        let bad = |cause| unavailable(format_args!("AWS_CA_BUNDLE names {path}: {cause}"));
        let found =
            CertificateDer::pem_file_iter(&path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
        match found.map_err(|cause| bad(cause.to_string()))? {
            found if found.is_empty() => Err(bad("it holds no PEM certificate".into())),
            found => Ok(found),
        }
    }

    /// Trusts the system's authorities and the bundle's. Plain HTTP loads none, since a machine may
    /// have none.
    pub(super) fn tls(&self, is_secure: bool) -> Result<ClientConfig> {
        let crypto = crypto();
        let builder = ClientConfig::builder_with_provider(Arc::clone(&crypto));
        let builder = builder.with_safe_default_protocol_versions().map_err(unavailable)?;
        if !is_secure {
            return Ok(builder
                .with_root_certificates(RootCertStore::empty())
                .with_no_client_auth());
        }
        let verifier = Verifier::new_with_extra_roots(self.authorities()?, crypto);
        let verifier = Arc::new(verifier.map_err(unavailable)?);
        Ok(builder.dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth())
    }
}

pub(super) const ENDPOINT_VARIABLES: [&str; 3] =
    ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"];
pub(super) const REGION_VARIABLES: [&str; 2] = ["AWS_REGION", "AWS_DEFAULT_REGION"];
