//! Monitors that probe the iSCSI port must not fill the log.

use std::io::Read;
use std::net::{Shutdown, TcpStream};

use crate::support::{SMALL, Site};

#[test]
fn connecting_closing_and_discovery_log_nothing() {
    let site = Site::new();
    let server = site.serve(SMALL);
    let (portal, before) = (server.address("iSCSI"), server.log());
    for _ in 0..100 {
        let mut probe = TcpStream::connect(&portal).unwrap();
        probe.shutdown(Shutdown::Write).unwrap();
        assert_eq!(probe.read(&mut [0]).unwrap(), 0);
    }
    site.run(&format!("iscsi-ls iscsi://{portal}"));
    assert_eq!(server.log(), before);
}
