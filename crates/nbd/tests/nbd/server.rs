//! What real clients do not send, written out by hand.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use hotplate_device::{Effect, Fault, Operation};
use hotplate_nbd::wire::*;
use hotplate_net::AllowList;

use crate::support::*;

/// Takes simple replies only.
pub struct RawClient(pub TcpStream);

impl RawClient {
    pub fn greet(hotplate: &Hotplate) -> Self {
        let mut client = Self(TcpStream::connect(hotplate.address).unwrap());
        client
            .0
            .set_read_timeout(Some(Duration::from_secs(120)))
            .unwrap();
        client.0.set_nodelay(true).unwrap();
        Greeting::parse(&client.take(Greeting::LEN)).unwrap();
        client.put(&NBD_FLAG_C_FIXED_NEWSTYLE.to_be_bytes());
        client
    }

    pub fn open(hotplate: &Hotplate, export: &str) -> Self {
        let mut client = Self::greet(hotplate);
        client.put(&ClientOption::ExportName(export.as_bytes()).encode());
        client.take(10 + EXPORT_NAME_PADDING);
        client
    }

    pub fn put(&mut self, bytes: &[u8]) {
        self.0.write_all(bytes).unwrap();
    }

    pub fn take(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.0.read_exact(&mut bytes).unwrap();
        bytes
    }

    /// The type of the first reply.
    pub fn option(&mut self, option: &[u8]) -> u32 {
        self.put(option);
        let header = OptionReplyHeader::parse(&self.take(OptionReplyHeader::LEN)).unwrap();
        self.take(header.len);
        header.kind
    }

    pub fn send(&mut self, request: Request) {
        self.put(&request.encode());
        if request.command == NBD_CMD_WRITE {
            self.put(&vec![0xab; request.len as usize]);
        }
    }

    /// Its cookie and error.
    pub fn reply(&mut self) -> (u64, u32) {
        match Reply::parse(&self.take(16)).unwrap() {
            Some((Reply::Simple { cookie, error }, _)) => (cookie, error),
            other => panic!("{other:?}"),
        }
    }

    pub fn error_of(&mut self, request: Request) -> u32 {
        self.send(request);
        self.reply().1
    }

    pub fn read(&mut self, offset: u64, len: u32) -> Vec<u8> {
        assert_eq!(self.error_of(request(NBD_CMD_READ, offset, len)), 0);
        self.take(len as usize)
    }

    pub fn is_closed(&mut self) -> bool {
        self.0
            .read(&mut [0])
            .map_or_else(|error| hotplate_net::is_disconnect(&error), |len| len == 0)
    }
}

pub fn request(command: u16, offset: u64, len: u32) -> Request {
    Request {
        command,
        offset,
        len,
        ..Request::default()
    }
}

#[test]
fn a_bad_request_gets_its_error_and_changes_nothing() {
    let hotplate = Hotplate::start(None);
    let mut client = RawClient::open(&hotplate, "");
    let flagged = |flags, command| Request {
        flags,
        ..request(command, 0, 512)
    };
    for (request, error) in [
        (request(NBD_CMD_READ, SIZE - 1, 2), NBD_EINVAL),
        (request(NBD_CMD_READ, u64::MAX, 2), NBD_EINVAL),
        (request(NBD_CMD_READ, 0, 0), NBD_EINVAL),
        (request(NBD_CMD_READ, 0, (32 << 20) + 1), NBD_EINVAL),
        (request(NBD_CMD_WRITE, 0, (32 << 20) + 1), NBD_EINVAL),
        (request(NBD_CMD_WRITE, SIZE, 1), NBD_ENOSPC),
        (request(NBD_CMD_WRITE_ZEROES, 1, u32::MAX), NBD_ENOSPC),
        (request(NBD_CMD_TRIM, SIZE, 1), NBD_EINVAL),
        (request(NBD_CMD_BLOCK_STATUS, 0, 512), NBD_EINVAL),
        (request(99, 0, 512), NBD_EINVAL),
        (flagged(1 << 9, NBD_CMD_WRITE), NBD_EINVAL),
        (flagged(NBD_CMD_FLAG_DF, NBD_CMD_READ), NBD_EINVAL),
        (
            flagged(
                NBD_CMD_FLAG_FAST_ZERO | NBD_CMD_FLAG_NO_HOLE,
                NBD_CMD_WRITE_ZEROES,
            ),
            NBD_ENOTSUP,
        ),
        (request(NBD_CMD_CACHE, 0, 1 << 20), 0),
    ] {
        assert_eq!(client.error_of(request), error, "{request:?}");
    }
    assert_eq!(client.read(0, 512), [0; 512]);

    let mut client = RawClient::open(&hotplate, "iso");
    for command in [NBD_CMD_WRITE, NBD_CMD_TRIM, NBD_CMD_WRITE_ZEROES] {
        assert_eq!(client.error_of(request(command, 0, 512)), NBD_EPERM);
    }
}

#[test]
fn a_bad_option_is_refused_and_the_handshake_goes_on() {
    let hotplate = Hotplate::start(None);
    let mut client = RawClient::greet(&hotplate);
    let go = |export| {
        ClientOption::Info {
            go: true,
            export,
            wanted: vec![],
        }
        .encode()
    };
    let mut name_past_the_end = go(b"disk0");
    name_past_the_end[OptionHeader::LEN + 3] = 200;
    let too_early = ClientOption::MetaContext {
        set: true,
        export: b"",
        queries: vec![BASE_ALLOCATION],
    };
    assert_eq!(client.option(&name_past_the_end), NBD_REP_ERR_INVALID);
    assert_eq!(client.option(&too_early.encode()), NBD_REP_ERR_INVALID);
    assert_eq!(
        client.option(&ClientOption::Unknown(77).encode()),
        NBD_REP_ERR_UNSUP
    );
    assert_eq!(
        client.option(&ClientOption::StartTls.encode()),
        NBD_REP_ERR_POLICY
    );
    assert_eq!(client.option(&go(b"\xff\n")), NBD_REP_ERR_UNKNOWN);
    assert_eq!(client.option(&go(b"disk0")), NBD_REP_INFO);
}

