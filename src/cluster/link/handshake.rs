//! Each end proves that it knows the secret, by HMAC-SHA256 over both nonces and both labels.
//!
//! The caller proves first, so a stranger who connects learns nothing to guess the secret against.

use std::io;
use std::time::Duration;

use ring::hmac;
use ring::rand::{SystemRandom, generate};
use rustls_platform_verifier::ConfigVerifierExt;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::AsyncRead;

use super::frame::{Kind, Reader, violation};
use super::wire::Wire;

/// The version of the frames and of every message in them. It travels as the id of a `Hello`.
const VERSION: u64 = 1;
pub(super) const MAX_HELLO_BYTES: usize = 1024;

type Nonce = [u8; 16];

/// What a node brings to every link.
pub(in crate::cluster) struct Identity {
    pub label: String,
    key: hmac::Key,
    /// How long the other end may be silent while something is asked of it.
    pub timeout: Duration,
    /// Set if the other nodes listen with TLS.
    pub tls: Option<tokio_rustls::TlsConnector>,
}

#[derive(Serialize, Deserialize)]
struct Claim {
    nonce: Nonce,
    caller: String,
    callee: String,
    proof: Vec<u8>,
}

/// The callee's proof, or why it refuses.
type Verdict = Result<Vec<u8>, String>;

impl Claim {
    fn transcript(&self, role: &str, challenge: &Nonce) -> Vec<u8> {
        let Self { nonce, caller, callee, .. } = self;
        [role.as_bytes(), challenge, nonce, caller.as_bytes(), b":", callee.as_bytes()].concat()
    }
}

impl Identity {
    pub fn new(label: &str, secret: &str, timeout: Duration) -> Self {
        let key = hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes());
        Self { label: label.to_owned(), key, timeout, tls: None }
    }

    /// Checks the others' certificates against the system's roots. It blocks on I/O.
    pub fn with_tls(self) -> Result<Self, String> {
        terrace_tiers::net::install_tls_provider();
        let config = rustls::ClientConfig::with_platform_verifier()
            .map_err(|cause| format!("cannot check the other nodes' certificates: {cause}"))?;
        Ok(Self { tls: Some(std::sync::Arc::new(config).into()), ..self })
    }

    pub(super) async fn introduce(
        &self,
        callee: &str,
        wire: &Wire,
        reader: &mut Reader<impl AsyncRead + Unpin>,
    ) -> io::Result<()> {
        let challenge = hear(reader).await?;
        let (caller, callee) = (self.label.clone(), callee.to_owned());
        let mut claim = Claim { nonce: nonce()?, caller, callee, proof: Vec::new() };
        claim.proof = self.sign(&claim.transcript("caller", &challenge));
        say(wire, &claim)?;
        let proof = hear::<Verdict>(reader).await?.map_err(|no| violation(no.escape_debug()))?;
        hmac::verify(&self.key, &claim.transcript("callee", &challenge), &proof)
            .map_err(|_| violation("it does not know the cluster's secret"))
    }

    /// Gives the caller's label.
    pub(super) async fn admit(
        &self,
        wire: &Wire,
        reader: &mut Reader<impl AsyncRead + Unpin>,
    ) -> io::Result<String> {
        let challenge = nonce()?;
        say(wire, &challenge)?;
        let claim: Claim = hear(reader).await?;
        let proved = hmac::verify(&self.key, &claim.transcript("caller", &challenge), &claim.proof);
        let verdict: Verdict = match proved {
            Err(_) => Err("the two nodes have different secrets".into()),
            Ok(()) if claim.callee != self.label => {
                Err(format!("the node at that address is {}", self.label))
            }
            Ok(()) => Ok(self.sign(&claim.transcript("callee", &challenge))),
        };
        say(wire, &verdict)?;
        verdict.map(|_| claim.caller).map_err(violation)
    }

    fn sign(&self, transcript: &[u8]) -> Vec<u8> {
        hmac::sign(&self.key, transcript).as_ref().to_vec()
    }
}

fn nonce() -> io::Result<Nonce> {
    let random = generate(&SystemRandom::new());
    Ok(random.map_err(|_| io::Error::other("the system gives no random numbers"))?.expose())
}

fn say(wire: &Wire, step: &impl Serialize) -> io::Result<()> {
    wire.send(Kind::Hello, VERSION, &[&postcard::to_extend(step, Vec::new()).map_err(violation)?]);
    Ok(())
}

async fn hear<T: DeserializeOwned>(reader: &mut Reader<impl AsyncRead + Unpin>) -> io::Result<T> {
    let frame = reader.frame(MAX_HELLO_BYTES).await?;
    match (frame.kind, frame.id) {
        (Kind::Hello, VERSION) => postcard::from_bytes(&frame.payload).map_err(violation),
        (Kind::Hello, other) => {
            Err(violation(format_args!("it speaks link version {other}, and this node {VERSION}")))
        }
        _ => Err(violation("a frame before the handshake")),
    }
}
