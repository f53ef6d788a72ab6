//! The real server under verified load for a long time, among clients that misbehave.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use clap::Args;

use crate::bench::Bench;
use crate::process::{command, output};
use crate::servers::Hotplate;

const MIB: u64 = 1 << 20;
/// The first half is verified. The second is for the clients that misbehave.
const HALF: u64 = 128 * MIB;
const FLAGS: &str = "--origin-size 256M --flash flash --flash-size 64M --dram 16M";
/// `--dram`, the shared pool of requests, and each of 1,024 connections' own share and buffer.
const BOUND: u64 = (16 + 256 + 256 + 260) * MIB;
const ROUND: Duration = Duration::from_secs(20);

#[derive(Args)]
pub struct Settings {
    #[arg(long, default_value_t = 30)]
    minutes: u64,
}

pub fn run(bench: &Bench, settings: &Settings) -> Result<()> {
    let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    rustix::process::setrlimit(
        rustix::process::Resource::Nofile,
        rustix::process::Rlimit {
            current: limit.maximum,
            ..limit
        },
    )?;
    let server = Hotplate::start(bench, "origin", FLAGS)?;
    let idle_descriptors = settled_descriptors(&server, usize::MAX)?;
    let done = AtomicBool::new(false);
    let passes = thread::scope(|scope| {
        let verifier = scope.spawn(|| verify(&server.nbd_url, &done));
        let pestered = (1..=settings.minutes * 3).try_for_each(|round| {
            misbehave(&server, round)?;
            ensure!(!verifier.is_finished(), "the verified load has stopped");
            let memory = server.process.memory("VmRSS")?;
            if round % 9 == 0 || round == 3 {
                println!("after {:2} min: {} MiB", round / 3, memory / MIB);
            }
            ensure!(
                memory <= BOUND,
                "{memory} bytes of memory are over the bound"
            );
            Ok(())
        });
        done.store(true, Relaxed);
        let passes = verifier
            .join()
            .map_err(|_| anyhow!("the verifier panicked"))??;
        pestered.map(|()| passes)
    })?;
    let descriptors = settled_descriptors(&server, idle_descriptors)?;
    let (reads, writes) = (server.counter("reads")?, server.counter("writes")?);
    println!("{passes} verified passes; {reads} reads and {writes} writes in all");
    println!(
        "peak memory {} MiB (bound: {})",
        server.process.memory("VmHWM")? / MIB,
        BOUND / MIB
    );
    println!("descriptors: {idle_descriptors} before, {descriptors} after");
    ensure!(descriptors <= idle_descriptors, "descriptors have leaked");
    Ok(())
}

/// Waits for the count to fall to `expected`, for as long as connections may take to close.
fn settled_descriptors(server: &Hotplate, expected: usize) -> Result<usize> {
    for _ in 0..30 {
        thread::sleep(Duration::from_secs(1));
        if server.process.descriptors()? <= expected {
            break;
        }
    }
    server.process.descriptors()
}

/// Mixed reads, writes and flushes, each pass with new data, which is read back and checked.
fn verify(url: &str, done: &AtomicBool) -> Result<u64> {
    let mut passes = 0;
    while !done.load(Relaxed) {
        passes += 1;
        let job = format!(
            "--name=soak --ioengine=nbd --uri={url} --size={HALF} --rw=randrw --bsrange=512-128k --iodepth=8 --fsync=16 \
             --rate=4m --verify=crc32c --verify_fatal=1 --verify_state_save=0 --randseed={passes}"
        );
        output(command("fio").args(job.split_whitespace()))?;
    }
    Ok(passes)
}

fn misbehave(server: &Hotplate, round: u64) -> Result<()> {
    let address = server.nbd_url.trim_start_matches("nbd://");
    let mut rng = fastrand::Rng::with_seed(round);
    let mut somewhere = || HALF + rng.u64(..HALF - 8 * MIB);
    let mut clients = Vec::new();
    match round % 3 {
        // A crowd, of which every tenth never reads its replies.
        0 => {
            for n in 0..1000 {
                let mut client = connect(address)?;
                for _ in 0..if n % 10 == 0 { 20 } else { 1 } {
                    request(&mut client, READ, somewhere(), 64 << 10);
                }
                clients.push(client);
            }
        }
        // They ask for far more than there is memory, and never read it.
        1 => {
            for _ in 0..16 {
                let mut client = connect(address)?;
                (0..100).for_each(|_| request(&mut client, READ, somewhere(), 4 << 20));
                clients.push(client);
            }
        }
        // They vanish in the middle of a write, or of a session.
        _ => {
            for _ in 0..100 {
                let mut client = connect(address)?;
                request(&mut client, WRITE, somewhere(), 1 << 20);
                let _ = client.write_all(&[7; 100_000]);
            }
            let mut initiator = command("iscsi-perf")
                .args(["-r", "-m", "32", "-t", "5", &server.iscsi_url])
                .stdout(Stdio::null())
                .spawn()?;
            thread::sleep(Duration::from_millis(500));
            initiator.kill()?;
            initiator.wait()?;
        }
    }
    // In steps, so that time for which the machine was suspended does not count.
    (0..100).for_each(|_| thread::sleep(ROUND / 100));
    Ok(())
}

const READ: u16 = 0;
const WRITE: u16 = 1;

/// NBD's fixed newstyle handshake, for the default export.
fn connect(address: &str) -> Result<TcpStream> {
    let mut stream = TcpStream::connect(address)?;
    stream.read_exact(&mut [0; 18])?;
    stream.write_all(b"\0\0\0\x03IHAVEOPT\0\0\0\x01\0\0\0\0")?;
    stream.read_exact(&mut [0; 10])?;
    Ok(stream)
}

/// The server may have closed the connection, which is its right.
fn request(stream: &mut TcpStream, command: u16, offset: u64, len: u32) {
    let fields = [
        &b"\x25\x60\x95\x13\0\0"[..],
        &command.to_be_bytes(),
        &[0; 8],
        &offset.to_be_bytes(),
        &len.to_be_bytes(),
    ];
    let _ = stream.write_all(&fields.concat());
}
