//! An NBD client that neither retries nor reconnects, so that a test knows what was acknowledged.

use std::io::{self, Read, Write};
use std::net::TcpStream;

use super::PATIENCE;

pub const NBD_OPT_EXPORT_NAME: u32 = 1;
pub const NBD_CMD_READ: u16 = 0;
pub const NBD_CMD_WRITE: u16 = 1;
pub const NBD_CMD_FLUSH: u16 = 3;
pub const NBD_CMD_WRITE_ZEROES: u16 = 6;
const NBD_CMD_FLAG_FUA: u16 = 1;
const NBD_FLAG_C_FIXED_NEWSTYLE_AND_NO_ZEROES: u32 = 3;
const NBD_REQUEST_MAGIC: u32 = 0x2560_9513;

pub fn take<const N: usize>(stream: &mut TcpStream) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    stream.read_exact(&mut bytes).map(|()| bytes)
}

pub struct NbdClient {
    stream: TcpStream,
    pub size: u64,
}

impl NbdClient {
    pub fn connect(address: &str, export: &str) -> io::Result<Self> {
        let mut stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        let _greeting: [u8; 18] = take(&mut stream)?;
        let option = [
            &NBD_FLAG_C_FIXED_NEWSTYLE_AND_NO_ZEROES.to_be_bytes()[..],
            b"IHAVEOPT",
            &NBD_OPT_EXPORT_NAME.to_be_bytes(),
            &(export.len() as u32).to_be_bytes(),
            export.as_bytes(),
        ];
        stream.write_all(&option.concat())?;
        let size = u64::from_be_bytes(take(&mut stream)?);
        let _flags: [u8; 2] = take(&mut stream)?;
        Ok(Self { stream, size })
    }

    pub fn read(&mut self, offset: u64, len: u64) -> io::Result<Vec<u8>> {
        self.call(NBD_CMD_READ, 0, offset, len, &[])?;
        let mut data = vec![0; len as usize];
        self.stream.read_exact(&mut data).map(|()| data)
    }

    pub fn write(&mut self, offset: u64, data: &[u8], fua: bool) -> io::Result<()> {
        let flags = if fua { NBD_CMD_FLAG_FUA } else { 0 };
        self.call(NBD_CMD_WRITE, flags, offset, data.len() as u64, data)
    }

    pub fn zero(&mut self, offset: u64, len: u64) -> io::Result<()> {
        self.call(NBD_CMD_WRITE_ZEROES, 0, offset, len, &[])
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.call(NBD_CMD_FLUSH, 0, 0, 0, &[])
    }

    /// Writes from the start of the disk, durably.
    pub fn put(&mut self, data: &[u8]) {
        self.write(0, data, false).unwrap();
        self.flush().unwrap();
    }

    #[track_caller]
    pub fn assert_starts_with(&mut self, data: &[u8]) {
        assert!(
            self.read(0, data.len() as u64).unwrap() == data,
            "the data differs"
        );
    }

    /// An error that the server reports has the kind `Other`.
    fn call(
        &mut self,
        command: u16,
        flags: u16,
        offset: u64,
        len: u64,
        data: &[u8],
    ) -> io::Result<()> {
        let request = [
            &NBD_REQUEST_MAGIC.to_be_bytes()[..],
            &flags.to_be_bytes(),
            &command.to_be_bytes(),
            b"a cookie",
            &offset.to_be_bytes(),
            &(len as u32).to_be_bytes(),
            data,
        ];
        self.stream.write_all(&request.concat())?;
        let reply: [u8; 16] = take(&mut self.stream)?;
        match u32::from_be_bytes(reply[4..8].try_into().unwrap()) {
            0 => Ok(()),
            error => Err(io::Error::other(format!("NBD error {error}"))),
        }
    }
}
