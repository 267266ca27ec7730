//! The `aws-chunked` encoding: chunks, each perhaps signed, and then perhaps a trailer.
//!
//! ```text
//! SIZE[;chunk-signature=HEX]\r\nDATA\r\n ... 0[;chunk-signature=HEX]\r\n
//! [NAME:VALUE\r\n][x-amz-trailer-signature:HEX\r\n]\r\n
//! ```

use bytes::{Buf, Bytes};
use ring::digest::{Context, SHA256};
use terrace_tiers::s3::sigv4::{hex, sha256_hex};

use super::error::{Code, Result, S3Error};
use super::signature::ChunkSigner;

/// The most that is kept of a chunk's header, or of the whole trailer.
const MAX_FRAMING_BYTES: usize = 1024;
/// The size of the chunks that are sent upstream.
const CHUNK_BYTES: u64 = 1 << 20;

enum State {
    Header,
    /// With the bytes that are left of it.
    Data(u64),
    AfterData,
    Trailer,
}

/// Gives out a chunk's data as it arrives, before its signature can be checked. So a chunk of any
/// size takes no memory, and nothing may be trusted until [`finish`](Self::finish) succeeds.
pub(super) struct Decoder {
    state: State,
    framing: Vec<u8>,
    signer: Option<ChunkSigner>,
    chunk_signature: String,
    chunk_hash: Context,
}

fn malformed(fault: &str) -> S3Error {
    Code::IncompleteBody.because(format!("the aws-chunked body {fault}"))
}

impl Decoder {
    /// With no `signer`, any signatures are passed over.
    pub fn new(signer: Option<ChunkSigner>) -> Self {
        Self {
            state: State::Header,
            framing: Vec::new(),
            signer,
            chunk_signature: String::new(),
            chunk_hash: Context::new(&SHA256),
        }
    }

    /// Takes from `input` up to the end of the next run of data, which is empty if there is none.
    pub fn decode(&mut self, input: &mut Bytes) -> Result<Bytes> {
        while !input.is_empty() {
            match self.state {
                State::Data(left) => {
                    let data = input.split_to(left.min(input.len() as u64) as usize);
                    if self.signer.is_some() {
                        self.chunk_hash.update(&data);
                    }
                    let left = left - data.len() as u64;
                    self.state = if left == 0 { State::AfterData } else { State::Data(left) };
                    return Ok(data);
                }
                State::Trailer => self.keep(input, input.len())?,
                State::Header | State::AfterData => {
                    let end = memchr::memchr(b'\n', input);
                    self.keep(input, end.map_or(input.len(), |at| at + 1))?;
                    if end.is_some() {
                        self.end_line()?;
                    }
                }
            }
        }
        Ok(Bytes::new())
    }

    fn keep(&mut self, input: &mut Bytes, length: usize) -> Result<()> {
        if self.framing.len() + length > MAX_FRAMING_BYTES {
            return Err(malformed("has a chunk header or trailer that is too long"));
        }
        self.framing.extend_from_slice(&input[..length]);
        input.advance(length);
        Ok(())
    }

    fn end_line(&mut self) -> Result<()> {
        let line = std::mem::take(&mut self.framing);
        let line = str::from_utf8(&line).ok().and_then(|line| line.strip_suffix("\r\n"));
        if matches!(self.state, State::AfterData) {
            if line != Some("") {
                return Err(malformed("has a chunk that is not as long as it says"));
            }
            self.state = State::Header;
            return self.check_chunk();
        }
        let line = line.unwrap_or_default();
        let (size, extension) = line.split_once(';').unwrap_or((line, ""));
        let size = u64::from_str_radix(size, 16).ok().filter(|_| !size.starts_with('+'));
        let size = size.ok_or_else(|| malformed("has a chunk whose size is not in hex"))?;
        extension
            .strip_prefix("chunk-signature=")
            .unwrap_or("")
            .clone_into(&mut self.chunk_signature);
        self.state = if size == 0 { State::Trailer } else { State::Data(size) };
        if size == 0 { self.check_chunk() } else { Ok(()) }
    }

    fn check_chunk(&mut self) -> Result<()> {
        let Some(signer) = &mut self.signer else { return Ok(()) };
        let hash = std::mem::replace(&mut self.chunk_hash, Context::new(&SHA256)).finish();
        signer.check_chunk(&hex(hash.as_ref()), &self.chunk_signature)
    }

    /// Checks that the body has ended, with the trailer `expected` and no other, and gives its value.
    pub fn finish(&mut self, expected: Option<&str>) -> Result<Option<String>> {
        if !matches!(self.state, State::Trailer) {
            return Err(malformed("ends before its last chunk"));
        }
        let wrong = || {
            Code::MalformedTrailerError
                .because("the trailer must be the one named in x-amz-trailer")
        };
        let mut value = None;
        let mut signature = "";
        // Clients differ in their line ends here, and in their blank lines.
        let lines = str::from_utf8(&self.framing).map_err(|_| wrong())?.lines();
        for line in lines.filter(|line| !line.is_empty()) {
            let (name, text) = line.split_once(':').ok_or_else(wrong)?;
            if name.eq_ignore_ascii_case("x-amz-trailer-signature") {
                signature = text.trim();
            } else if value.is_none() && expected.is_some_and(|it| it.eq_ignore_ascii_case(name)) {
                value = Some(text.trim().to_owned());
            } else {
                return Err(wrong());
            }
        }
        let Some(name) = expected else { return Ok(None) };
        let value = value.ok_or_else(wrong)?;
        if let Some(signer) = &mut self.signer {
            signer.check_trailer(&sha256_hex(format!("{name}:{value}\n").as_bytes()), signature)?;
        }
        Ok(Some(value))
    }
}

