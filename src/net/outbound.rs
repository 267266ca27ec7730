//! What the clients that use hyper directly share.

use std::error::Error;

use hyper_rustls::HttpsConnectorBuilder;
use rustls::{ClientConfig, RootCertStore};

/// Plain HTTP loads no certificates, since a machine may have none.
pub(crate) fn tls(
    is_secure: bool,
) -> Result<HttpsConnectorBuilder<hyper_rustls::builderstates::WantsSchemes>, Box<dyn Error>> {
    let crypto = std::sync::Arc::clone(&super::CRYPTO);
    if is_secure {
        return Ok(HttpsConnectorBuilder::new().with_provider_and_platform_verifier(crypto)?);
    }
    let config =
        ClientConfig::builder_with_provider(crypto).with_safe_default_protocol_versions()?;
    let config = config.with_root_certificates(RootCertStore::empty()).with_no_client_auth();
    Ok(HttpsConnectorBuilder::new().with_tls_config(config))
}

pub(crate) fn root_cause(error: &dyn Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}
