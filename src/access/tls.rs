//! The server's certificate, which a reload replaces.

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;

use crate::net::CRYPTO;

/// Reads a chain and its key from PEM. A mistake names the setting, and quotes neither file.
pub(crate) fn certified_key(
    chain: &str,
    key: &str,
) -> Result<Arc<CertifiedKey>, (&'static str, &'static str)> {
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(chain.as_bytes()).collect();
    let chain = chain.ok().filter(|chain| !chain.is_empty());
    let chain = chain.ok_or(("cert", "must be a PEM file with the certificate, then its chain"))?;
    let key = PrivateKeyDer::from_pem_slice(key.as_bytes())
        .map_err(|_| ("key", "must be a PEM file with a private key that has no passphrase"))?;
    CertifiedKey::from_der(chain, key, &CRYPTO).map(Arc::new).map_err(|error| match error {
        rustls::Error::InconsistentKeys(_) => ("key", "is not the key of the first certificate"),
        rustls::Error::InvalidCertificate(_) => ("cert", "is not a sound X.509 v3 certificate"),
        _ => ("key", "must be RSA of 2048 to 4096 bits, ECDSA P-256 or P-384, or Ed25519"),
    })
}

#[derive(Debug, Default)]
pub(crate) struct Certificate(ArcSwapOption<CertifiedKey>);

impl Certificate {
    /// Turning TLS off takes a restart, so with `None` the old certificate stays.
    pub(crate) fn replace(&self, new: Option<Arc<CertifiedKey>>) {
        if new.is_some() {
            self.0.store(new);
        }
    }
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        self.0.load_full()
    }
}