/// Frames a body of known length in unsigned chunks, without copying it.
pub(super) struct Encoder {
    left: u64,
    left_in_chunk: u64,
}

impl Encoder {
    pub fn new(length: u64) -> Self {
        Self { left: length, left_in_chunk: 0 }
    }

    /// The length of a body of `length` once it is encoded with `trailer`.
    pub fn encoded_length(length: u64, trailer: &str) -> u64 {
        let framing =
            |size: u64| if size == 0 { 0 } else { format!("{size:x}\r\n\r\n").len() as u64 };
        let framing = length / CHUNK_BYTES * framing(CHUNK_BYTES) + framing(length % CHUNK_BYTES);
        length.saturating_add(framing + Self::end(trailer).len() as u64)
    }

    /// The pieces to send for the next `data`.
    pub fn encode(&mut self, mut data: Bytes) -> Vec<Bytes> {
        let mut pieces = Vec::new();
        while !data.is_empty() && self.left > 0 {
            if self.left_in_chunk == 0 {
                self.left_in_chunk = self.left.min(CHUNK_BYTES);
                pieces.push(format!("{:x}\r\n", self.left_in_chunk).into());
            }
            let length = self.left_in_chunk.min(data.len() as u64);
            pieces.push(data.split_to(length as usize));
            self.left -= length;
            self.left_in_chunk -= length;
            if self.left_in_chunk == 0 {
                pieces.push(Bytes::from_static(b"\r\n"));
            }
        }
        pieces
    }

    /// What follows the data. `trailer` is `NAME:VALUE`.
    pub fn end(trailer: &str) -> Bytes {
        format!("0\r\n{trailer}\r\n\r\n").into()
    }
}

#[cfg(test)]
mod tests {
    use terrace_tiers::s3::sigv4::SigningKey;

    use super::*;

    const CRC: &str = "x-amz-checksum-crc32c";

    /// The data, and the trailer's value, of a body that arrives `step` bytes at a time.
    fn decode(mut decoder: Decoder, body: &[u8], step: usize) -> Result<(Vec<u8>, Option<String>)> {
        let mut data = Vec::new();
        for piece in body.chunks(step) {
            let mut input = Bytes::copy_from_slice(piece);
            while !input.is_empty() {
                data.extend_from_slice(&decoder.decode(&mut input)?);
            }
        }
        Ok((data, decoder.finish(Some(CRC))?))
    }

    /// The keys and signatures are those of the example with a trailer in S3's API reference.
    #[test]
    fn the_published_example_verifies_and_no_change_to_it_does() {
        let decoder = || {
            let time = "20130524T000000Z";
            let secret = "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY";
            let seed = "106e2a8a18243abcf37539882f36619c00e2dfc72633413f02d3b74544bfeb8e";
            let key = SigningKey::new(secret, time, "us-east-1", "s3");
            Decoder::new(Some(ChunkSigner::new(key, time, seed)))
        };
        let body = format!(
            "10000;chunk-signature=b474d8862b1487a5145d686f57f013e54db672cee1c953b3010fb58501ef5aa2\r\n{}\r\n\
             400;chunk-signature=1c1344b170168f8e65b41376b44b20fe354e373826ccbbe2c1d40a8cae51e5c7\r\n{}\r\n\
             0;chunk-signature=2ca2aba2005185cf7159c6277faf83795951dd77a3a99e6e65d5c9f85863f992\r\n\
             {CRC}:sOO8/Q==\r\n\
             x-amz-trailer-signature:d81f82fc3505edab99d459891051a732e8730629a2e4a59689829ca17fe2e435\r\n\r\n",
            "a".repeat(65536),
            "a".repeat(1024),
        );
        for step in [7, 1 << 20] {
            let decoded = decode(decoder(), body.as_bytes(), step).unwrap();
            assert!(decoded == (vec![b'a'; 66560], Some("sOO8/Q==".into())));
        }
        for (right, wrong, code) in [
            ("aa\r\n400", "ab\r\n400", Code::SignatureDoesNotMatch),
            ("0;chunk-signature=2ca2", "0;chunk-signature=3ca2", Code::SignatureDoesNotMatch),
            ("sOO8", "sOO9", Code::SignatureDoesNotMatch),
            ("x-amz-trailer-signature", "x-amz-other", Code::MalformedTrailerError),
            ("400;", "3ff;", Code::IncompleteBody),
            ("400;", "-400;", Code::IncompleteBody),
            ("400;", "ffffffffffffffff;", Code::IncompleteBody),
        ] {
            let error = decode(decoder(), body.replace(right, wrong).as_bytes(), 999).unwrap_err();
            assert_eq!(error.code, code, "{wrong}");
        }
    }

    #[test]
    fn what_is_encoded_has_its_stated_length_and_decodes() {
        for length in [1, CHUNK_BYTES, 2 * CHUNK_BYTES + 17] {
            let data = vec![7; length as usize];
            let trailer = format!("{CRC}:AAAAAA==");
            let mut encoder = Encoder::new(length);
            let pieces = data.chunks(300_000).flat_map(|it| encoder.encode(it.to_vec().into()));
            let body = pieces.chain([Encoder::end(&trailer)]).collect::<Vec<_>>().concat();
            assert_eq!(body.len() as u64, Encoder::encoded_length(length, &trailer));
            assert!(decode(Decoder::new(None), &body, 4096).unwrap().0 == data);
        }
    }
}
