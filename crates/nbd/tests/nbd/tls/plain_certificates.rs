//! Certificates as openssl makes them: of version 1, with only a common name, or self-signed.

use std::fs;
use std::sync::Arc;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::rustls::version::{TLS12, TLS13};
use tokio_rustls::rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::*;

const EC: &str = "ec -pkeyopt ec_paramgen_curve:P-256";
const HOST: &str = "/CN=localhost";
const AUTHORITY: &str = "basicConstraints=CA:TRUE";

#[allow(deprecated, reason = "it is the one that the crate is built with")]
fn provider() -> Arc<CryptoProvider> {
    ring::default_provider().into()
}

/// Each member has `NAME-key.pem` and `NAME-cert.pem`.
struct Pki {
    folder: Folder,
    key_kind: &'static str,
}

impl Pki {
    fn new(key_kind: &'static str) -> Self {
        let folder = Folder::new();
        let pki = Self { folder, key_kind };
        pki.found_authority("ca");
        pki.issue("server", HOST, "ca", "");
        pki.issue("client", "/CN=client", "ca", "");
        pki
    }

    fn openssl(&self, line: &str) {
        let folder = self.folder.path("");
        let start = ["env", "-C", &folder, "openssl"].into_iter();
        run(&start.chain(line.split_whitespace()).collect::<Vec<_>>());
    }

    fn request(&self, name: &str, subject: &str, options: &str) {
        let kind = self.key_kind;
        self.openssl(&format!(
            "req -newkey {kind} -nodes -keyout {name}-key.pem -subj {subject} {options}"
        ));
    }

    /// All have the same subject, so that only the signature tells them apart.
    fn found_authority(&self, name: &str) {
        self.request(name, "/CN=ca", &format!("-x509 -out {name}-cert.pem"));
    }

    fn issue(&self, name: &str, subject: &str, issuer: &str, extensions: &str) {
        self.request(name, subject, "-out request");
        self.folder.file("extensions", extensions.as_bytes());
        let options = if extensions.is_empty() {
            ""
        } else {
            "-extfile extensions"
        };
        self.openssl(&format!(
            "x509 -req -in request -CA {issuer}-cert.pem -CAkey {issuer}-key.pem \
             -out {name}-cert.pem {options}"
        ));
        if issuer != "ca" {
            let read = |name| fs::read(self.folder.path(&format!("{name}-cert.pem"))).unwrap();
            let chain = [read(name), read(issuer)].concat();
            self.folder.file(&format!("{name}-cert.pem"), &chain);
        }
    }

    fn issue_for_years(&self, name: &str, [first, last]: [u32; 2]) {
        self.request(name, HOST, "-out request");
        self.folder.file("index", b"");
        let settings =
            "[ca]\ndatabase=index\nserial=serial\npolicy=policy\n[policy]\ncommonName=supplied\n";
        self.folder.file("settings", settings.as_bytes());
        self.openssl(&format!(
            "ca -batch -config settings -name ca -rand_serial -md sha256 -outdir . -in request \
             -cert ca-cert.pem -keyfile ca-key.pem -out {name}-cert.pem \
             -startdate {first}0101000000Z -enddate {last}0101000000Z"
        ));
    }

    /// Our client against our server, which asks for a certificate.
    async fn connect(&self, host: &str) -> Result<(), String> {
        let hotplate = start(&self.folder, true);
        let url = url(hotplate.address, &self.folder) + "&tls-hostname=" + host;
        try_connect(&url).await.map(drop).map_err(|e| e.to_string())
    }

    async fn refuses(&self, why: &str) {
        let error = self.connect("localhost").await.unwrap_err();
        assert!(error.contains(why), "no {why:?} in: {error}");
    }

    fn certificate(&self, name: &str) -> CertificateDer<'static> {
        CertificateDer::from_pem_file(self.folder.path(&format!("{name}-cert.pem"))).unwrap()
    }

    /// One member's certificate, with whichever key.
    fn pose_as(&self, name: &str, key_of: &str) -> Arc<SingleCertAndKey> {
        let key = PrivateKeyDer::from_pem_file(self.folder.path(&format!("{key_of}-key.pem")));
        let key = provider().key_provider.load_private_key(key.unwrap());
        Arc::new(CertifiedKey::new(vec![self.certificate(name)], key.unwrap()).into())
    }
}

