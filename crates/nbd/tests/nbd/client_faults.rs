//! Our client against a server that crashes, hangs and lies.

use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

use futures::future::join_all;
use tokio::sync::oneshot;

use crate::scripted_server::{SIZE, ScriptedServer};
use crate::support::{connect, random_bytes, try_connect};

pub async fn eventually<T, F: Future<Output = io::Result<T>>>(mut attempt: impl FnMut() -> F) -> T {
    let started = Instant::now();
    loop {
        match attempt().await {
            Ok(value) => return value,
            Err(error) => assert!(started.elapsed() < Duration::from_secs(120), "{error}"),
        }
    }
}

#[tokio::test]
async fn crashes_at_random_moments_never_show() {
    const REGION: usize = 4096;
    let server = ScriptedServer::start().await;
    let device = &connect(&server.url(120)).await;
    server.state().crash_chance = 0.05;
    server.state().crashes_in_writes = 2;
    let server = &server;
    let task = |seed: u64| async move {
        let (mut random, mut model) = (fastrand::Rng::with_seed(seed), vec![0; REGION]);
        let base = seed as usize * REGION;
        for _ in 0..100 {
            let start = random.usize(..REGION / 2);
            let part = &mut model[start..start + REGION / 2];
            random.fill(part);
            device
                .write_slice((base + start) as u64, part)
                .await
                .unwrap();
            assert!(device.read_vec(base as u64, REGION).await.unwrap() == model);
            if random.u8(..16) == 0 {
                device.flush().await.unwrap();
                assert!(server.state().durable[base..base + REGION] == model);
            }
        }
    };
    join_all((0..4).map(task)).await;
    assert!(server.state().connections > 3);
}

#[tokio::test]
async fn a_write_that_lands_late_is_overtaken_by_nothing_that_depends_on_it() {
    let server = ScriptedServer::start().await;
    let url = server.url(1);
    let device = eventually(|| try_connect(&url)).await;
    let (release, hold) = oneshot::channel();
    server.state().hold_write = Some(hold);
    let old = device.write_slice(0, b"old").await;
    assert_eq!(old.unwrap_err().kind(), ErrorKind::TimedOut);

    eventually(|| device.write_slice(4096, b"elsewhere")).await;
    assert!(device.write_slice(1, b"new").await.is_err());
    assert!(device.read_vec(2, 1).await.is_err());
    assert!(device.flush().await.is_err());
    release.send(()).unwrap();
    assert_eq!(eventually(|| device.read_vec(0, 3)).await, b"old");
    eventually(|| device.write_slice(1, b"new")).await;
    eventually(|| device.flush()).await;
    assert_eq!(server.state().durable[..4], *b"onew");
}

#[tokio::test]
async fn what_a_failed_flush_lost_is_written_again() {
    let server = ScriptedServer::start().await;
    let device = connect(&server.url(120)).await;
    device.write_slice(0, b"kept").await.unwrap();
    server.state().fail_flushes = true;
    assert!(device.flush().await.is_err());
    assert_eq!(device.read_vec(0, 4).await.unwrap(), b"kept");
    server.state().fail_flushes = false;
    eventually(|| device.flush()).await;
    assert_eq!(server.state().durable[..4], *b"kept");
}

#[tokio::test]
async fn nothing_succeeds_while_lost_writes_cannot_be_repeated() {
    let server = ScriptedServer::start().await;
    let device = connect(&server.url(120)).await;
    server.state().fail_flushes = true;
    device.write_slice(0, b"kept").await.unwrap();
    server.state().fail_writes = true;
    assert!(device.flush().await.is_err());
    server.state().fail_flushes = false;
    let error = device.read_vec(0, 4).await.unwrap_err();
    assert!(
        error.to_string().contains("could not be repeated"),
        "{error}"
    );
    assert!(device.flush().await.is_err());
    server.state().fail_writes = false;
    assert_eq!(eventually(|| device.read_vec(0, 4)).await, b"kept");
}

