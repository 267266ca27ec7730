//! The checksums that a client may send of a body.

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use crc_fast::CrcAlgorithm;
use md5::{Digest as _, Md5};
use ring::digest;

use super::error::{Code, Result};

/// A checksum in the making, and the header or trailer that states it.
pub(super) struct Checksum {
    pub header: &'static str,
    state: State,
}

enum State {
    /// With the length of its result, in bytes.
    Crc(Box<crc_fast::Digest>, usize),
    Sha(Box<digest::Context>),
    Md5(Md5),
}

const CONTENT_MD5: &str = "content-md5";

fn crc(algorithm: CrcAlgorithm, bytes: usize) -> State {
    State::Crc(Box::new(crc_fast::Digest::new(algorithm)), bytes)
}

fn sha(algorithm: &'static digest::Algorithm) -> State {
    State::Sha(Box::new(digest::Context::new(algorithm)))
}

type Start = fn() -> State;

const ALGORITHMS: [(&str, Start); 8] = [
    ("x-amz-checksum-crc32", || crc(CrcAlgorithm::Crc32IsoHdlc, 4)),
    ("x-amz-checksum-crc32c", || crc(CrcAlgorithm::Crc32Iscsi, 4)),
    ("x-amz-checksum-crc64nvme", || crc(CrcAlgorithm::Crc64Nvme, 8)),
    ("x-amz-checksum-sha1", || sha(&digest::SHA1_FOR_LEGACY_USE_ONLY)),
    ("x-amz-checksum-sha256", || sha(&digest::SHA256)),
    ("x-amz-checksum-sha512", || sha(&digest::SHA512)),
    ("x-amz-checksum-md5", || State::Md5(Md5::new())),
    (CONTENT_MD5, || State::Md5(Md5::new())),
];

impl Checksum {
    /// The checksum that the header `name` states, if it is one that is known here.
    pub fn named(name: &str) -> Option<Self> {
        let (header, start) = ALGORITHMS.iter().find(|(own, _)| own.eq_ignore_ascii_case(name))?;
        Some(Self { header, state: start() })
    }

    pub fn is_content_md5(&self) -> bool {
        self.header == CONTENT_MD5
    }

    pub fn update(&mut self, bytes: &[u8]) {
        match &mut self.state {
            State::Crc(digest, _) => digest.update(bytes),
            State::Sha(context) => context.update(bytes),
            State::Md5(digest) => digest.update(bytes),
        }
    }

    fn value(&self) -> Vec<u8> {
        match &self.state {
            State::Crc(digest, bytes) => digest.finalize().to_be_bytes()[8 - bytes..].to_vec(),
            State::Sha(context) => (**context).clone().finish().as_ref().to_vec(),
            State::Md5(digest) => digest.clone().finalize().to_vec(),
        }
    }

    /// The checksum so far, as a header has it. Its length never changes.
    pub fn text(&self) -> String {
        STANDARD.encode(self.value())
    }

    /// Decodes the value that a client stated.
    pub fn parse(&self, stated: &[u8]) -> Result<Vec<u8>> {
        let value = STANDARD.decode(stated).ok().filter(|it| it.len() == self.value().len());
        let code = if self.is_content_md5() { Code::InvalidDigest } else { Code::InvalidRequest };
        value.ok_or_else(|| code.because(format!("{} is not a checksum in base64", self.header)))
    }

    pub fn check(&self, expected: &[u8]) -> Result<()> {
        if self.value() == expected {
            return Ok(());
        }
        Err(Code::BadDigest.because(format!("the body does not match its {}", self.header)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_crc_gives_its_catalogued_check_value() {
        for (name, check) in [
            ("x-amz-checksum-crc32", &0xcbf4_3926_u32.to_be_bytes()[..]),
            ("x-amz-checksum-crc32c", &0xe306_9283_u32.to_be_bytes()),
            ("x-amz-checksum-crc64nvme", &0xae8b_1486_0a79_9888_u64.to_be_bytes()),
        ] {
            let mut checksum = Checksum::named(name).unwrap();
            checksum.update(b"1234");
            checksum.update(b"56789");
            assert_eq!(checksum.value(), check, "{name}");
        }
    }
}
