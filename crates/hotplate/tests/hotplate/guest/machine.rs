//! Booting a guest, and running shell commands in it. `init.sh` is the other end.

use std::fs;
use std::io::{ErrorKind, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::sync::Mutex;
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::support::{Process, Site};

/// Debian's metapackages, which follow the updates.
pub const LINUX_6_1: &str = "linux-image-cloud-amd64";
pub const LINUX_6_12: &str = "linux-image-6.12-cloud-amd64";

const BUILD_GUEST: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../scripts/build-guest");
const FILES: [(&str, &str); 4] = [
    ("init", include_str!("init.sh")),
    ("iscsi.sh", include_str!("iscsi.sh")),
    ("files.sh", include_str!("files.sh")),
    (
        "multipath.conf",
        include_str!("../../../../../packaging/multipath.conf"),
    ),
];
/// An emulated processor on a busy machine is very slow.
const PATIENCE: Duration = Duration::from_secs(400);

/// A command that fails in the guest fails the test, whichever command that is waiting for.
pub struct Guest {
    /// Its log is the guest's console.
    _qemu: Process,
    serial_port: TcpStream,
    /// A command's number is its place here.
    commands: Mutex<Vec<String>>,
    site: Site,
}

impl Guest {
    /// Returns with `iscsid` running. `devices` are further arguments for QEMU.
    pub fn boot(kernel: &str, devices: &str) -> Self {
        let site = Site::new();
        prepare_images(&site, kernel);
        // Command lines are split at spaces, so the kernel's goes through a file.
        site.write(
            "guest.cfg",
            "[machine]\nkernel = \"vmlinuz\"\ninitrd = \"initramfs\"\n\
             append = \"console=ttyS0 loglevel=5 panic=-1 mitigations=off no_timer_check\"\n",
        );
        let networks = [0, 1].map(|network| {
            format!(
                "-netdev user,id=net{network},net=10.0.{network}.0/24,ipv6=off \
                 -device virtio-net-pci,netdev=net{network},romfile="
            )
        });
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        site.write("answers", "");
        let qemu = site.start(&format!(
            "qemu-system-x86_64 -readconfig guest.cfg -accel tcg -m 512 -nodefaults -no-reboot \
             -display none -serial stdio -serial tcp:{} -serial file:answers {} {devices}",
            listener.local_addr().unwrap(),
            networks.join(" ")
        ));
        listener.set_nonblocking(true).unwrap();
        let (serial_port, _) = wait_for("QEMU to start", || listener.accept().ok());
        serial_port.set_nonblocking(true).unwrap();
        let guest = Self {
            _qemu: qemu,
            serial_port,
            commands: Mutex::default(),
            site,
        };
        wait_for("the guest to boot", || {
            guest.answers().starts_with("ready\n").then_some(())
        });
        guest.run("start_iscsid");
        guest
    }

    /// Starts one line of shell, which may use the commands of `iscsi.sh` and `files.sh`.
    pub fn start(&self, command: &str) -> Job<'_> {
        let mut commands = self.commands.lock().unwrap();
        let number = commands.len();
        commands.push(command.to_owned());
        writeln!(&self.serial_port, "{number} {command}").unwrap();
        Job {
            guest: self,
            number,
        }
    }

    #[track_caller]
    pub fn run(&self, command: &str) -> String {
        self.start(command).finish()
    }

    /// Lets time pass, unless a command fails meanwhile.
    #[track_caller]
    pub fn carry_on_for(&self, time: Duration) {
        self.run(&format!("sleep {}", time.as_secs()));
    }

    fn command(&self, number: usize) -> String {
        self.commands.lock().unwrap()[number].clone()
    }

    #[track_caller]
    fn answers(&self) -> String {
        // Nothing is sent this way, so anything to read is the end of QEMU.
        let peeked = self.serial_port.peek(&mut [0]);
        let is_running = peeked.is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        assert!(is_running, "the guest has ended");
        String::from_utf8_lossy(&self.site.read("answers")).into_owned()
    }

    /// What the command printed, if it has ended.
    #[track_caller]
    fn output(&self, wanted: usize) -> Option<String> {
        let answers = self.answers();
        let (whole_lines, _) = answers.rsplit_once('\n').unwrap();
        let mut found = None;
        for answer in whole_lines.lines().skip(1) {
            let fields: Vec<&str> = answer.splitn(3, ' ').collect();
            let (number, status) = (fields[0].parse().expect(answer), fields[1]);
            let output = fields[2].trim().replace('\t', "\n");
            assert!(
                status == "0",
                "`{}` ended with status {status} in the guest:\n{output}",
                self.command(number)
            );
            if number == wanted {
                found = Some(output);
            }
        }
        found
    }
}

/// A command that has been started in the guest.
#[must_use]
pub struct Job<'a> {
    guest: &'a Guest,
    number: usize,
}

impl Job<'_> {
    /// Waits for its end, and returns both its outputs as one.
    #[track_caller]
    pub fn finish(self) -> String {
        let what = format!("`{}`", self.guest.command(self.number));
        wait_for(&what, || self.guest.output(self.number))
    }

    #[track_caller]
    pub fn assert_unfinished(&self) {
        let command = self.guest.command(self.number);
        assert_eq!(self.guest.output(self.number), None, "`{command}` ended");
    }
}

#[track_caller]
fn wait_for<T>(what: &str, mut outcome: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(outcome) = outcome() {
            return outcome;
        }
        assert!(started.elapsed() < PATIENCE, "gave up waiting for {what}");
        sleep(Duration::from_millis(20));
    }
}

/// Puts `vmlinuz` and `initramfs`, with our files in it, into the site.
fn prepare_images(site: &Site, kernel: &str) {
    let folder = format!("{}/{kernel}", env!("CARGO_TARGET_TMPDIR"));
    let built = Command::new(BUILD_GUEST).args([&folder, kernel]).output();
    let built = built.unwrap();
    let complaints = String::from_utf8_lossy(&built.stderr);
    assert!(built.status.success(), "{complaints}");
    fs::copy(format!("{folder}/vmlinuz"), site.path("vmlinuz")).unwrap();

    for (name, text) in FILES {
        site.write(name, text);
    }
    fs::set_permissions(site.path("init"), fs::Permissions::from_mode(0o755)).unwrap();
    let names = FILES.map(|(name, _)| name).join("\n");
    let (status, output) = site.attempt("cpio --create --format newc --file ours.cpio", &names);
    assert_eq!(status, 0, "{output}");
    let base = fs::read(format!("{folder}/initramfs")).unwrap();
    site.write("initramfs", [base, site.read("ours.cpio")].concat());
}
