//! The objects, and the origin that proxies fetch them from.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rand::rngs::SmallRng;
use rand::{RngCore, SeedableRng};

use crate::Result;

pub const KEY_BYTES: usize = 16;

pub fn key(id: usize) -> String {
    format!("key-{id:012}")
}

pub fn path(id: usize) -> String {
    format!("/v1/objects/{}", key(id))
}

pub fn body(id: usize, size: usize) -> Vec<u8> {
    let mut body = vec![0; size];
    SmallRng::seed_from_u64(id as u64).fill_bytes(&mut body);
    body
}

/// It counts its requests, so that a round can show that it had no miss.
pub struct Origin {
    pub port: u16,
    requests: Arc<AtomicU64>,
}

impl Origin {
    pub fn start(size: usize) -> Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let origin = Self { port: listener.local_addr()?.port(), requests: Arc::default() };
        let requests = Arc::clone(&origin.requests);
        std::thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                let requests = Arc::clone(&requests);
                std::thread::spawn(move || answer(&socket, size, &requests));
            }
        });
        Ok(origin)
    }

    pub fn requests(&self) -> u64 {
        self.requests.load(Relaxed)
    }
}

fn answer(mut socket: &TcpStream, size: usize, requests: &AtomicU64) -> Result {
    let mut id = 0;
    for line in BufReader::new(socket).lines() {
        let line = line?;
        if let Some(rest) = line.strip_prefix("GET /v1/objects/key-") {
            id = rest.split(' ').next().unwrap_or_default().parse()?;
        } else if line.is_empty() {
            requests.fetch_add(1, Relaxed);
            let head = format!(
                "HTTP/1.1 200 OK\r\nContent-Length: {size}\r\nCache-Control: max-age=86400\r\n\r\n"
            );
            socket.write_all(&[head.into_bytes(), body(id, size)].concat())?;
        }
    }
    Ok(())
}
