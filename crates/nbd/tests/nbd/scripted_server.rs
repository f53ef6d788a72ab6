//! A small NBD server with a volatile cache, that misbehaves when told to.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use hotplate_nbd::wire::*;
use parking_lot::{Mutex, MutexGuard};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;

pub const SIZE: usize = 1 << 20;
/// What a trim leaves.
pub const TRIMMED: u8 = 0xdb;

#[derive(Default)]
pub struct State {
    pub current: Vec<u8>,
    pub durable: Vec<u8>,
    pub unflushed_bytes: usize,
    pub most_unflushed_bytes: usize,
    pub connections: usize,
    /// The chance, for each request, of losing the cache and the connection.
    pub crash_chance: f64,
    /// How many of those may still strike a write. Each makes the client wait for seconds.
    pub crashes_in_writes: usize,
    /// The next request loses the cache and the connection.
    pub crash_once: bool,
    pub offers_no_flush: bool,
    /// Other transmission flags, for the next connection.
    pub offers: u16,
    pub zeroes_slowly: bool,
    pub fail_trims: bool,
    pub requests: Vec<Request>,
    pub fail_writes: bool,
    /// A failed flush loses the cache.
    pub fail_flushes: bool,
    /// The next write lands only when this fires. Its connection stands still until then.
    pub hold_write: Option<oneshot::Receiver<()>>,
    /// The next request is carried out at once, but only answered after the one that follows it.
    pub answer_late: bool,
    /// The next write is neither carried out nor answered, and its connection goes on.
    pub swallow_write: bool,
    pub unreadable_offset: Option<u64>,
    /// Chunks, as offset and length, to answer the next read with.
    pub read_chunks: Option<Vec<(u64, u32)>>,
}

pub struct ScriptedServer {
    accepting: tokio::task::JoinHandle<()>,
    address: SocketAddr,
    state: Arc<Mutex<State>>,
}

impl ScriptedServer {
    pub async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let (current, durable) = (vec![0; SIZE], vec![0; SIZE]);
        let state = Arc::new(Mutex::new(State {
            current,
            durable,
            ..State::default()
        }));
        let shared = state.clone();
        let accepting = tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(serve(stream, shared.clone()));
            }
        });
        Self {
            address,
            state,
            accepting,
        }
    }

    /// The next request ends its connection, and no other is accepted.
    pub fn vanish(&self) {
        self.accepting.abort();
        self.state().crash_once = true;
    }

    pub fn url(&self, timeout: u32) -> String {
        format!("nbd://{}?timeout={timeout}", self.address)
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }
}

async fn take(stream: &mut TcpStream, len: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; len];
    stream.read_exact(&mut bytes).await.map(|_| bytes)
}

/// Knows no option but `NBD_OPT_EXPORT_NAME`, like the oldest servers.
async fn negotiate(stream: &mut TcpStream, flags: u16) -> io::Result<()> {
    let mut out = Vec::new();
    Greeting {
        flags: NBD_FLAG_FIXED_NEWSTYLE,
    }
    .encode(&mut out);
    stream.write_all(&out).await?;
    stream.read_u32().await?;
    loop {
        let header = OptionHeader::parse(&take(stream, OptionHeader::LEN).await?)?;
        take(stream, header.len).await?;
        if header.option == NBD_OPT_EXPORT_NAME {
            break;
        }
        out.clear();
        OptionReplyHeader::encode_with(header.option, NBD_REP_ERR_UNSUP, &[], &mut out);
        stream.write_all(&out).await?;
    }
    stream.write_u64(SIZE as u64).await?;
    stream.write_u16(NBD_FLAG_HAS_FLAGS | flags).await?;
    stream.write_all(&[0; EXPORT_NAME_PADDING]).await
}

