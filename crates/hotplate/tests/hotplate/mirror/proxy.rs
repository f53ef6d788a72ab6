//! A link on loopback that can be cut as a cable is: nothing arrives, and nobody is told.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

pub struct Proxy {
    pub address: String,
    is_cut: Arc<AtomicBool>,
}

impl Proxy {
    pub fn to(target: String) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let is_cut = Arc::new(AtomicBool::new(false));
        let shared = is_cut.clone();
        thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let Ok(far) = TcpStream::connect(&target) else {
                    return;
                };
                for (from, to) in [(&near, &far), (&far, &near)] {
                    let (from, to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                    let is_cut = shared.clone();
                    thread::spawn(move || forward(from, to, &is_cut));
                }
            }
        });
        Self { address, is_cut }
    }

    pub fn cut(&self) {
        self.is_cut.store(true, SeqCst);
    }

    /// What was on its way when the link was cut arrives now.
    pub fn restore(&self) {
        self.is_cut.store(false, SeqCst);
    }
}

fn forward(mut from: TcpStream, mut to: TcpStream, is_cut: &AtomicBool) {
    let mut bytes = vec![0; 1 << 16];
    let _ = to.set_nodelay(true);
    loop {
        let len = from.read(&mut bytes).unwrap_or(0);
        while is_cut.load(SeqCst) {
            thread::sleep(Duration::from_millis(5));
        }
        if len == 0 || to.write_all(&bytes[..len]).is_err() {
            let _ = to.shutdown(Shutdown::Both);
            return;
        }
    }
}
