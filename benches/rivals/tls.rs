//! The certificate that every server presents in the TLS races.

use std::net::TcpStream;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use tempfile::TempDir;

use crate::Result;

/// The one suite that servers may choose, so that none wins by a cheaper cipher.
pub const SUITE: &str = "TLS_AES_128_GCM_SHA256";

pub struct Certificate {
    dir: TempDir,
    client: Arc<ClientConfig>,
}

impl Certificate {
    pub fn new() -> Result<Arc<Self>> {
        let dir = tempfile::tempdir()?;
        let make = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost \
                    -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE \
                    -keyout cert.pem.key -out cert.pem";
        let made = Command::new("openssl").args(make.split(' ')).current_dir(&dir).output()?;
        if !made.status.success() {
            return Err(String::from_utf8_lossy(&made.stderr).into());
        }
        // wrk has no flag for this, but its OpenSSL reads a config.
        let openssl = format!(
            "openssl_conf = a\n[a]\nssl_conf = b\n[b]\nsystem_default = c\n[c]\nCiphersuites = {SUITE}\n"
        );
        std::fs::write(dir.path().join("openssl.cnf"), openssl)?;
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(dir.path().join("cert.pem"))?)?;
        #[allow(deprecated, reason = "the server is built with the same provider")]
        let crypto = Arc::new(rustls::crypto::ring::default_provider());
        let client = ClientConfig::builder_with_provider(crypto)
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_no_client_auth();
        Ok(Arc::new(Self { dir, client: Arc::new(client) }))
    }

    pub fn chain(&self) -> String {
        self.dir.path().join("cert.pem").display().to_string()
    }

    /// HAProxy looks for the key under this name.
    pub fn key(&self) -> String {
        self.chain() + ".key"
    }

    pub fn openssl_config(&self) -> PathBuf {
        self.dir.path().join("openssl.cnf")
    }

    pub fn connect(&self, socket: TcpStream) -> Result<StreamOwned<ClientConnection, TcpStream>> {
        let connection = ClientConnection::new(Arc::clone(&self.client), "127.0.0.1".try_into()?)?;
        Ok(StreamOwned::new(connection, socket))
    }
}
