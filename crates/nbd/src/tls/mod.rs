//! Certificates and keys, read from PEM files.

mod stand_in;
mod verifier;

use std::fmt::Display;
use std::io;
use std::path::Path;
use std::sync::Arc;

use tokio::io::BufReader;
use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::rustls::{ClientConfig, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use self::stand_in::{Leniency, StandIn};
use self::verifier::Verifier;
use crate::wire::require;
use crate::{Link, Stream};

/// A server that has this serves nothing without TLS.
#[derive(Clone)]
pub struct ServerTls {
    acceptor: TlsAcceptor,
    authenticates: bool,
}

impl ServerTls {
    /// With `client_ca`, each client must show a certificate that it signed.
    pub fn load(certificate: &Path, key: &Path, client_ca: Option<&Path>) -> io::Result<Self> {
        let builder = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(io::Error::other)?;
        let builder = match client_ca {
            Some(path) => builder.with_client_cert_verifier(verifier(path)?),
            None => builder.with_no_client_auth(),
        };
        let config = builder.with_cert_resolver(identity(certificate, key)?);
        Ok(Self {
            acceptor: Arc::new(config).into(),
            authenticates: client_ca.is_some(),
        })
    }

    /// Whether only known clients get in.
    pub fn authenticates_clients(&self) -> bool {
        self.authenticates
    }

    /// Sends the queued answer to STARTTLS, and shakes hands. Without `read_ahead` bytes of
    /// buffer, TLS asks the socket for 4 KiB at a time.
    pub(crate) async fn accept(
        &self,
        mut link: Link,
        read_ahead: usize,
    ) -> io::Result<Box<dyn Stream>> {
        require(
            link.received.bytes().is_empty(),
            "plain text after STARTTLS",
        )?;
        link.flush().await?;
        let socket = BufReader::with_capacity(read_ahead.max(1), link.into_stream());
        Ok(Box::new(self.acceptor.accept(socket).await?))
    }
}

/// Reads a folder that is laid out as libnbd and QEMU expect it.
pub(crate) fn connector(folder: &Path) -> io::Result<TlsConnector> {
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(io::Error::other)?
        .dangerous()
        .with_custom_certificate_verifier(verifier(&folder.join("ca-cert.pem"))?);
    let (certificate, key) = (
        folder.join("client-cert.pem"),
        folder.join("client-key.pem"),
    );
    let config = if certificate.exists() || key.exists() {
        builder.with_client_cert_resolver(identity(&certificate, &key)?)
    } else {
        builder.with_no_client_auth()
    };
    Ok(Arc::new(config).into())
}

#[allow(
    deprecated,
    reason = "ring builds quickly; the price is no post-quantum key exchange"
)]
fn provider() -> Arc<CryptoProvider> {
    ring::default_provider().into()
}

fn certificates(path: &Path) -> io::Result<Vec<CertificateDer<'static>>> {
    let pem = std::fs::read(path).map_err(|e| unusable(path, e))?;
    match CertificateDer::pem_slice_iter(&pem).collect::<Result<Vec<_>, _>>() {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        _ => Err(unusable(path, "it holds no certificate in PEM form")),
    }
}

fn private_key(path: &Path) -> io::Result<PrivateKeyDer<'static>> {
    let pem = std::fs::read(path).map_err(|e| unusable(path, e))?;
    // The parser's own error may quote the file.
    PrivateKeyDer::from_pem_slice(&pem)
        .map_err(|_| unusable(path, "it holds no unencrypted private key in PEM form"))
}

/// What this side shows of itself.
fn identity(certificate: &Path, key: &Path) -> io::Result<Arc<SingleCertAndKey>> {
    let chain = certificates(certificate)?;
    let stand_in = StandIn::new(&chain[0], Leniency::default()).certificate;
    let matched =
        CertifiedKey::from_der(vec![stand_in.into_owned()], private_key(key)?, &provider())
            .map_err(|e| mismatch(certificate, key, e))?;
    Ok(Arc::new(CertifiedKey::new(chain, matched.key).into()))
}

/// Trusts the authorities in that file.
fn verifier(path: &Path) -> io::Result<Arc<Verifier>> {
    let algorithms = provider().signature_verification_algorithms;
    let verifier = Verifier::new(certificates(path)?, algorithms);
    verifier.map(Arc::new).map_err(|e| unusable(path, e))
}

fn mismatch(certificate: &Path, key: &Path, why: impl Display) -> io::Error {
    unusable(
        certificate,
        format!("it does not go with the key {}: {why}", key.display()),
    )
}

fn unusable(path: &Path, why: impl Display) -> io::Error {
    let message = format!(
        "cannot use {} for TLS: {why}; check that file",
        path.display()
    );
    io::Error::new(io::ErrorKind::InvalidInput, message)
}
