//! Shardcache's binary protocol, in both versions.
//!
//! ```text
//! version 1:  message = "shc" 01 [F0|F1] code record (80 record)* 00 [tag]
//!             record  = (u16 length, bytes)* 00 00
//! version 2:  message = "shc" 02 code record (80 record)* 00
//!             record  = u32 length, bytes
//! ```
//!
//! With F0 one tag ends the message. With F1 one follows the code, each chunk and each separator.
//! Version 2 is never signed.

use bytes::{Buf, BufMut, Bytes, BytesMut};

use super::siphash::{SigningKey, SipHash};

const MAGIC: &[u8; 4] = b"shc\x01";
const MAGIC_2: &[u8; 4] = b"shc\x02";
const NOOP: u8 = 0x90;
const MORE: u8 = 0x80;
const TAG_BYTES: usize = 8;
pub(super) const MAX_CHUNK_BYTES: usize = u16::MAX as usize;

/// How a message is framed. A reply is framed as its request was.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    /// Version 1, with one tag at the end if it is signed.
    Whole,
    /// Version 1, with a tag after each piece.
    Chunked,
    Version2,
}

impl Mode {
    /// The byte that announces a signed message.
    fn marker(self) -> Option<u8> {
        match self {
            Self::Whole => Some(0xf0),
            Self::Chunked => Some(0xf1),
            Self::Version2 => None,
        }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Event {
    /// A message's code.
    Begin(u8, Mode),
    Chunk(Bytes),
    /// The end of a record, with another to come.
    Separator,
    /// The end of the message. Only now is a signature known to be good.
    End,
}

/// Why a connection is closed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(super) enum Malformed {
    #[error("a message does not start as version 1 or 2 of the protocol")]
    Magic,
    #[error("a message is signed and this server has no secret, or the other way round")]
    Signing,
    #[error("this server has a secret, and version 2 cannot be signed; use a client of version 1")]
    UnsignedVersion,
    #[error("a message has a wrong signature")]
    Signature,
    #[error("a record ends in an unknown separator")]
    Separator,
    #[error("a message has a record that is too long, or too many")]
    TooLong,
}

struct Signer {
    hash: SipHash,
    mode: Mode,
}

/// Takes messages apart as they arrive. It needs at most one chunk at a time.
pub(super) struct Decoder {
    key: Option<SigningKey>,
    signer: Option<Signer>,
    next: Expected,
}

#[derive(Clone, Copy)]
enum Expected {
    Message,
    /// In version 1, a chunk or the end of a record.
    Chunk,
    /// In version 2, a record's length.
    Length,
    /// In version 2, this many more bytes of a record, and then a separator.
    Bytes(usize),
}

impl Decoder {
    pub fn new(key: Option<SigningKey>) -> Self {
        Self { key, signer: None, next: Expected::Message }
    }

    /// Takes the next event off the front of `input`, if all of it is there.
    pub fn next(&mut self, input: &mut BytesMut) -> Result<Option<Event>, Malformed> {
        match self.next {
            Expected::Message => self.begin(input),
            Expected::Chunk => self.chunk(input),
            Expected::Length if input.len() < 4 => Ok(None),
            Expected::Length => {
                self.next = Expected::Bytes(input.get_u32() as usize);
                self.next(input)
            }
            Expected::Bytes(0) => {
                let Ok(separator) = input.try_get_u8() else { return Ok(None) };
                self.next = if separator == 0 { Expected::Message } else { Expected::Length };
                match separator {
                    0 => Ok(Some(Event::End)),
                    MORE => Ok(Some(Event::Separator)),
                    _ => Err(Malformed::Separator),
                }
            }
            Expected::Bytes(left) => {
                let length = left.min(MAX_CHUNK_BYTES);
                Ok((input.len() >= length).then(|| {
                    self.next = Expected::Bytes(left - length);
                    Event::Chunk(input.split_to(length).freeze())
                }))
            }
        }
    }

