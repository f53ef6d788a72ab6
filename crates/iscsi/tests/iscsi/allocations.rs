//! A hit in DRAM allocates nothing, from its PDU to its reply.

use std::num::NonZeroUsize;

use hotplate_cache::{Cache, CacheOptions, VolumeSpec};
use hotplate_device::{SimDisk, Workers};
use hotplate_export::Budget;
use hotplate_iscsi::pdu::{FINAL, Field, HEADER_LEN, Header, opcode, padding};
use hotplate_iscsi::{Config, Server, TargetConfig};
use hotplate_net::Endpoint;
use hotplate_scsi::LogicalUnit;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};

use crate::initiator::{IMMEDIATE, NAME, OPERATIONAL_TO_FULL, READ, read_cdb, text};
use crate::rig::{Setup, TARGET};

const DEPTH: usize = 32;

/// Sends PDUs, and returns the last of as many replies.
async fn exchange(stream: &mut DuplexStream, requests: &[u8], count: usize) -> Header {
    stream.write_all(requests).await.unwrap();
    let mut header = Header([0; HEADER_LEN]);
    for _ in 0..count {
        stream.read_exact(&mut header.0).await.unwrap();
        let len = header.data_len().next_multiple_of(4);
        stream.read_exact(&mut [0; 4096][..len]).await.unwrap();
    }
    header
}

#[test]
fn reads_from_dram_allocate_nothing() {
    let workers = Workers::start(Some(NonZeroUsize::MIN)).unwrap();
    let spec = VolumeSpec::new("disk", SimDisk::memory("origin", 1 << 20));
    let open = Cache::open(
        workers.runtime(),
        CacheOptions::new(None, 16 << 20),
        vec![spec],
    );
    let (_cache, volumes) = workers.block_on(open).unwrap();
    let server = Server::new(Setup::default().limits);
    let targets = vec![TargetConfig {
        name: TARGET.into(),
        late_luns: Default::default(),
        luns: [(
            0,
            LogicalUnit::new(
                hotplate_export::Export::new(volumes[0].clone()),
                Default::default(),
            ),
        )]
        .into(),
        access: Default::default(),
    }];
    server
        .configure(Config {
            targets,
            ..Config::default()
        })
        .unwrap();

    // Allocations are counted by thread, so both ends of the connection run on this one.
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .build()
        .unwrap();
    let (mut stream, far_end) = tokio::io::duplex(1 << 20);
    let endpoint = Endpoint {
        peer: ([127, 0, 0, 1], 1).into(),
        local: ([127, 0, 0, 1], 2).into(),
        allowance: Budget::default().allowance(),
        pacing: Default::default(),
        login: Default::default(),
        stop: Default::default(),
    };
    runtime.spawn(server.serve_stream(far_end, endpoint));
    let pairs = text(&format!("InitiatorName={NAME} TargetName={TARGET}"));
    let login = Header::new(IMMEDIATE | opcode::LOGIN_REQUEST, OPERATIONAL_TO_FULL, 0);
    let login = [
        &login.with_data_len(pairs.len()).0[..],
        &pairs,
        padding(pairs.len()),
    ]
    .concat();
    runtime.block_on(exchange(&mut stream, &login, 1));

    let read = |index: usize| {
        Header::new(IMMEDIATE | opcode::SCSI_COMMAND, FINAL | READ, index as u32)
            .with(Field::EXPECTED_LENGTH, 4096)
            .with_bytes(32, &read_cdb(index as u64 * 7 % 32 * 16, 8))
            .0
    };
    let batch: Vec<u8> = (0..DEPTH).flat_map(read).collect();
    let mut run = |batches| {
        runtime.block_on(async {
            for _ in 0..batches {
                let last = exchange(&mut stream, &batch, DEPTH).await;
                assert_eq!(last.opcode(), opcode::DATA_IN);
            }
        });
    };
    run(20);
    let hits = volumes[0].status().read_hits;
    let allocations = allocation_counter::measure(|| run(100)).count_total;
    assert_eq!(volumes[0].status().read_hits - hits, 100 * DEPTH as u64);
    // A buffer may still grow once or twice.
    assert!(allocations < 10, "{allocations} allocations for 3,200 hits");
}
