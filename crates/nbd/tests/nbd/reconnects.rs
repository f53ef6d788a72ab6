//! Clients that give up on a connection, and go on over another. None retries an error.

use std::time::{Duration, Instant};

use hotplate_cache::{Mode, VolumeSettings};
use hotplate_device::{Effect, Fault, Operation};
use hotplate_nbd::wire::*;

use crate::server::{RawClient, request};
use crate::support::*;

fn passing_through() -> Hotplate {
    let hotplate = Hotplate::start(None);
    let settings = VolumeSettings {
        mode: Mode::PassThrough,
        ..hotplate.volume.settings()
    };
    futures::executor::block_on(hotplate.volume.configure(settings)).unwrap();
    hotplate
}

fn eventually(what: &str, is_so: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !is_so() {
        assert!(Instant::now() < deadline, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

fn write(client: &mut RawClient, offset: u64, byte: u8) {
    client.put(
        &[
            &request(NBD_CMD_WRITE, offset, 4096).encode()[..],
            &[byte; 4096],
        ]
        .concat(),
    );
}

/// Also shows that the server has taken all that was sent before, and has answered none of it.
fn read_elsewhere(client: &mut RawClient) {
    client.send(Request {
        cookie: 99,
        ..request(NBD_CMD_READ, SIZE - 4096, 4096)
    });
    assert_eq!(client.reply(), (99, 0));
    client.take(4096);
}

#[test]
fn a_request_waits_for_an_origin_that_is_away() {
    let hotplate = passing_through();
    let (mut client, origin) = (RawClient::open(&hotplate, ""), &hotplate.origin);
    let all = [
        Operation::Read,
        Operation::Write,
        Operation::Zero,
        Operation::Flush,
    ];
    for command in [
        NBD_CMD_WRITE_ZEROES,
        NBD_CMD_WRITE,
        NBD_CMD_FLUSH,
        NBD_CMD_READ,
    ] {
        let before = origin.counters().faults;
        origin.inject(Fault::new(&all, Effect::Unreachable));
        client.send(request(
            command,
            0,
            if command == NBD_CMD_FLUSH { 0 } else { 4096 },
        ));
        eventually("it has been tried again", || {
            origin.counters().faults > before + 1
        });
        origin.clear_faults();
        assert_eq!(client.reply().1, 0, "command {command}");
    }
    assert_eq!(client.take(4096), [0xab; 4096]);
}

#[test]
fn a_server_that_stops_leaves_a_waiting_request_unanswered() {
    let hotplate = passing_through();
    let mut client = RawClient::open(&hotplate, "");
    hotplate
        .origin
        .inject(Fault::new(&[Operation::Read], Effect::Unreachable));
    client.send(request(NBD_CMD_READ, 0, 4096));
    eventually("it waits", || hotplate.origin.counters().faults > 0);
    hotplate.acceptor.stop.cancel();
    assert!(client.is_closed());
}

#[test]
fn a_write_whose_data_comes_late_lands_before_a_later_one() {
    let hotplate = Hotplate::start(None);
    let (mut old, mut new) = (
        RawClient::open(&hotplate, ""),
        RawClient::open(&hotplate, ""),
    );
    old.put(&request(NBD_CMD_WRITE, 0, 4096).encode());
    let pending = hotplate.export.pending();
    eventually("it has its place", || {
        pending.pass("test", &(0..1), || ()).is_none()
    });
    write(&mut new, 0, 2);
    std::thread::sleep(Duration::from_millis(100));
    // On a slow machine the server has closed this connection by now.
    let _ = std::io::Write::write_all(&mut old.0, &[1; 4096]);
    assert_eq!(new.reply().1, 0);
    let _ = old.0.peek(&mut [0]);
    assert_eq!(new.read(0, 4096), [2; 4096]);
}

#[test]
fn a_write_whose_data_never_comes_holds_up_a_later_one_only_for_a_while() {
    let hotplate = Hotplate::start(None);
    let (mut old, mut new) = (
        RawClient::open(&hotplate, ""),
        RawClient::open(&hotplate, ""),
    );
    old.put(&request(NBD_CMD_WRITE, 0, 4096).encode());
    let pending = hotplate.export.pending();
    eventually("it has its place", || {
        pending.pass("test", &(0..1), || ()).is_none()
    });
    write(&mut new, 0, 2);
    assert_eq!(new.reply().1, 0);
    assert!(old.is_closed());
}

#[test]
fn a_closed_connections_write_lands_before_a_later_read() {
    let hotplate = passing_through();
    let (mut old, mut new) = (
        RawClient::open(&hotplate, ""),
        RawClient::open(&hotplate, ""),
    );
    hotplate
        .origin
        .inject(Fault::new(&[Operation::Write], Effect::Hold).times(1));
    write(&mut old, 0, 1);
    eventually("it hangs", || hotplate.origin.counters().faults > 0);
    let author = format!("nbd {}", old.0.local_addr().unwrap());
    drop(old);
    let pending = hotplate.export.pending();
    eventually("it is a stray", || {
        pending.pass(&author, &(0..1), || ()).is_none()
    });
    new.send(request(NBD_CMD_READ, 0, 4096));
    read_elsewhere(&mut new);
    hotplate.origin.clear_faults();
    assert_eq!(new.reply().1, 0);
    assert_eq!(new.take(4096), [1; 4096]);
}

#[test]
fn writes_that_lay_unread_are_dropped_if_the_client_has_left_without_a_word() {
    for (says_goodbye, closes) in [(true, false), (true, true), (false, true)] {
        let hotplate = passing_through();
        let mut client = RawClient::open(&hotplate, "");
        // These take all of the connection's memory.
        hotplate
            .origin
            .inject(Fault::new(&[Operation::Read], Effect::Hold));
        (0..2).for_each(|_| client.send(request(NBD_CMD_READ, 4096, 32 << 20)));
        write(&mut client, 0, 1);
        eventually("they hang", || hotplate.origin.counters().faults > 0);
        std::thread::sleep(Duration::from_secs(1));
        if says_goodbye {
            client.send(request(NBD_CMD_DISC, 0, 0));
        }
        if closes {
            client.0.shutdown(std::net::Shutdown::Write).unwrap();
        }
        hotplate.origin.clear_faults();
        // A close with requests unread is a reset.
        let _ = std::io::copy(&mut client.0, &mut std::io::sink());
        assert_eq!(
            hotplate.origin.peek(0, 4096),
            [u8::from(says_goodbye); 4096]
        );
    }
}
