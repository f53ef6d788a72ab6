//! An iSCSI server with one open target and one that needs CHAP, on a small disk in memory.

use std::io::Cursor;
use std::num::NonZeroUsize;
use std::sync::LazyLock;

use hotplate_cache::{Cache, CacheOptions, VolumeSpec};
use hotplate_device::{SimDisk, Workers};
use hotplate_iscsi::pdu::{Digests, Header, Pdu, opcode, padding};
use hotplate_iscsi::{Access, Config, Credential, Limits, Server, TargetConfig};
use hotplate_net::{Endpoint};
use hotplate_export::{Allowance, Budget};
use hotplate_scsi::{LateUnit, LogicalUnit};

static SERVER: LazyLock<(Server, Cache, Workers)> = LazyLock::new(|| {
    let workers = Workers::start(Some(NonZeroUsize::MIN)).unwrap();
    let spec = VolumeSpec::new("d", SimDisk::memory("origin", 1 << 18));
    let opening = Cache::open(
        workers.runtime(),
        CacheOptions::new(None, 16 << 20),
        vec![spec],
    );
    let (cache, volumes) = workers.block_on(opening).unwrap();
    let open = TargetConfig {
        name: "iqn.open".into(),
        luns: [(0, LogicalUnit::new(hotplate_export::Export::new(volumes[0].clone()), Default::default()))].into(),
        late_luns: [(1, LateUnit { identity: Default::default(), id: Some(7) })].into(),
        access: Access::default(),
    };
    let locked = TargetConfig {
        name: "iqn.locked".into(),
        luns: Default::default(),
        late_luns: Default::default(),
        access: Access {
            chap: vec![Credential::new("user", "never-guessed").unwrap()],
            ..Access::default()
        },
    };
    let server = Server::new(Limits::default());
    let targets = vec![open, locked];
    server
        .configure(Config {
            targets,
            ..Config::default()
        })
        .unwrap();
    (server, cache, workers)
});

pub fn login_request(flags: u8, text: &[u8]) -> Vec<u8> {
    let header = Header::new(0x40 | opcode::LOGIN_REQUEST, flags, 0).with_data_len(text.len());
    [&header.0, text, padding(text.len())].concat()
}

/// Runs a whole connection, and returns whether its login was completed.
pub fn converse(input: Vec<u8>) -> bool {
    let (server, _, workers) = &*SERVER;
    let allowance = Budget::default().allowance();
    let endpoint = Endpoint {
        peer: ([127, 0, 0, 1], 1).into(),
        local: ([127, 0, 0, 1], 2).into(),
        allowance: allowance.clone(),
        pacing: Default::default(),
        login: Default::default(),
        stop: Default::default(),
    };
    let mut output = Vec::new();
    let stream = tokio::io::join(Cursor::new(input), &mut output);
    let _any_end = workers.block_on(server.clone().serve_stream(stream, endpoint));
    assert!(server.sessions().is_empty(), "a session leaked");
    assert!(
        allowance.try_charge(Allowance::MAX_BYTES).is_some(),
        "a charge leaked"
    );

    let mut rest = &output[..];
    while let Some(response) = Pdu::decode(rest, Digests::default(), 8192).unwrap() {
        assert_eq!(response.header.opcode(), opcode::LOGIN_RESPONSE);
        if response.header.flags() & 0x83 == 0x83 {
            return true;
        }
        rest = &rest[response.wire_len..];
    }
    false
}
