//! What one server says to another.

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use terrace_tiers::{Head, Key};

pub(crate) const OBJECT_ROUTE: &str = "/api/v1/object/";
pub(crate) const SERVER_ROUTE: &str = "/api/v1/server/";
/// Terrace's own route between peers, for changes and for keys that Till does not take.
pub(crate) const PEER_ROUTE: &str = "/api/v1/peer/";

pub(crate) const ADDRESS: &str = "x-till-address";
pub(crate) const LIFESPAN: &str = "x-till-lifespan";
pub(crate) const METADATA: &str = "x-till-metadata";
pub(crate) const PROVIDERS: &str = "x-till-providers";
pub(crate) const SYNCHRONIZED: &str = "x-till-synchronized";
/// The sender's identifier. A request that has it is never passed on to further peers.
pub(crate) const SENDER: &str = "x-terrace-peer";
/// Asks for no body. Till has no HEAD, and ignores this.
pub(crate) const HEAD_ONLY: &str = "x-terrace-head-only";
/// The object's whole head, which Till's own headers cannot carry.
pub(crate) const HEAD: &str = "x-terrace-head";

pub(crate) fn encode_head(head: &Head) -> String {
    let mut bytes = Vec::with_capacity(head.encoded_len());
    head.encode(&mut bytes);
    URL_SAFE_NO_PAD.encode(bytes)
}

pub(crate) fn decode_head(text: &[u8]) -> Option<Head> {
    Head::decode(&mut URL_SAFE_NO_PAD.decode(text).ok()?.into()).ok()
}

pub(crate) fn encode_key(key: &Key) -> String {
    URL_SAFE_NO_PAD.encode(key.as_bytes())
}

pub(crate) fn decode_key(text: &str) -> Option<Key> {
    Key::new(URL_SAFE_NO_PAD.decode(text).ok()?).ok()
}

/// Reads the input as each thing that another server sends.
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) const PEER: crate::fuzzing::Target = crate::fuzzing::Target {
    name: "till-peer",
    run: |input| {
        let text = String::from_utf8_lossy(input);
        if let Some(address) = super::Address::parse(&text) {
            assert!(address.url("/x").parse::<reqwest::Url>().is_ok_and(|url| url.path() == "/x"));
        }
        decode_key(&text).inspect(|key| assert_eq!(encode_key(key), text));
        drop((decode_head(input), serde_json::from_slice::<super::Server>(input)));
    },
    seeds: || {
        let server = r#"{"Identifier":"abc","Address":"a.test:80","Lifespan":60}"#;
        let head = encode_head(&Head::default());
        [server, &head, "https://[::1]:9/", "a.test:80"].map(Vec::from).into()
    },
};
