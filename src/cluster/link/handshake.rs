//! Each end proves that it knows the secret, by HMAC-SHA256 over both nonces and both labels.
//!
//! The caller proves first, so a stranger who connects learns nothing to guess the secret against.
//!
//! Every step has the form of link version 1, and is followed by the sender's latest version. A
//! node of version 1 sends none, and overlooks the other's.

use std::io;
use std::time::Duration;

use ring::hmac;
use ring::rand::{SystemRandom, generate};
use rustls_platform_verifier::ConfigVerifierExt;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::AsyncRead;

use super::frame::{FrameKind, Reader, violation};
use super::wire::Wire;
use super::{LATEST, RELEASED};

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

    /// Gives the link's version.
    pub(super) async fn introduce(
        &self,
        callee: &str,
        wire: &Wire,
        reader: &mut Reader<impl AsyncRead + Unpin>,
    ) -> io::Result<u64> {
        let (challenge, version) = hear(reader).await?;
        let caller = self.label.clone();
        let callee = callee.to_owned();
        let mut claim = Claim { nonce: nonce()?, caller, callee, proof: Vec::new() };
        claim.proof = self.sign(&claim.transcript("caller", &challenge));
        say(wire, &claim)?;
        let proof = hear::<Verdict>(reader).await?.0.map_err(|no| violation(no.escape_debug()))?;
        hmac::verify(&self.key, &claim.transcript("callee", &challenge), &proof)
            .map_err(|_| violation("it does not know the cluster's secret"))?;
        Ok(version)
    }

    /// Gives the caller's label, and the link's version.
    pub(super) async fn admit(
        &self,
        wire: &Wire,
        reader: &mut Reader<impl AsyncRead + Unpin>,
    ) -> io::Result<(String, u64)> {
        let challenge = nonce()?;
        say(wire, &challenge)?;
        let (claim, version) = hear::<Claim>(reader).await?;
        let proved = hmac::verify(&self.key, &claim.transcript("caller", &challenge), &claim.proof);
        let verdict: Verdict = match proved {
            Err(_) => Err("the two nodes have different secrets".into()),
            Ok(()) if claim.callee != self.label => {
                Err(format!("the node at that address is {}", self.label))
            }
            Ok(()) => Ok(self.sign(&claim.transcript("callee", &challenge))),
        };
        say(wire, &verdict)?;
        verdict.map(|_| (claim.caller, version)).map_err(violation)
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
    let hello = postcard::to_extend(&(step, LATEST), Vec::new()).map_err(violation)?;
    wire.send(FrameKind::Hello, RELEASED, &[&hello]);
    Ok(())
}

async fn hear<T: DeserializeOwned>(
    reader: &mut Reader<impl AsyncRead + Unpin>,
) -> io::Result<(T, u64)> {
    let frame = reader.frame(MAX_HELLO_BYTES).await?;
    match (frame.kind, frame.id) {
        (FrameKind::Hello, RELEASED) => {
            let (step, rest) = postcard::take_from_bytes(&frame.payload).map_err(violation)?;
            Ok((step, postcard::from_bytes(rest).unwrap_or(RELEASED).clamp(RELEASED, LATEST)))
        }
        (FrameKind::Hello, other) => {
            Err(violation(format_args!("it speaks only link version {other}; upgrade this node")))
        }
        _ => Err(violation("a frame before the handshake")),
    }
}