#[tokio::test]
async fn they_work_with_libnbd_and_nbdkit() {
    let pki = Pki::new("rsa:2048");
    let by_name = |address| url(address, &pki.folder).replace("127.0.0.1", "localhost");
    let hotplate = start(&pki.folder, true);
    assert!(run(&["nbdinfo", &by_name(hotplate.address)]).contains("with TLS"));
    let folder = format!("--tls-certificates={}", pki.folder.path(""));
    let tls = ["nbdkit", "--tls=require", "--tls-verify-peer", &folder];
    let nbdkit = OtherServer::start(&[&tls[..], &["memory", "4M"]].concat());
    let device = connect(&by_name(nbdkit.address())).await;
    assert_eq!(device.read_vec(0, 512).await.unwrap(), [0; 512]);
}

#[tokio::test]
async fn the_common_name_counts_only_if_it_is_the_only_name() {
    let pki = Pki::new(EC);
    let (leaf, alias) = ("basicConstraints=CA:FALSE", "subjectAltName=DNS:alias");
    for (subject, extensions, host, is_accepted) in [
        (HOST, "", "LOCALHOST", true),
        (HOST, "", "other", false),
        (HOST, "", "127.0.0.1", false),
        (HOST, leaf, "localhost", true),
        (HOST, leaf, "other", false),
        (HOST, alias, "alias", true),
        (HOST, alias, "localhost", false),
        (HOST, "subjectAltName=IP:127.0.0.1", "localhost", false),
        ("/O=firm/CN=127.0.0.1", "", "127.0.0.1", true),
        ("/CN=127.0.0.1", "", "127.0.0.2", false),
        ("/CN=::1", "", "::1", true),
        ("/CN=*.b.example", "", "a.b.example", true),
        ("/CN=*.b.example", "", "a.a.b.example", false),
        ("/CN=localhost/CN=other", "", "localhost", false),
        ("/CN=localhost/CN=other", "", "other", false),
        ("/O=localhost", "", "localhost", false),
    ] {
        pki.issue("server", subject, "ca", extensions);
        match pki.connect(host).await {
            Ok(()) => assert!(is_accepted, "{subject} {extensions} passes for {host}"),
            Err(error) => assert!(!is_accepted && error.contains("for name"), "{error}"),
        }
    }
}

#[tokio::test]
async fn each_side_checks_signature_validity_and_purpose() {
    for (side, other_purpose, [forged, expired, early, misused]) in [
        (
            "server",
            "clientAuth",
            ["BadSignature", "expired", "not valid yet", "key usage"],
        ),
        (
            "client",
            "serverAuth",
            ["DecryptError", "Expired", "Expired", "Unsupported"],
        ),
    ] {
        let pki = Pki::new(EC);
        pki.found_authority("forger");
        pki.issue(side, HOST, "forger", "");
        pki.refuses(forged).await;
        pki.issue_for_years(side, [2001, 2002]);
        pki.refuses(expired).await;
        pki.issue_for_years(side, [2201, 2202]);
        pki.refuses(early).await;
        pki.issue_for_years(side, [2001, 2202]);
        pki.connect("localhost").await.unwrap();
        let purpose = format!("extendedKeyUsage={other_purpose}");
        pki.issue(side, HOST, "ca", &purpose);
        pki.refuses(misused).await;
    }
}

#[tokio::test]
async fn only_an_authority_can_stand_in_the_chain() {
    for side in ["server", "client"] {
        let pki = Pki::new(EC);
        for extensions in ["", "basicConstraints=CA:FALSE", AUTHORITY] {
            pki.issue("middle", "/CN=middle", "ca", extensions);
            pki.issue(side, HOST, "middle", "");
            let outcome = pki.connect("localhost").await;
            assert_eq!(outcome.is_ok(), extensions == AUTHORITY, "{outcome:?}");
        }
    }
}

#[tokio::test]
async fn name_constraints_bind_the_common_name() {
    let pki = Pki::new(EC);
    let constrained = format!("{AUTHORITY}\nnameConstraints=permitted;DNS:b.example");
    pki.issue("middle", "/CN=middle", "ca", &constrained);
    pki.issue("server", "/CN=a.b.example", "middle", "");
    pki.connect("a.b.example").await.unwrap();
    pki.issue("server", HOST, "middle", "");
    pki.refuses("NameConstraintViolation").await;
}