    fn chunk(&mut self, input: &mut BytesMut) -> Result<Option<Event>, Malformed> {
        let Some(&[high, low, separator]) = input.first_chunk() else { return Ok(None) };
        let length = usize::from(u16::from_be_bytes([high, low]));
        if length > 0 {
            let chunk = self.take(input, 2 + length, false)?;
            return Ok(chunk.map(|chunk| Event::Chunk(chunk.slice(2..))));
        } else if !matches!(separator, 0 | MORE) {
            return Err(Malformed::Separator);
        }
        let is_last = separator == 0;
        Ok(self.take(input, 3, is_last)?.map(|_| {
            self.next = if is_last { Expected::Message } else { Expected::Chunk };
            if is_last { Event::End } else { Event::Separator }
        }))
    }

    fn begin(&mut self, input: &mut BytesMut) -> Result<Option<Event>, Malformed> {
        input.advance(input.iter().take_while(|&&byte| byte == NOOP).count());
        if input.starts_with(MAGIC_2) {
            let Some(&code) = input.get(MAGIC_2.len()) else { return Ok(None) };
            if self.key.is_some() {
                return Err(Malformed::UnsignedVersion);
            }
            input.advance(MAGIC_2.len() + 1);
            self.next = Expected::Length;
            return Ok(Some(Event::Begin(code, Mode::Version2)));
        } else if !MAGIC.starts_with(&input[..input.len().min(MAGIC.len())]) {
            return Err(Malformed::Magic);
        }
        let Some(&first) = input.get(MAGIC.len()) else { return Ok(None) };
        let mode =
            [Mode::Whole, Mode::Chunked].into_iter().find(|&mode| mode.marker() == Some(first));
        if mode.is_some() != self.key.is_some() {
            return Err(Malformed::Signing);
        }
        let preamble = MAGIC.len() + usize::from(mode.is_some());
        if input.len() < preamble + 1 + if mode == Some(Mode::Chunked) { TAG_BYTES } else { 0 } {
            return Ok(None);
        }
        input.advance(preamble);
        self.signer =
            self.key.zip(mode).map(|(key, mode)| Signer { hash: SipHash::new(key), mode });
        self.next = Expected::Chunk;
        let code = self.take(input, 1, false)?;
        Ok(code.map(|code| Event::Begin(code[0], mode.unwrap_or(Mode::Whole))))
    }

    /// Takes `length` bytes, and checks the tag after them if there is one.
    fn take(
        &mut self,
        input: &mut BytesMut,
        length: usize,
        is_last: bool,
    ) -> Result<Option<Bytes>, Malformed> {
        let tagged = self.signer.as_ref().is_some_and(|it| is_last || it.mode == Mode::Chunked);
        if input.len() < length + if tagged { TAG_BYTES } else { 0 } {
            return Ok(None);
        }
        let bytes = input.split_to(length).freeze();
        if let Some(Signer { hash, .. }) = &mut self.signer {
            hash.feed(&bytes);
            if tagged && hash.tag() != input.get_u64_le() {
                return Err(Malformed::Signature);
            }
        }
        Ok(Some(bytes))
    }
}

/// Writes the start of a message of version 2, whose first record has `length` bytes.
pub(super) fn begin_version_2(out: &mut BytesMut, code: u8, length: u32) {
    out.put_slice(MAGIC_2);
    out.put_u8(code);
    out.put_u32(length);
}

/// Ends that message, after the first record's bytes, with the `others`.
pub(super) fn end_version_2(out: &mut BytesMut, others: &[&[u8]]) {
    for record in others {
        out.put_u8(MORE);
        out.put_u32(record.len() as u32);
        out.put_slice(record);
    }
    out.put_u8(0);
}

/// Writes one message of version 1, which has one record.
///
/// Every chunk but the last is full, since the Perl client verifies only replies of one chunk.
pub(super) struct Encoder {
    signer: Option<Signer>,
    /// The start of the next chunk.
    partial: Vec<u8>,
}

impl Encoder {
    pub fn begin(out: &mut BytesMut, code: u8, key: Option<SigningKey>, mode: Mode) -> Self {
        out.put_slice(MAGIC);
        out.extend(key.and(mode.marker()));
        let signer = key.map(|key| Signer { hash: SipHash::new(key), mode });
        let mut encoder = Self { signer, partial: Vec::new() };
        encoder.put(out, &[&[code]], false);
        encoder
    }

