//! Our client relies on no more than a server offers: trim, zeroing, flush and disconnect.

use std::io;
use std::sync::Arc;

use hotplate_device::{Device, Zeroing};
use hotplate_nbd::wire::*;

use crate::client_faults::eventually;
use crate::scripted_server::{ScriptedServer, TRIMMED};
use crate::support::{OtherServer, connect};

const FAST_ZERO: u16 = NBD_FLAG_SEND_WRITE_ZEROES | NBD_FLAG_SEND_FAST_ZERO;

/// Its first 4 KiB are durably ones.
async fn offering(flags: u16) -> (ScriptedServer, Arc<dyn Device>) {
    let server = ScriptedServer::start().await;
    server.state().offers = flags;
    let device = connect(&server.url(120)).await;
    device.write_slice(0, &[1; 4096]).await.unwrap();
    device.flush().await.unwrap();
    server.state().requests.clear();
    (server, device)
}

fn commands(server: &ScriptedServer) -> Vec<u16> {
    let requests = &server.state().requests;
    requests.iter().map(|request| request.command).collect()
}

#[tokio::test]
async fn a_discard_is_a_trim_or_nothing() {
    let (server, device) = offering(NBD_FLAG_SEND_TRIM | FAST_ZERO).await;
    assert!(!device.zeroing_discards());
    assert!(device.discard(512, 1024).await.unwrap());
    assert_eq!(commands(&server), [NBD_CMD_TRIM]);
    assert_eq!(device.read_vec(1535, 2).await.unwrap(), [TRIMMED, 1]);

    let (server, device) = offering(FAST_ZERO).await;
    assert!(!device.discard(512, 1024).await.unwrap());
    assert!(commands(&server).is_empty());
}

#[tokio::test]
async fn the_server_says_whether_zeroing_is_fast() {
    let (server, device) = offering(NBD_FLAG_SEND_WRITE_ZEROES | NBD_FLAG_SEND_TRIM).await;
    assert!(!device.info().fast_zero && !device.zero_fast(0, 512).await.unwrap());
    assert!(commands(&server).is_empty());

    let (server, device) = offering(FAST_ZERO).await;
    for (slowly, left) in [(true, 1), (false, 0)] {
        server.state().zeroes_slowly = slowly;
        assert_eq!(device.zero_fast(0, 512).await.unwrap(), !slowly);
        assert_eq!(device.read_vec(511, 2).await.unwrap(), [left, 1]);
    }
}

#[tokio::test]
async fn what_a_crash_dropped_is_repeated_on_a_server_that_now_offers_less() {
    let all = NBD_FLAG_SEND_TRIM | FAST_ZERO;
    let less = NBD_FLAG_SEND_WRITE_ZEROES;
    for (offers, fail_trims, left) in [(all, false, TRIMMED), (all, true, 1), (less, false, 1)] {
        let (server, device) = offering(all).await;
        assert!(device.zero_fast(1024, 512).await.unwrap());
        assert!(device.discard(2048, 512).await.unwrap());
        device.write_slice(2049, &[2]).await.unwrap();
        {
            let mut state = server.state();
            (state.offers, state.fail_trims) = (offers, fail_trims);
            (state.zeroes_slowly, state.crash_once) = (true, true);
        }
        assert_eq!(device.read_vec(2048, 3).await.unwrap(), [left, 2, left]);
        assert_eq!(device.read_vec(1023, 2).await.unwrap(), [1, 0]);
        assert_eq!(server.state().connections, 2);
        if offers == less {
            assert!(!device.discard(0, 512).await.unwrap());
        }
    }
}

#[tokio::test]
async fn zeroing_and_trims_keep_to_the_servers_block_sizes() {
    let check = "[ $3 -le 65536 ] && [ $(($3 % 4096 + $4 % 4096)) = 0 ] \
                 || { echo EOVERFLOW >&2; exit 1; }";
    let nbdkit = OtherServer::start(&[
        "nbdkit",
        "eval",
        "get_size=echo 1M",
        "block_size=echo 4096 4096 64K",
        "pread=head -c $3 /dev/zero",
        "pwrite=cat >/dev/null",
        "can_fast_zero=:",
        &format!("zero={check}"),
        &format!("trim={check}"),
    ]);
    let device = connect(&nbdkit.url()).await;
    device.zero(1, 200_000, Zeroing::Deallocate).await.unwrap();
    assert!(device.zero_fast(1, 200_000).await.unwrap());
    assert!(device.discard(1, 200_000).await.unwrap());
    assert!(!device.discard(1, 8000).await.unwrap());
}

#[tokio::test]
async fn a_writable_export_with_neither_flush_nor_fua_is_volatile() {
    for (offers_no_flush, offers, is_volatile) in [
        (true, 0, true),
        (true, NBD_FLAG_SEND_FUA, false),
        (true, NBD_FLAG_READ_ONLY, false),
        (false, 0, false),
    ] {
        let server = ScriptedServer::start().await;
        server.state().offers_no_flush = offers_no_flush;
        server.state().offers = offers;
        let info = connect(&server.url(120)).await.info();
        assert_eq!(info.volatile.is_some(), is_volatile, "{offers:#x}");
    }
}

async fn await_disconnect(server: &ScriptedServer) {
    eventually(|| async {
        tokio::task::yield_now().await;
        let has_left = commands(server).contains(&NBD_CMD_DISC);
        has_left.then_some(()).ok_or(io::Error::other("no DISC"))
    })
    .await
}

#[tokio::test]
async fn it_disconnects_when_it_is_dropped() {
    let (server, device) = offering(0).await;
    drop(device);
    await_disconnect(&server).await;
    assert_eq!(commands(&server), [NBD_CMD_DISC]);
}

#[tokio::test]
async fn it_disconnects_when_its_runtime_ends() {
    let server = ScriptedServer::start().await;
    let url = server.url(120);
    let outlives_its_runtime = tokio::task::spawn_blocking(move || {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime.enable_all().build().unwrap();
        runtime.block_on(connect(&url))
    });
    let _device = outlives_its_runtime.await.unwrap();
    await_disconnect(&server).await;
}
