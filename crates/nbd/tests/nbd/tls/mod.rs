mod plain_certificates;

use std::path::Path;

use hotplate_nbd::ServerTls;
use hotplate_nbd::wire::*;

use crate::server::RawClient;
use crate::support::*;

/// An authority, and a certificate each for `localhost` and a client, under the usual names.
fn certificates() -> Folder {
    let folder = Folder::new();
    let (ca, ca_key) = (folder.path("ca-cert.pem"), folder.path("ca-key.pem"));
    let issue = |name: &str, extensions: &[&str]| {
        let [certificate, key] =
            ["cert", "key"].map(|kind| folder.path(&format!("{name}-{kind}.pem")));
        let subject = format!("/CN={name}");
        let start = "openssl req -x509 -config /dev/null -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
        let mut command: Vec<_> = start.split(' ').collect();
        command.extend(["-subj", &subject, "-out", &certificate, "-keyout", &key]);
        command.extend(
            extensions
                .iter()
                .flat_map(|extension| ["-addext", extension]),
        );
        if name != "ca" {
            command.extend(["-CA", &ca, "-CAkey", &ca_key]);
        }
        run(&command);
    };
    issue("ca", &["basicConstraints=critical,CA:TRUE"]);
    issue(
        "server",
        &[
            "basicConstraints=CA:FALSE",
            "subjectAltName=DNS:localhost,IP:127.0.0.1",
        ],
    );
    issue("client", &["basicConstraints=CA:FALSE"]);
    folder
}

fn start(pki: &Folder, verify_clients: bool) -> Hotplate {
    let [certificate, key, ca] =
        ["server-cert.pem", "server-key.pem", "ca-cert.pem"].map(|name| pki.path(name));
    let client_ca = verify_clients.then_some(Path::new(&ca));
    Hotplate::start(Some(
        ServerTls::load(certificate.as_ref(), key.as_ref(), client_ca).unwrap(),
    ))
}

fn url(address: std::net::SocketAddr, pki: &Folder) -> String {
    format!("nbds://{address}/?tls-certificates={}", pki.path(""))
}

#[test]
fn real_clients_work_over_tls() {
    let pki = certificates();
    let hotplate = start(&pki, true);
    let url = url(hotplate.address, &pki);
    assert!(run(&["nbdinfo", &url]).contains("newstyle-fixed with TLS"));
    let image = pki.file("image", &random_bytes(2, SIZE as usize));
    run(&["nbdcopy", &image, &url]);
    let credentials = format!("tls-creds-x509,id=tls,endpoint=client,dir={}", pki.path(""));
    let remote = format!(
        "driver=nbd,host=127.0.0.1,port={},tls-creds=tls",
        hotplate.address.port()
    );
    let local = format!("driver=file,filename={image}");
    run(&[
        "qemu-img",
        "compare",
        "--object",
        &credentials,
        "--image-opts",
        &local,
        &remote,
    ]);
}

#[tokio::test]
async fn nothing_is_served_without_tls() {
    let pki = certificates();
    let hotplate = start(&pki, false);
    let error = try_connect(&hotplate.url()).await.err().unwrap();
    assert!(error.to_string().contains("nbds://"), "{error}");

    let mut client = RawClient::greet(&hotplate);
    assert_eq!(
        client.option(&ClientOption::List.encode()),
        NBD_REP_ERR_TLS_REQD
    );
    client.put(&ClientOption::ExportName(b"").encode());
    assert!(client.is_closed());

    let mut client = RawClient::greet(&hotplate);
    client.put(&[ClientOption::StartTls.encode(), ClientOption::List.encode()].concat());
    assert!(client.is_closed());
}

#[tokio::test]
async fn each_side_checks_the_other() {
    let (pki, strangers) = (certificates(), certificates());
    let (strict, open) = (start(&pki, true), start(&pki, false));
    let connects = async |url: String| try_connect(&url).await.is_ok();
    assert!(connects(url(strict.address, &pki)).await);
    assert!(!connects(url(open.address, &pki) + "&tls-hostname=other.example").await);
    assert!(!connects(url(open.address, &strangers)).await);
    let plain = Hotplate::start(None);
    assert!(!connects(url(plain.address, &pki)).await);

    std::fs::copy(pki.path("ca-cert.pem"), strangers.path("ca-cert.pem")).unwrap();
    assert!(!connects(url(strict.address, &strangers)).await);
    for name in ["client-cert.pem", "client-key.pem"] {
        std::fs::remove_file(strangers.path(name)).unwrap();
    }
    assert!(!connects(url(strict.address, &strangers)).await);
    assert!(connects(url(open.address, &strangers)).await);
}

#[tokio::test]
async fn our_client_reaches_nbdkit_over_tls() {
    let pki = certificates();
    let folder = format!("--tls-certificates={}", pki.path(""));
    let nbdkit = OtherServer::start(&[
        "nbdkit",
        "--tls=require",
        "--tls-verify-peer",
        &folder,
        "memory",
        "4M",
    ]);
    crate::client_peers::exercise(connect(&url(nbdkit.address(), &pki)).await).await;
}

#[test]
fn a_bad_file_is_named() {
    let pki = certificates();
    for (certificate, key, hint) in [
        ("missing.pem", "server-key.pem", "missing.pem"),
        ("server-key.pem", "server-key.pem", "no certificate"),
        (
            "server-cert.pem",
            "ca-cert.pem",
            "no unencrypted private key",
        ),
        ("server-cert.pem", "client-key.pem", "does not go with"),
    ] {
        let loaded = ServerTls::load(pki.path(certificate).as_ref(), pki.path(key).as_ref(), None);
        let error = loaded.err().unwrap().to_string();
        assert!(error.contains(hint), "{error}");
    }
}
