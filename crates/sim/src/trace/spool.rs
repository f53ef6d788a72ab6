//! A trace's requests in about 12 bytes each: in memory, and past a limit in a temporary file.

use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::iter;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use super::{Kind, Request};

const IN_MEMORY: usize = 32 << 20;
/// In the order of their declaration.
const KINDS: [Kind; 5] = [
    Kind::Read,
    Kind::Write,
    Kind::DurableWrite,
    Kind::Flush,
    Kind::Discard,
];

#[derive(Default)]
pub(super) struct Spool {
    older: Option<File>,
    newest: Vec<u8>,
    count: usize,
    time: Duration,
}

impl Spool {
    pub fn push(&mut self, disk: usize, request: &Request) -> io::Result<()> {
        let pause = request.time.saturating_sub(self.time).as_nanos() as u64;
        let what = disk * KINDS.len() + request.kind as usize;
        // Seven bits a byte, lowest first; the top bit says that more follow.
        for mut number in [what as u64, pause, request.offset, request.len] {
            while number >= 0x80 {
                self.newest.push(number as u8 | 0x80);
                number >>= 7;
            }
            self.newest.push(number as u8);
        }
        self.time = self.time.max(request.time);
        self.count += 1;
        if self.newest.len() >= IN_MEMORY {
            self.spill()?;
        }
        Ok(())
    }

    fn spill(&mut self) -> io::Result<()> {
        let file = match &mut self.older {
            Some(file) => file,
            None => self.older.insert(tempfile::tempfile()?),
        };
        file.write_all(&self.newest)?;
        self.newest.clear();
        Ok(())
    }

    /// Each request with its disk. Any number of passes can be under way at once.
    pub fn iter(&self) -> impl Iterator<Item = io::Result<(usize, Request)>> {
        let older = Pass {
            file: self.older.as_ref(),
            position: 0,
        };
        let mut bytes = BufReader::with_capacity(64 << 10, older.chain(&self.newest[..])).bytes();
        let mut number = move || {
            let mut number = 0;
            for shift in (0..u64::BITS).step_by(7) {
                let byte = bytes.next().ok_or(io::ErrorKind::UnexpectedEof)??;
                number |= u64::from(byte & 0x7f) << shift;
                if byte < 0x80 {
                    break;
                }
            }
            io::Result::Ok(number)
        };
        let mut time = Duration::ZERO;
        let next = move || {
            let what = number()? as usize;
            time += Duration::from_nanos(number()?);
            let request = Request::new(time, KINDS[what % KINDS.len()], number()?, number()?);
            Ok((what / KINDS.len(), request))
        };
        iter::repeat_with(next).take(self.count)
    }
}

/// Reads a file without moving its shared position.
struct Pass<'a> {
    file: Option<&'a File>,
    position: u64,
}

impl Read for Pass<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let count = (self.file).map_or(Ok(0), |file| file.read_at(out, self.position))?;
        self.position += count as u64;
        Ok(count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_come_back_the_same_from_the_file_and_from_memory() {
        let request = |n: u64| {
            let (time, kind) = (Duration::from_nanos(n * n * n), KINDS[n as usize % 5]);
            (
                n as usize,
                Request::new(time, kind, u64::MAX >> (n % 64), n),
            )
        };
        let mut spool = Spool::default();
        for (disk, request) in (0..20_000).map(request) {
            spool.push(disk, &request).unwrap();
            if disk % 7000 == 0 {
                spool.spill().unwrap();
            }
        }
        for _ in 0..2 {
            assert!(
                spool
                    .iter()
                    .map(Result::unwrap)
                    .eq((0..20_000).map(request))
            );
        }
    }
}
