//! SipHash-2-4 as Shardcache uses it, where taking a tag changes the state and hashing goes on.

/// A secret, cut or padded to SipHash's key.
#[derive(Clone, Copy)]
pub(crate) struct SigningKey([u64; 2]);

impl SigningKey {
    /// There is none for an empty secret.
    pub(crate) fn new(secret: &[u8]) -> Option<Self> {
        let mut key = [0; 16];
        let length = secret.len().min(16);
        key[..length].copy_from_slice(&secret[..length]);
        let key = u128::from_le_bytes(key);
        (length > 0).then_some(Self([key as u64, (key >> 64) as u64]))
    }
}

pub(super) struct SipHash {
    v: [u64; 4],
    /// The bytes after the last whole block.
    pending: u64,
    length: u64,
}

impl SipHash {
    pub fn new(SigningKey([low, high]): SigningKey) -> Self {
        let start =
            [b"somepseu", b"dorandom", b"lygenera", b"tedbytes"].map(|s| u64::from_be_bytes(*s));
        Self {
            v: [start[0] ^ low, start[1] ^ high, start[2] ^ low, start[3] ^ high],
            pending: 0,
            length: 0,
        }
    }

    pub fn feed(&mut self, bytes: &[u8]) {
        let (front, rest) =
            bytes.split_at(bytes.len().min((self.length.wrapping_neg() % 8) as usize));
        let (blocks, back) = rest.as_chunks();
        front.iter().for_each(|&byte| self.feed_byte(byte));
        blocks.iter().for_each(|&block| self.compress(u64::from_le_bytes(block)));
        self.length += 8 * blocks.len() as u64;
        back.iter().for_each(|&byte| self.feed_byte(byte));
    }

    pub fn tag(&mut self) -> u64 {
        self.compress(self.pending | self.length << 56);
        self.v[2] ^= 0xff;
        (0..4).for_each(|_| self.round());
        self.v.iter().fold(0, |tag, v| tag ^ v)
    }

    fn feed_byte(&mut self, byte: u8) {
        self.pending |= u64::from(byte) << (self.length % 8 * 8);
        self.length += 1;
        if self.length.is_multiple_of(8) {
            let block = std::mem::take(&mut self.pending);
            self.compress(block);
        }
    }

    fn compress(&mut self, block: u64) {
        self.v[3] ^= block;
        self.round();
        self.round();
        self.v[0] ^= block;
    }

    fn round(&mut self) {
        let [mut a, mut b, mut c, mut d] = self.v;
        a = a.wrapping_add(b);
        b = b.rotate_left(13) ^ a;
        c = c.wrapping_add(d);
        d = d.rotate_left(16) ^ c;
        a = a.rotate_left(32).wrapping_add(d);
        d = d.rotate_left(21) ^ a;
        c = c.wrapping_add(b);
        b = b.rotate_left(17) ^ c;
        self.v = [a, b, c.rotate_left(32), d];
    }
}
