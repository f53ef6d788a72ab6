use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use hotplate_net::{Accepted, Acceptor, AllowList, Listener};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinHandle;

/// Greets, takes one byte as the login, confirms it, and says goodbye when the server stops.
async fn handler(mut accepted: Accepted) -> io::Result<()> {
    accepted.stream.write_u8(b'h').await?;
    accepted.stream.read_u8().await?;
    accepted.login.complete();
    accepted.stream.write_u8(b'k').await?;
    accepted.stop.cancelled().await;
    accepted.stream.write_u8(b'b').await
}

fn start(acceptor: &Acceptor) -> (SocketAddr, JoinHandle<io::Result<()>>) {
    let listener = Listener::bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = listener.address();
    (
        address,
        tokio::spawn(acceptor.clone().serve("test", vec![listener], handler)),
    )
}

async fn log_in(address: SocketAddr) -> io::Result<TcpStream> {
    let mut stream = TcpStream::connect(address).await?;
    stream.read_u8().await?;
    stream.write_u8(0).await?;
    stream.read_u8().await?;
    Ok(stream)
}

#[tokio::test]
async fn connections_are_limited_and_finish_before_the_server_stops() {
    let mut acceptor = Acceptor::default();
    acceptor.limits.max_connections = 1;
    let (address, server) = start(&acceptor);
    let mut first = log_in(address).await.unwrap();
    assert!(log_in(address).await.is_err());
    acceptor.stop.cancel();
    server.await.unwrap().unwrap();
    assert_eq!(first.read_u8().await.unwrap(), b'b');
}

#[tokio::test]
async fn only_a_connection_that_has_not_logged_in_times_out() {
    let acceptor = Acceptor::default();
    let (address, _server) = start(&acceptor);
    let mut logged_in = log_in(address).await.unwrap();
    let mut silent = TcpStream::connect(address).await.unwrap();
    silent.read_u8().await.unwrap();
    tokio::time::pause();
    tokio::time::sleep(acceptor.limits.login_timeout + Duration::from_secs(1)).await;
    tokio::time::resume();
    assert!(silent.read_u8().await.is_err());
    acceptor.stop.cancel();
    assert_eq!(logged_in.read_u8().await.unwrap(), b'b');
}

#[tokio::test]
async fn the_allow_list_decides() {
    for (network, allowed) in [("127.0.0.0/8", true), ("192.0.2.0/24", false)] {
        let allow = AllowList::parse([network]).unwrap();
        let (address, _server) = start(&Acceptor {
            allow,
            ..Acceptor::default()
        });
        assert_eq!(log_in(address).await.is_ok(), allowed);
    }
}
