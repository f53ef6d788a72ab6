//! NBD: a whole connection to the server, and the parsers of what a server sends.
#![no_main]

use std::io::Cursor;
use std::num::NonZeroUsize;
use std::sync::LazyLock;

use hotplate_cache::{Cache, CacheOptions, VolumeSpec};
use hotplate_device::{SimDisk, Workers};
use hotplate_nbd::wire::*;
use hotplate_nbd::{NbdUrl, Server};
use hotplate_net::{AllowList, Endpoint};
use hotplate_export::{Allowance, Budget};

static SERVER: LazyLock<(Server, Cache, Workers)> = LazyLock::new(|| {
    let workers = Workers::start(Some(NonZeroUsize::MIN)).unwrap();
    let spec = VolumeSpec::new("d", SimDisk::memory("origin", (1 << 20) + 700));
    let opening = Cache::open(
        workers.runtime(),
        CacheOptions::new(None, 16 << 20),
        vec![spec],
    );
    let (cache, volumes) = workers.block_on(opening).unwrap();
    let server = Server::default();
    server
        .exports
        .insert(hotplate_export::Export::new(volumes[0].clone()), AllowList::default());
    server.exports.set_default(Some("d"));
    (server, cache, workers)
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((mode, bytes)) = input.split_first() else {
        return;
    };
    let go = ClientOption::Info {
        go: true,
        export: b"",
        wanted: vec![],
    };
    let allocation = ClientOption::MetaContext {
        set: true,
        export: b"",
        queries: vec![BASE_ALLOCATION],
    };
    match mode % 4 {
        0 => parse_as_client(bytes),
        1 => serve(&[], bytes),
        2 => serve(&[go], bytes),
        _ => serve(&[ClientOption::StructuredReply, allocation, go], bytes),
    }
});

fn serve(options: &[ClientOption], rest: &[u8]) {
    let (server, _, workers) = &*SERVER;
    let mut input = NBD_FLAG_C_FIXED_NEWSTYLE.to_be_bytes().to_vec();
    input.extend(options.iter().flat_map(ClientOption::encode));
    input.extend(rest);
    let allowance = Budget::default().allowance();
    let address = ([127, 0, 0, 1], 1).into();
    let endpoint = Endpoint {
        peer: address,
        local: address,
        allowance: allowance.clone(),
        pacing: Default::default(),
        login: Default::default(),
        stop: Default::default(),
    };
    let stream = tokio::io::join(Cursor::new(input), tokio::io::sink());
    let _any_end = workers.block_on(server.serve_stream(stream, endpoint));
    assert!(
        allowance.try_charge(Allowance::MAX_BYTES).is_some(),
        "a charge leaked"
    );
}

fn parse_as_client(bytes: &[u8]) {
    let _ = (Greeting::parse(bytes), OptionReplyHeader::parse(bytes));
    let _ = String::from_utf8_lossy(bytes).parse::<NbdUrl>();
    if let Ok(info) = Info::parse(bytes) {
        assert_eq!(Info::parse(&info.encode()), Ok(info));
    }
    if let Ok(Some((reply, len))) = Reply::parse(bytes) {
        let again = Reply::parse(reply.encode(&mut [0; Reply::MAX_LEN]));
        assert_eq!(again, Ok(Some((reply, len))));
    }
}