async fn serve(mut stream: TcpStream, state: Arc<Mutex<State>>) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let flush = NBD_FLAG_SEND_FLUSH * u16::from(!state.lock().offers_no_flush);
    let offers = state.lock().offers;
    negotiate(&mut stream, flush | offers).await?;
    state.lock().connections += 1;
    let mut random = fastrand::Rng::with_seed(state.lock().connections as u64);
    let mut late = Vec::new();
    loop {
        let request = Request::parse(&take(&mut stream, Request::LEN).await?)?.unwrap();
        state.lock().requests.push(request);
        let mut data = Vec::new();
        if request.command == NBD_CMD_WRITE {
            data = take(&mut stream, request.len as usize).await?;
            if std::mem::take(&mut state.lock().swallow_write) {
                continue;
            }
            let hold = state.lock().hold_write.take();
            if let Some(hold) = hold {
                hold.await.unwrap();
            }
        }
        if state.lock().crashes(request, random.f64()) {
            return Ok(());
        }
        let answer = state.lock().answer(request, &data);
        if std::mem::take(&mut state.lock().answer_late) {
            late = answer;
            continue;
        }
        stream
            .write_all(&[answer, std::mem::take(&mut late)].concat())
            .await?;
    }
}

impl State {
    fn crashes(&mut self, request: Request, draw: f64) -> bool {
        let in_write = usize::from(request.command == NBD_CMD_WRITE);
        let crashes = draw < self.crash_chance && in_write <= self.crashes_in_writes;
        self.crashes_in_writes -= in_write * usize::from(crashes);
        let crashes = crashes || std::mem::take(&mut self.crash_once);
        if crashes {
            self.lose_cache();
        }
        crashes
    }

    fn lose_cache(&mut self) {
        self.current.copy_from_slice(&self.durable);
    }

    fn answer(&mut self, request: Request, data: &[u8]) -> Vec<u8> {
        let cookie = request.cookie;
        let encode = |reply: Reply| reply.encode(&mut [0; Reply::MAX_LEN]).to_vec();
        let simple = |error| encode(Reply::Simple { cookie, error });
        let bytes = |offset: u64, len: u32| offset as usize..offset as usize + len as usize;
        let range = bytes(request.offset, request.len);
        match request.command {
            NBD_CMD_READ if self.unreadable_offset == Some(request.offset) => simple(NBD_EIO),
            NBD_CMD_READ => {
                let Some(chunks) = self.read_chunks.take() else {
                    return [&simple(0), &self.current[range]].concat();
                };
                let chunk = |done, chunk| {
                    encode(Reply::Structured {
                        cookie,
                        done,
                        chunk,
                    })
                };
                let parts = chunks.into_iter().flat_map(|(offset, len)| {
                    [
                        chunk(false, Chunk::Data { offset, len }),
                        self.current[bytes(offset, len)].to_vec(),
                    ]
                });
                parts.chain([chunk(true, Chunk::None)]).flatten().collect()
            }
            NBD_CMD_WRITE if self.fail_writes => simple(NBD_EIO),
            NBD_CMD_WRITE => {
                self.current[range].copy_from_slice(data);
                self.unflushed_bytes += data.len();
                self.most_unflushed_bytes = self.most_unflushed_bytes.max(self.unflushed_bytes);
                simple(0)
            }
            NBD_CMD_WRITE_ZEROES if self.zeroes_slowly && request.has(NBD_CMD_FLAG_FAST_ZERO) => {
                simple(NBD_ENOTSUP)
            }
            NBD_CMD_TRIM if self.fail_trims => simple(NBD_EIO),
            NBD_CMD_WRITE_ZEROES | NBD_CMD_TRIM => {
                self.current[range].fill(TRIMMED * u8::from(request.command == NBD_CMD_TRIM));
                simple(0)
            }
            NBD_CMD_FLUSH if self.fail_flushes => {
                self.lose_cache();
                simple(NBD_EIO)
            }
            NBD_CMD_FLUSH => {
                self.durable.copy_from_slice(&self.current);
                self.unflushed_bytes = 0;
                simple(0)
            }
            _ => Vec::new(),
        }
    }
}