#[test]
fn a_malformed_packet_closes_only_its_connection() {
    let hotplate = Hotplate::start(None);
    let mut bystander = RawClient::open(&hotplate, "");
    let mut bad_magic = RawClient::open(&hotplate, "");
    bad_magic.put(&[0x55; Request::LEN]);
    let mut huge_option = RawClient::greet(&hotplate);
    huge_option.put(&[&b"IHAVEOPT"[..], &NBD_OPT_GO.to_be_bytes(), &[0xff; 4]].concat());
    let mut half_a_write = RawClient::open(&hotplate, "");
    half_a_write.put(&request(NBD_CMD_WRITE, 0, 8192).encode());
    half_a_write.put(&[1; 8191]);
    half_a_write.0.shutdown(std::net::Shutdown::Write).unwrap();
    assert!(bad_magic.is_closed() && huge_option.is_closed() && half_a_write.is_closed());
    assert_eq!(bystander.read(0, 8192), [0; 8192]);
}

#[test]
fn a_stuck_request_is_overtaken_and_still_answered_when_the_server_stops() {
    let hotplate = Hotplate::start(None);
    let mut client = RawClient::open(&hotplate, "");
    hotplate
        .origin
        .inject(Fault::new(&[Operation::Read], Effect::Hold).within(8 << 20..9 << 20));
    client.send(Request {
        cookie: 1,
        ..request(NBD_CMD_READ, 8 << 20, 512)
    });
    client.send(Request {
        cookie: 2,
        ..request(NBD_CMD_WRITE, 0, 4096)
    });
    assert_eq!(client.reply(), (2, 0));
    hotplate.acceptor.stop.cancel();
    hotplate.origin.clear_faults();
    assert_eq!(client.reply(), (1, 0));
    client.take(512);
    assert!(client.is_closed());
}

#[test]
fn device_errors_reach_the_client() {
    let hotplate = Hotplate::start(None);
    let mut client = RawClient::open(&hotplate, "");
    hotplate
        .origin
        .inject(Fault::new(&[Operation::Read], Effect::Error));
    assert_eq!(client.error_of(request(NBD_CMD_READ, 0, 512)), NBD_EIO);
    hotplate.origin.clear_faults();
    assert_eq!(client.read(0, 512), [0; 512]);
}

#[test]
fn a_scsi_reservation_shuts_nbd_out() {
    let hotplate = Hotplate::start(None);
    let (mut client, mut slow) = (
        RawClient::open(&hotplate, ""),
        RawClient::open(&hotplate, ""),
    );
    // Sent as one, so that the flush's reply shows that the write has been admitted.
    slow.put(
        &[
            request(NBD_CMD_FLUSH, 0, 0).encode(),
            request(NBD_CMD_WRITE, 0, 512).encode(),
        ]
        .concat(),
    );
    assert_eq!(slow.reply().1, 0);

    let reservations = hotplate.export.reservations();
    let holder = hotplate_export::reservations::PortPair {
        initiator: "other".into(),
        target: "target".into(),
    };
    let turn = futures::executor::block_on(reservations.turn());
    assert_eq!(reservations.reserve(turn, &holder, || true), Ok(true));
    for command in [
        NBD_CMD_READ,
        NBD_CMD_WRITE,
        NBD_CMD_TRIM,
        NBD_CMD_WRITE_ZEROES,
        NBD_CMD_CACHE,
    ] {
        assert_eq!(client.error_of(request(command, 0, 512)), NBD_EPERM);
    }
    slow.put(&[1; 512]);
    assert_eq!(slow.reply().1, NBD_EPERM);
    reservations.release(&holder).unwrap();
    assert_eq!(client.read(0, 512), [0; 512]);
}

#[test]
fn exports_come_and_go_and_hide_from_other_addresses() {
    let hotplate = Hotplate::start(None);
    let exports = &hotplate.server.exports;
    let listed = || run(&["nbdinfo", "--list", &hotplate.url()]).contains("disk0");
    let opens = || {
        attempt(&["nbdinfo", "--size", &hotplate.url()])
            .status
            .success()
    };
    let (mut of_disk, mut of_iso) = (
        RawClient::open(&hotplate, ""),
        RawClient::open(&hotplate, "iso"),
    );
    exports.remove("disk0");
    assert!(of_disk.is_closed() && !listed() && !opens());
    assert_eq!(of_iso.read(0, 1), [0]);
    for (network, allowed) in [("192.0.2.0/24", false), ("127.0.0.1", true)] {
        exports.insert(
            hotplate.export.clone(),
            AllowList::parse([network]).unwrap(),
        );
        assert_eq!((listed(), opens()), (allowed, allowed));
    }
}

#[test]
fn clients_that_never_read_do_not_stop_another() {
    let hotplate = Hotplate::start(None);
    let deaf = |_| {
        let mut client = RawClient::open(&hotplate, "");
        client.put(&request(NBD_CMD_READ, 0, 32 << 20).encode().repeat(100));
        client
    };
    let _deaf: Vec<_> = (0..8).map(deaf).collect();
    let mut client = RawClient::open(&hotplate, "");
    assert_eq!(client.read(0, 4096), [0; 4096]);
    assert!(client.read(0, 32 << 20).iter().all(|&byte| byte == 0));
}
