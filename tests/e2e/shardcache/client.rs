//! A client of the binary protocol, which shares no code with the server.

#![allow(deprecated, reason = "the standard library's SipHash-2-4 checks the server's own")]

use std::hash::{Hasher, SipHasher};
use std::io::{BufReader, ErrorKind, Read, Write};
use std::net::TcpStream;

use crate::support::PATIENCE;

pub const GET: u8 = 0x01;
pub const SET: u8 = 0x02;
pub const DEL: u8 = 0x03;
pub const EVICT: u8 = 0x04;
pub const GET_ASYNC: u8 = 0x05;
pub const GET_OFFSET: u8 = 0x06;
pub const ADD: u8 = 0x07;
pub const EXISTS: u8 = 0x08;
pub const TOUCH: u8 = 0x09;
pub const MGA: u8 = 0x21;
pub const MGB: u8 = 0x22;
pub const MGE: u8 = 0x23;
pub const CHECK: u8 = 0x31;
pub const STATS: u8 = 0x32;
pub const GET_INDEX: u8 = 0x41;

pub const OK: &[u8] = &[0x00];
pub const YES: &[u8] = &[0x01];
pub const TAKEN: &[u8] = &[0x02];
pub const NO: &[u8] = &[0xfe];
pub const ERR: &[u8] = &[0xff];

pub struct Client {
    socket: BufReader<TcpStream>,
    secret: &'static str,
}

impl Client {
    pub fn connect(address: &str, secret: &'static str) -> Self {
        let socket = TcpStream::connect(address).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.set_nodelay(true).unwrap();
        Self { socket: BufReader::new(socket), secret }
    }

    fn tag(&self, bytes: &[u8]) -> Vec<u8> {
        let key = format!("{:\0<16.16}", self.secret).into_bytes();
        let half = |at: usize| u64::from_le_bytes(key[at..at + 8].try_into().unwrap());
        let mut hasher = SipHasher::new_with_keys(half(0), half(8));
        hasher.write(bytes);
        if self.secret.is_empty() { Vec::new() } else { hasher.finish().to_le_bytes().into() }
    }

    fn preamble(&self) -> &'static [u8] {
        if self.secret.is_empty() { b"shc\x01" } else { b"shc\x01\xf0" }
    }

    pub fn message(&self, code: u8, records: &[&[u8]]) -> Vec<u8> {
        let chunk = |chunk: &[u8]| [&(chunk.len() as u16).to_be_bytes(), chunk].concat();
        let record = |record: &&[u8]| record.chunks(65_535).map(chunk).collect::<Vec<_>>().concat();
        let records = records.iter().map(record).collect::<Vec<_>>().join(&[0, 0, 0x80][..]);
        let content = [&[code], &records[..], &[0, 0, 0]].concat();
        [self.preamble(), &content, &self.tag(&content)].concat()
    }

    pub fn send(&mut self, bytes: &[u8]) -> std::io::Result<()> {
        self.socket.get_mut().write_all(bytes)
    }

    pub fn take(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.socket.read_exact(&mut bytes).unwrap();
        bytes
    }

    /// The next reply's code and record.
    pub fn reply(&mut self) -> (u8, Vec<u8>) {
        assert_eq!(self.take(self.preamble().len()), self.preamble());
        let (mut content, mut record) = (self.take(1), Vec::new());
        loop {
            let length = self.take(2);
            let chunk = self.take(u16::from_be_bytes([length[0], length[1]]).into());
            content.extend([length, chunk.clone()].concat());
            if chunk.is_empty() {
                break;
            }
            record.extend(chunk);
        }
        content.extend(self.take(1));
        let tag = self.tag(&content);
        assert_eq!((content.last(), self.take(tag.len())), (Some(&0), tag));
        (content[0], record)
    }

    pub fn call(&mut self, code: u8, records: &[&[u8]]) -> Vec<u8> {
        self.send(&self.message(code, records)).unwrap();
        let (replied, record) = self.reply();
        assert_eq!(replied, if code == GET_INDEX { 0x42 } else { 0x99 });
        record
    }

    #[track_caller]
    pub fn set(&mut self, key: &str, value: &str) {
        assert_eq!(self.call(SET, &[key.as_bytes(), value.as_bytes()]), OK);
    }

    pub fn get(&mut self, key: &str) -> String {
        String::from_utf8(self.call(GET, &[key.as_bytes()])).unwrap()
    }

    pub fn counter(&mut self, name: &str) -> u64 {
        let stats = String::from_utf8(self.call(STATS, &[])).unwrap();
        let value = stats.split("\r\n").find_map(|line| line.strip_prefix(name)?.strip_prefix(';'));
        value.unwrap().parse().unwrap()
    }

    /// Each stored key and its value's size, in order.
    pub fn index(&mut self) -> Vec<(String, u32)> {
        let (record, mut entries) = (self.call(GET_INDEX, &[]), Vec::new());
        let mut rest = record.strip_suffix(&[0; 8]).unwrap();
        while let Some((length, tail)) = rest.split_first_chunk() {
            let (key, tail) = tail.split_at(u32::from_be_bytes(*length) as usize);
            let (size, tail) = tail.split_first_chunk().unwrap();
            entries.push((String::from_utf8(key.into()).unwrap(), u32::from_be_bytes(*size)));
            rest = tail;
        }
        entries.sort();
        entries
    }

    /// Whether the server closes the connection without another byte.
    pub fn is_closed(&mut self) -> bool {
        matches!(
            self.socket.read(&mut [0]).map_err(|e| e.kind()),
            Ok(0) | Err(ErrorKind::ConnectionReset)
        )
    }
}
