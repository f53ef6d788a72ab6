use std::io::ErrorKind;
use std::time::Duration;

use hotplate_export::{Allowance, Budget, Lease};
use hotplate_net::{Expect, Link, Pacing, Receiver};
use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};
use tokio::time::timeout;

#[tokio::test]
async fn replies_survive_being_sent_in_any_pieces() {
    for window in [1, 7, 4096] {
        let (ours, mut theirs) = duplex(window);
        let mut link = Link::new(ours, Budget::default().allowance(), Pacing::default());
        let mut expected = Vec::<u8>::new();
        for n in 0..Allowance::MAX_REQUESTS {
            let (header, data) = (vec![n as u8; n % 5], vec![!n as u8; n % 3 * 50]);
            expected.extend(header.iter().chain(&data));
            link.replies.push_slice(&header);
            link.replies.push_data(data.into());
            link.replies.hold(link.allowance().try_charge(1).unwrap());
        }
        let mut arrived = Vec::new();
        tokio::try_join!(link.close(), theirs.read_to_end(&mut arrived)).unwrap();
        assert_eq!(arrived, expected);
        assert!(link.allowance().try_charge(Allowance::MAX_BYTES).is_some());
    }
}

#[tokio::test]
async fn messages_up_to_the_capacity_arrive_whole() {
    let (ours, mut theirs) = duplex(100_000);
    let lengths = [1, 5000, Receiver::CAPACITY, 48, 200_000, 200_000, 3];
    tokio::spawn(async move {
        for (n, len) in lengths.into_iter().enumerate() {
            theirs.write_all(&vec![n as u8; len]).await.unwrap();
        }
    });
    let mut link = Link::new(ours, Budget::default().allowance(), Pacing::default());
    for (n, len) in lengths.into_iter().enumerate() {
        assert_eq!(link.peek(len).await.unwrap(), vec![n as u8; len]);
        link.received.consume(len);
    }
    assert_eq!(
        link.peek(1).await.unwrap_err().kind(),
        ErrorKind::UnexpectedEof
    );
}

#[tokio::test(start_paused = true)]
async fn a_stalled_peer_is_dropped_only_when_it_holds_up_another() {
    for owes_data in [false, true] {
        let budget = Budget::new(0);
        let (ours, _theirs) = duplex(1);
        let mut link = Link::new(ours, budget.allowance(), Pacing::default());
        let _held = link.allowance().try_charge(Allowance::MAX_BYTES).unwrap();
        let expect = if owes_data {
            Expect::OwedData
        } else {
            Expect::Requests
        };
        if !owes_data {
            link.replies.push_slice(b"never read");
            link.transfer(expect).await.unwrap();
        }
        let hour = Duration::from_secs(3600);
        assert!(timeout(hour, link.transfer(expect)).await.is_err());

        let other = budget.allowance();
        tokio::select! {
            _ = other.charge(1 << 20) => panic!("the pool is empty"),
            result = link.transfer(expect) => assert_eq!(result.unwrap_err().kind(), ErrorKind::TimedOut),
        }
    }
}

#[tokio::test(start_paused = true)]
async fn no_reply_leaves_while_the_gate_is_shut() {
    let hour = Duration::from_secs(3600);
    let opens = tokio::time::Instant::now() + 2 * hour;
    let lease: Lease = std::sync::Arc::new(move || {
        let is_shut = tokio::time::Instant::now() < opens;
        is_shut.then(|| Box::pin(tokio::time::sleep_until(opens)) as _)
    });
    let (ours, mut theirs) = duplex(100);
    let pacing = Pacing {
        lease: Some(lease),
        ..Pacing::default()
    };
    let mut link = Link::new(ours, Budget::default().allowance(), pacing);
    link.replies.push_slice(&[7]);
    tokio::spawn(async move { link.flush().await });
    assert!(timeout(hour, theirs.read_u8()).await.is_err());
    assert_eq!(theirs.read_u8().await.unwrap(), 7);
}