    /// Adds to the record.
    pub fn write(&mut self, out: &mut BytesMut, mut bytes: &[u8]) {
        while let Some((filling, rest)) =
            bytes.split_at_checked(MAX_CHUNK_BYTES - self.partial.len())
        {
            self.put_chunk(out, filling);
            bytes = rest;
        }
        self.partial.extend_from_slice(bytes);
    }

    pub fn end(mut self, out: &mut BytesMut) {
        if !self.partial.is_empty() {
            self.put_chunk(out, &[]);
        }
        self.put(out, &[&[0, 0, 0]], true);
    }

    fn put_chunk(&mut self, out: &mut BytesMut, filling: &[u8]) {
        let start = std::mem::take(&mut self.partial);
        let length = (start.len() + filling.len()) as u16;
        self.put(out, &[&length.to_be_bytes(), &start, filling], false);
    }

    fn put(&mut self, out: &mut BytesMut, parts: &[&[u8]], is_last: bool) {
        parts.iter().for_each(|part| out.put_slice(part));
        if let Some(Signer { hash, mode }) = &mut self.signer {
            parts.iter().for_each(|part| hash.feed(part));
            if is_last || *mode == Mode::Chunked {
                out.put_u64_le(hash.tag());
            }
        }
    }
}

/// Whatever the input, it means the same in one piece as byte by byte.
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) const FRAMES: crate::fuzzing::Target = crate::fuzzing::Target {
    name: "shardcache_frames",
    run: |input| {
        for key in [None, SigningKey::new(b"default")] {
            assert_eq!(decode_all(input, key, 1), decode_all(input, key, usize::MAX));
        }
    },
    seeds: || {
        let mut seeds = Vec::new();
        let key = SigningKey::new(b"default");
        for (key, mode) in [(None, Mode::Whole), (key, Mode::Whole), (key, Mode::Chunked)] {
            let mut out = BytesMut::from(&[NOOP][..]);
            let mut encoder = Encoder::begin(&mut out, 1, key, mode);
            encoder.write(&mut out, b"a key of some length");
            encoder.end(&mut out);
            seeds.push(out.repeat(2));
        }
        seeds.push(b"shc\x01\x02\0\x01k\0\0\x80\0\x01v\0\0\x80\0\x04\0\0\0\x3c\0\0\0".into());
        seeds.push(b"shc\x02\x02\0\0\0\x01k\x80\0\0\0\0\x80\0\0\0\x02vv\0".repeat(2));
        seeds
    },
};