#[tokio::test]
async fn unflushed_writes_are_bounded() {
    let server = ScriptedServer::start().await;
    let device = connect(&server.url(120)).await;
    let data = random_bytes(4, SIZE);
    for _ in 0..80 {
        device.write_slice(0, &data).await.unwrap();
    }
    assert!(server.state().most_unflushed_bytes <= 32 << 20);

    server.state().fail_flushes = true;
    let mut accepted = 0;
    while device.write_slice(0, &data).await.is_ok() {
        accepted += 1;
        assert!(accepted <= 32);
    }
}

#[tokio::test]
async fn a_read_is_taken_in_any_order_but_only_whole() {
    let server = ScriptedServer::start().await;
    let device = connect(&server.url(120)).await;
    let data = random_bytes(5, 300);
    device.write_slice(0, &data).await.unwrap();
    for (chunks, reconnects) in [
        (vec![(150, 50), (100, 20), (120, 30)], 0),
        (vec![(100, 99)], 1),
        (vec![(100, 50), (100, 50)], 1),
        (vec![(100, 101)], 1),
        (vec![(99, 100)], 1),
    ] {
        let before = server.state().connections;
        server.state().read_chunks = Some(chunks);
        assert_eq!(device.read_vec(100, 100).await.unwrap(), data[100..200]);
        assert_eq!(server.state().connections, before + reconnects);
    }
}

#[tokio::test]
async fn a_server_that_never_greets_is_given_up() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("nbd://{}?timeout=1", silent.local_addr().unwrap());
    assert_eq!(
        try_connect(&url).await.err().unwrap().kind(),
        ErrorKind::TimedOut
    );
}

/// The engine stops asking a failed flash at the first request that times out.
#[tokio::test]
async fn every_request_to_a_server_that_is_away_times_out() {
    let server = ScriptedServer::start().await;
    let url = server.url(1);
    let device = eventually(|| try_connect(&url)).await;
    server.vanish();
    for _ in 0..3 {
        let error = device.read_vec(0, 512).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::TimedOut, "{error}");
    }
}

#[tokio::test]
async fn a_read_beside_a_flush_that_fails_does_not_show_what_that_lost() {
    for read_is_answered_first in [false, true] {
        let server = ScriptedServer::start().await;
        let device = connect(&server.url(120)).await;
        device.write_slice(0, b"kept").await.unwrap();
        let (mut read, flush) = (Box::pin(device.read_vec(0, 4)), device.flush());
        server.state().fail_flushes = true;
        server.state().answer_late = read_is_answered_first;
        let reading = async {
            // After the flush has been sent, and before its answer has come.
            while server.state().current[0] != 0 {
                tokio::task::yield_now().await;
            }
            read.as_mut().await
        };
        let (flushed, data) = tokio::join!(flush, reading);
        assert!(flushed.is_err());
        assert_eq!(data.unwrap(), b"kept");
    }
}

#[tokio::test]
async fn a_write_that_its_caller_gave_up_holds_back_reads_of_its_bytes_and_flushes() {
    for offers_no_flush in [false, true] {
        let server = ScriptedServer::start().await;
        server.state().offers_no_flush = offers_no_flush;
        let device = connect(&server.url(120)).await;
        server.state().swallow_write = true;
        tokio::select! {
            _ = device.write_slice(0, b"late") => panic!("it was answered"),
            () = async { while server.state().swallow_write { tokio::task::yield_now().await } } => {}
        }
        let elsewhere = async {
            for _ in 0..10 {
                device.read_vec(4096, 1).await.unwrap();
            }
        };
        tokio::select! {
                biased;
                _ = device.read_vec(0, 4) => panic!("the read overtook it"),
                _ = device.flush() => panic!("the flush overtook it"),
                () = elsewhere => {}
        }
    }
}

#[tokio::test]
async fn an_unreadable_sector_is_passed_over_if_another_that_is_not_blank_shows_the_disk() {
    for first_byte in [1, 0] {
        let server = ScriptedServer::start().await;
        server.state().current[0] = first_byte;
        let device = connect(&server.url(120)).await;
        device.write_slice(4096, &[7; 512]).await.unwrap();
        device.flush().await.unwrap();
        server.state().unreadable_offset = Some(4096);
        // An answer with a gap, which ends the connection.
        server.state().read_chunks = Some(Vec::new());
        assert_eq!(device.read_vec(8192, 1).await.is_ok(), first_byte != 0);
        assert!(server.state().connections > 1);
    }
}
