//! A proxy that can hold what passes through it, as a stuck load balancer does.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering::SeqCst};

use parking_lot::{Mutex, RwLock, RwLockWriteGuard};

pub struct Relay {
    pub port: u16,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    target: AtomicU16,
    flow: RwLock<()>,
    /// Has an entry for each connection that has yet to be closed by its target.
    open: Mutex<Vec<u16>>,
}

impl Relay {
    pub fn to(target: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port();
        let shared = Arc::new(Shared { target: target.into(), ..Shared::default() });
        let relay = Self { port, shared: Arc::clone(&shared) };
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let target = ("127.0.0.1", shared.target.load(SeqCst));
                let Ok(server) = TcpStream::connect(target) else { continue };
                let id = server.local_addr().unwrap().port();
                shared.open.lock().push(id);
                let back = [&server, &client].map(|it| it.try_clone().unwrap());
                for ([from, to], is_back) in [([client, server], false), (back, true)] {
                    let shared = Arc::clone(&shared);
                    std::thread::spawn(move || {
                        shared.pass(from, to);
                        shared.open.lock().retain(|&open| !is_back || open != id);
                    });
                }
            }
        });
        relay
    }

    /// Sends new connections elsewhere, as a changed DNS record does.
    pub fn point_at(&self, target: u16) {
        self.shared.target.store(target, SeqCst);
    }

    /// Everything is passed on, late, when the guard is dropped.
    pub fn hold(&self) -> RwLockWriteGuard<'_, ()> {
        self.shared.flow.write()
    }

    /// The connections that their target has yet to close.
    pub fn connections(&self) -> Vec<u16> {
        self.shared.open.lock().clone()
    }
}

impl Shared {
    fn pass(&self, mut from: TcpStream, mut to: TcpStream) {
        let mut buffer = [0; 16 << 10];
        let _ = to.set_nodelay(true);
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            let _flowing = self.flow.read();
            let _ = to.write_all(&buffer[..length]);
        }
        let _flowing = self.flow.read();
        let _ = to.shutdown(Shutdown::Write);
    }
}
