//! Running other programs.

use std::ffi::OsStr;
use std::io::{Read, Seek};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process};

pub const START_TIMEOUT: Duration = Duration::from_secs(60);
/// Fields of proc_pid_stat(5). The system time follows each.
const UTIME: usize = 14;
const CUTIME: usize = 16;

/// A command that dies with the thread that starts it, however that ends.
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new("setpriv");
    command
        .args(["--pdeathsig", "KILL"])
        .arg(program)
        .stdin(Stdio::null());
    command
}

/// The same, as another user and that user's group.
pub fn command_as(user: &str, program: impl AsRef<OsStr>) -> Command {
    let mut command = command(format!("--reuid={user}"));
    command
        .args(["--regid", user, "--clear-groups"])
        .arg(program);
    command
}

/// Runs a command that must succeed, and returns what it printed.
pub fn output(command: &mut Command) -> Result<String> {
    let output = command
        .output()
        .with_context(|| format!("cannot run {command:?}"))?;
    let [out, err] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    ensure!(output.status.success(), "{command:?} failed:\n{out}{err}");
    Ok(out.into_owned())
}

/// Loopback addresses that were free a moment ago.
pub fn free_addresses<const N: usize>() -> Result<[SocketAddr; N]> {
    let mut addresses = [SocketAddr::from((Ipv4Addr::LOCALHOST, 0)); N];
    let mut held = Vec::new();
    for address in &mut addresses {
        let socket = TcpListener::bind(*address)?;
        *address = socket.local_addr()?;
        held.push(socket);
    }
    Ok(addresses)
}

/// A running server. Dropping it kills it.
pub struct Process(Child);

impl Process {
    /// Leaves a command running, with what it prints thrown away.
    pub fn spawn(command: &mut Command) -> Result<Self> {
        let child = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        Ok(Self(
            child.with_context(|| format!("cannot run {command:?}"))?,
        ))
    }

    /// Returns once the server listens on `address`.
    pub fn start(command: &mut Command, address: SocketAddr) -> Result<Self> {
        let mut log = tempfile::tempfile()?;
        let child = command
            .stdout(log.try_clone()?)
            .stderr(log.try_clone()?)
            .spawn();
        let mut process = Self(child.with_context(|| format!("cannot run {command:?}"))?);
        let started = Instant::now();
        while TcpStream::connect(address).is_err() {
            if process.0.try_wait()?.is_some() || started.elapsed() > START_TIMEOUT {
                let mut said = String::new();
                log.rewind()?;
                log.read_to_string(&mut said)?;
                bail!("{command:?} did not start:\n{said}");
            }
            thread::sleep(Duration::from_millis(10));
        }
        Ok(process)
    }

    /// For a command whose outputs are set already.
    pub fn adopt(child: Child) -> Self {
        Self(child)
    }

    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill_process(Pid::from_child(&self.0), signal)?)
    }

    pub fn is_running(&mut self) -> bool {
        matches!(self.0.try_wait(), Ok(None))
    }

    pub fn memory(&self, field: &str) -> Result<u64> {
        memory_of(&self.0.id().to_string(), field)
    }

    pub fn descriptors(&self) -> Result<usize> {
        Ok(fs::read_dir(format!("/proc/{}/fd", self.0.id()))?.count())
    }

    /// Sends SIGTERM, and waits for a clean end.
    pub fn stop(self) -> Result<()> {
        self.stop_with(Signal::TERM)
    }

    pub fn stop_with(mut self, signal: Signal) -> Result<()> {
        self.signal(signal)?;
        ensure!(self.0.wait()?.success(), "the server did not stop cleanly");
        Ok(())
    }

    /// User and system time so far, of all threads.
    pub fn cpu_time(&self) -> Result<Duration> {
        cpu_time_of(&self.0.id().to_string(), UTIME)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _already_ended = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A size in bytes from proc_pid_status(5), such as `VmRSS`.
pub fn memory_of(process: &str, field: &str) -> Result<u64> {
    let status = fs::read_to_string(format!("/proc/{process}/status"))?;
    let kibibytes = |line: &str| {
        line.strip_prefix(field)?
            .split_whitespace()
            .nth(1)?
            .parse::<u64>()
            .ok()
    };
    Ok(status
        .lines()
        .find_map(kibibytes)
        .with_context(|| format!("no {field}"))?
        << 10)
}

/// User and system time of the programs that have been run to their end.
pub fn children_cpu_time() -> Result<Duration> {
    cpu_time_of("self", CUTIME)
}

/// From the first line of proc_stat(5).
pub struct CpuTicks {
    all: u64,
    stolen: u64,
}

impl CpuTicks {
    pub fn read() -> Result<Self> {
        let stat = fs::read_to_string("/proc/stat")?;
        let up_to_steal = stat.split_whitespace().skip(1).take(8).map(str::parse);
        let ticks: Vec<u64> = up_to_steal.collect::<Result<_, _>>()?;
        Ok(Self {
            all: ticks.iter().sum(),
            stolen: *ticks.last().context("/proc/stat is empty")?,
        })
    }

    /// The percentage that a hypervisor has kept from this machine.
    pub fn stolen_since(&self, before: &Self) -> u64 {
        self.stolen.saturating_sub(before.stolen) * 100 / self.all.saturating_sub(before.all).max(1)
    }
}

fn cpu_time_of(process: &str, user_field: usize) -> Result<Duration> {
    let ticks = cpu_ticks(
        &fs::read_to_string(format!("/proc/{process}/stat"))?,
        user_field,
    );
    let ticks = ticks.context("cannot read a process's CPU time")?;
    Ok(Duration::from_secs(ticks) / rustix::param::clock_ticks_per_second() as u32)
}

/// Field 2 is a name in brackets, and may hold anything.
fn cpu_ticks(stat: &str, user_field: usize) -> Option<u64> {
    let mut fields = stat.rsplit_once(") ")?.1.split(' ').skip(user_field - 3);
    Some(fields.next()?.parse::<u64>().ok()? + fields.next()?.parse::<u64>().ok()?)
}

#[cfg(test)]
mod tests {
    #[test]
    fn cpu_time_is_user_plus_system() {
        let stat = "7 (a) b) S 1 7 7 0 -1 4194304 90 0 3 0 120 34 5 6 20 0";
        assert_eq!(super::cpu_ticks(stat, super::UTIME), Some(154));
        assert_eq!(super::cpu_ticks(stat, super::CUTIME), Some(11));
    }
}
