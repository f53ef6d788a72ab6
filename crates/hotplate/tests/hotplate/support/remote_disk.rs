//! A simulated disk with a volatile write cache, served over NBD from the test's own process.
//! None of the server's code is involved, so a bug there cannot hide itself.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use futures::executor::block_on;
use hotplate_device::{Device, Media, Zeroing};

use super::nbd_client::*;

const NBD_OPT_GO: u32 = 7;
const NBD_REP_ACK: u32 = 1;
const NBD_REP_INFO: u32 = 3;
const NBD_REP_ERR_UNSUP: u32 = 1 << 31 | 1;
const NBD_OPTION_REPLY_MAGIC: u64 = 0x3_e889_0455_65a9;
const NBD_SIMPLE_REPLY_MAGIC: u32 = 0x6744_6698;
const NBD_FLAG_HAS_FLAGS: u16 = 1;
const NBD_FLAG_READ_ONLY: u16 = 1 << 1;
const NBD_FLAG_SEND_FLUSH: u16 = 1 << 2;
const NBD_FLAG_SEND_WRITE_ZEROES: u16 = 1 << 6;
const NBD_EIO: u32 = 5;

pub struct RemoteDisk {
    pub media: Media,
    address: SocketAddr,
    ended: Arc<AtomicBool>,
}

impl RemoteDisk {
    pub fn new(size: u64) -> Self {
        let media = Media::new("remote", size).with_volatile_cache();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let disk = Self {
            media: media.clone(),
            address: listener.local_addr().unwrap(),
            ended: Arc::default(),
        };
        let ended = disk.ended.clone();
        thread::spawn(move || {
            for stream in listener.incoming().take_while(|_| !ended.load(SeqCst)) {
                let device: Arc<dyn Device> = media.open_instant();
                thread::spawn(move || serve(stream?, &device));
            }
        });
        disk
    }

    pub fn url(&self) -> String {
        format!("nbd://{}", self.address)
    }
}

impl Drop for RemoteDisk {
    fn drop(&mut self) {
        self.ended.store(true, SeqCst);
        self.media.clear_faults();
        let _wakes_the_listener = TcpStream::connect(self.address);
    }
}

fn serve(mut stream: TcpStream, device: &Arc<dyn Device>) -> io::Result<()> {
    stream.set_nodelay(true)?;
    negotiate(&mut stream, device)?;
    loop {
        let request: [u8; 28] = take(&mut stream)?;
        let offset = u64::from_be_bytes(request[16..24].try_into().unwrap());
        let len = u32::from_be_bytes(request[24..].try_into().unwrap()) as usize;
        let nothing = |()| Vec::new();
        let outcome = match u16::from_be_bytes([request[6], request[7]]) {
            NBD_CMD_READ => block_on(device.read_vec(offset, len)),
            NBD_CMD_WRITE => {
                let mut data = vec![0; len];
                stream.read_exact(&mut data)?;
                block_on(device.write_slice(offset, &data)).map(nothing)
            }
            NBD_CMD_FLUSH => block_on(device.flush()).map(nothing),
            NBD_CMD_WRITE_ZEROES => {
                block_on(device.zero(offset, len as u64, Zeroing::Deallocate)).map(nothing)
            }
            _ => return Ok(()),
        };
        let error = if outcome.is_ok() { 0 } else { NBD_EIO };
        let head = [NBD_SIMPLE_REPLY_MAGIC.to_be_bytes(), error.to_be_bytes()].concat();
        stream.write_all(&[&head, &request[8..16], &outcome.unwrap_or_default()].concat())?;
    }
}

fn negotiate(stream: &mut TcpStream, device: &Arc<dyn Device>) -> io::Result<()> {
    stream.write_all(b"NBDMAGICIHAVEOPT\0\x03")?;
    let _client_flags: [u8; 4] = take(stream)?;
    loop {
        let _magic: [u8; 8] = take(stream)?;
        let option: [u8; 4] = take(stream)?;
        let len = u32::from_be_bytes(take(stream)?);
        stream.read_exact(&mut vec![0; len as usize])?;
        let mut reply = |kind: u32, data: &[u8]| {
            let (magic, len) = (NBD_OPTION_REPLY_MAGIC.to_be_bytes(), data.len() as u32);
            stream.write_all(
                &[
                    &magic[..],
                    &option,
                    &kind.to_be_bytes(),
                    &len.to_be_bytes(),
                    data,
                ]
                .concat(),
            )
        };
        if u32::from_be_bytes(option) != NBD_OPT_GO {
            reply(NBD_REP_ERR_UNSUP, &[])?;
            continue;
        }
        let info = device.info();
        let read_only = if info.read_only {
            NBD_FLAG_READ_ONLY
        } else {
            0
        };
        let flags =
            NBD_FLAG_HAS_FLAGS | NBD_FLAG_SEND_FLUSH | NBD_FLAG_SEND_WRITE_ZEROES | read_only;
        reply(
            NBD_REP_INFO,
            &[&[0, 0][..], &info.size.to_be_bytes(), &flags.to_be_bytes()].concat(),
        )?;
        return reply(NBD_REP_ACK, &[]);
    }
}