#[tokio::test]
async fn the_authority_may_be_of_version_1_too() {
    let pki = Pki::new(EC);
    pki.request("ca", "/CN=ca", "-out request");
    pki.openssl("x509 -req -in request -signkey ca-key.pem -out ca-cert.pem");
    pki.refuses("BadSignature").await;
    pki.issue("server", HOST, "ca", "");
    pki.issue("client", HOST, "ca", "");
    pki.connect("localhost").await.unwrap();
}

#[tokio::test]
async fn an_authoritys_own_certificate_passes_only_if_it_is_in_the_trusted_file() {
    let pki = Pki::new(EC);
    let read = |name| fs::read(pki.folder.path(&format!("{name}-cert.pem"))).unwrap();
    let sign_itself = |name| pki.request(name, HOST, &format!("-x509 -out {name}-cert.pem"));
    pki.issue("server", HOST, "ca", AUTHORITY);
    pki.refuses("CaUsedAsEndEntity").await;

    sign_itself("server");
    sign_itself("client");
    let (server, client) = (read("server"), read("client"));
    pki.folder.file("ca-cert.pem", &client);
    pki.refuses("CaUsedAsEndEntity").await;
    pki.folder.file("ca-cert.pem", &server);
    pki.refuses("CertificateUnknown").await;
    pki.folder.file("ca-cert.pem", &[server, client].concat());
    pki.connect("localhost").await.unwrap();
    assert!(pki.connect("other").await.unwrap_err().contains("for name"));
}

#[tokio::test]
async fn each_usual_kind_of_key_works() {
    for kind in ["rsa:2048", "ec -pkeyopt ec_paramgen_curve:P-384", "ed25519"] {
        Pki::new(kind).connect("localhost").await.unwrap();
    }
}

#[tokio::test]
async fn a_client_must_have_the_key_of_its_certificate() {
    let pki = Pki::new(EC);
    pki.issue("server", HOST, "ca", "subjectAltName=DNS:localhost");
    let hotplate = start(&pki.folder, true);
    let mut roots = RootCertStore::empty();
    roots.add(pki.certificate("ca")).unwrap();
    for version in [&TLS12, &TLS13] {
        for key_of in ["client", "server"] {
            let config = ClientConfig::builder_with_provider(provider())
                .with_protocol_versions(&[version])
                .unwrap()
                .with_root_certificates(roots.clone())
                .with_client_cert_resolver(pki.pose_as("client", key_of));
            let answer = async {
                let mut socket = TcpStream::connect(hotplate.address).await?;
                socket.read_exact(&mut [0; Greeting::LEN]).await?;
                socket.write_u32(NBD_FLAG_C_FIXED_NEWSTYLE).await?;
                socket.write_all(&ClientOption::StartTls.encode()).await?;
                socket.read_exact(&mut [0; 20]).await?;
                let connector = TlsConnector::from(Arc::new(config));
                let name = "localhost".try_into().unwrap();
                let mut stream = connector.connect(name, socket).await?;
                stream.write_all(&ClientOption::List.encode()).await?;
                stream.read_u64().await
            };
            assert_eq!(answer.await.is_ok(), key_of == "client", "{version:?}");
        }
    }
}

#[tokio::test]
async fn a_server_must_have_the_key_of_its_certificate() {
    const GREETING: &[u8] = b"NBDMAGICIHAVEOPT\0\x01";
    const STARTTLS_ACK: &[u8] = b"\0\x03\xe8\x89\x04\x55\x65\xa9\0\0\0\x05\0\0\0\x01\0\0\0\0";
    let pki = Pki::new(EC);
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = url(listener.local_addr().unwrap(), &pki.folder) + "&tls-hostname=localhost";
    for version in [&TLS12, &TLS13] {
        for key_of in ["server", "client"] {
            let config = ServerConfig::builder_with_provider(provider())
                .with_protocol_versions(&[version])
                .unwrap()
                .with_no_client_auth()
                .with_cert_resolver(pki.pose_as("server", key_of));
            let first_option = async {
                let (mut socket, _) = listener.accept().await?;
                socket.write_all(GREETING).await?;
                socket.read_exact(&mut [0; 20]).await?;
                socket.write_all(STARTTLS_ACK).await?;
                let acceptor = TlsAcceptor::from(Arc::new(config));
                acceptor.accept(socket).await?.read_u64().await
            };
            let (first_option, _) = futures::join!(first_option, try_connect(&url));
            assert_eq!(first_option.is_ok(), key_of == "server", "{version:?}");
        }
    }
}