/// The events in `bytes`, which arrive `step` at a time, and the fault that ends them.
#[cfg(any(test, feature = "fuzzing"))]
fn decode_all(
    bytes: &[u8],
    key: Option<SigningKey>,
    step: usize,
) -> (Vec<Event>, Option<Malformed>) {
    let mut decoder = Decoder::new(key);
    let mut input = BytesMut::new();
    let mut events = Vec::new();
    for piece in bytes.chunks(step) {
        input.put_slice(piece);
        while let Some(event) = decoder.next(&mut input).transpose() {
            match event {
                Ok(event) => events.push(event),
                Err(fault) => return (events, Some(fault)),
            }
        }
    }
    (events, None)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A code, its records, the unsigned bytes after the magic, and the F0 tag.
    const VECTORS: &[(u8, &[&str], &str, &str)] = &[
        (2, &["FOO", "TEST"], "02 0003464f4f0000 80 0004544553540000 00", "e717f203db57609d"),
        (
            2,
            &["FOO", "TEST", "\0\0\0\x3c"],
            "02 0003464f4f0000 80 0004544553540000 80 00040000003c0000 00",
            "cd9282cf9a1937a4",
        ),
        (1, &["FOO"], "01 0003464f4f0000 00", "47ff2ce3e2532de8"),
        (3, &["FOO"], "03 0003464f4f0000 00", "c77160623d1a71fd"),
        (4, &["FOO"], "04 0003464f4f0000 00", "ae37400514fcb266"),
        (
            0x22,
            &["a:127.0.0.1:4444"],
            "22 0010613a3132372e302e302e313a343434340000 00",
            "2c1c5f6e3b9a111a",
        ),
        (0x99, &["\0"], "99 0001000000 00", "8bda23ca970dd0f7"),
        (0x99, &["TEST"], "99 0004544553540000 00", "9afbc6fd33f07680"),
        (0x99, &[""], "99 0000 00", "5893a83e703623fb"),
    ];
    const CHUNKED: &[(u8, &[&str], &str)] = &[
        (
            2,
            &["FOO", "TEST"],
            "f1 02 4915b4556912ca0a 0003464f4f f27e04e9d23048bf 000080 e8b03744d52608da \
             000454455354 42509f4b4b658caa 000000 896e4f338420ccc4",
        ),
        (1, &["FOO"], "f1 01 635d75e1da548054 0003464f4f 9a513afe6d000b6f 000000 ef97f39540b9511c"),
        (
            0x99,
            &["TEST"],
            "f1 99 ed749db3a0b6fbcd 000454455354 1d3894068bc0918f 000000 247f18381184547d",
        ),
    ];

    fn key() -> Option<SigningKey> {
        SigningKey::new(b"default")
    }

    fn message(hex: &str) -> Vec<u8> {
        let hex = hex.replace(' ', "");
        let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
        MAGIC.iter().copied().chain((0..hex.len()).step_by(2).map(byte)).collect()
    }

    fn check(code: u8, records: &[&'static str], hex: &str, key: Option<SigningKey>, mode: Mode) {
        let mut events = vec![Event::Begin(code, mode)];
        for &record in records {
            events.extend((!record.is_empty()).then(|| Event::Chunk(record.into())));
            events.push(Event::Separator);
        }
        *events.last_mut().unwrap() = Event::End;
        assert_eq!(decode_all(&message(hex), key, 1), (events, None), "{hex}");
        if let [record] = records {
            let mut out = BytesMut::new();
            let mut encoder = Encoder::begin(&mut out, code, key, mode);
            encoder.write(&mut out, record.as_bytes());
            encoder.end(&mut out);
            assert_eq!(out, message(hex), "{hex}");
        }
    }

    #[test]
    fn the_originals_messages_are_read_and_written() {
        for &(code, records, unsigned, tag) in VECTORS {
            check(code, records, unsigned, None, Mode::Whole);
            check(code, records, &format!("f0 {unsigned} {tag}"), key(), Mode::Whole);
        }
        CHUNKED
            .iter()
            .for_each(|&(code, records, hex)| check(code, records, hex, key(), Mode::Chunked));
    }

    #[test]
    fn no_signed_message_survives_a_flipped_bit() {
        for good in
            [message(CHUNKED[0].2), message(&format!("f0 {} {}", VECTORS[0].2, VECTORS[0].3))]
        {
            for bit in 0..good.len() * 8 {
                let mut bad = good.clone();
                bad[bit / 8] ^= 1 << (bit % 8);
                assert!(!decode_all(&bad, key(), 64).0.contains(&Event::End), "bit {bit}");
            }
        }
    }

    #[test]
    fn each_fault_is_named() {
        for (bytes, key, fault) in [
            (b"shc\x03".to_vec(), None, Malformed::Magic),
            (b"shc\x02\x01".to_vec(), key(), Malformed::UnsignedVersion),
            (b"shc\x02\x01\0\0\0\0\x7f".to_vec(), None, Malformed::Separator),
            (message("01 0000 00"), key(), Malformed::Signing),
            (message("f0 01"), None, Malformed::Signing),
            (message("01 0000 7f"), None, Malformed::Separator),
            (message(CHUNKED[1].2), SigningKey::new(b"other"), Malformed::Signature),
        ] {
            assert_eq!(decode_all(&bytes, key, 1).1, Some(fault));
        }
    }
}
