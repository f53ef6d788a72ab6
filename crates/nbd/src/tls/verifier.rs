//! Checks the peer's certificate as rustls would, but through its stand-in.

use std::sync::Arc;

use tokio_rustls::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use tokio_rustls::rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use tokio_rustls::rustls::crypto::{self, WebPkiSupportedAlgorithms};
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::ParsedCertificate;
use tokio_rustls::rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use tokio_rustls::rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, OtherError, RootCertStore,
    SignatureScheme,
};
use webpki::{EndEntityCert, KeyUsage};

use super::stand_in::{Leniency, StandIn};

#[derive(Debug)]
pub(super) struct Verifier {
    trusted: Vec<CertificateDer<'static>>,
    roots: RootCertStore,
    root_names: Vec<DistinguishedName>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    pub fn new(
        trusted: Vec<CertificateDer<'static>>,
        algorithms: WebPkiSupportedAlgorithms,
    ) -> Result<Self, Error> {
        let mut roots = RootCertStore::empty();
        for certificate in &trusted {
            roots.add(certificate.clone())?;
        }
        Ok(Self {
            trusted,
            root_names: roots.subjects(),
            roots,
            algorithms,
        })
    }

    fn is_trusted_itself(&self, certificate: &CertificateDer<'_>) -> bool {
        self.trusted.iter().any(|trusted| trusted == certificate)
    }
}

/// The proof that the peer has its certificate's key, which both traits ask for in the same words.
macro_rules! handshake_signatures {
    ($($check:ident),*) => {
        $(fn $check(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let stand_in = StandIn::new(certificate, Leniency::default());
            crypto::$check(message, &stand_in.certificate, signed, &self.algorithms)
        })*

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.algorithms.supported_schemes()
        }
    };
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let leniency = Leniency {
            common_name: true,
            authority: self.is_trusted_itself(certificate),
        };
        let stand_in = StandIn::new(certificate, leniency);
        let parsed = ParsedCertificate::try_from(&stand_in.certificate)?;
        stand_in.verify_with(self.algorithms.all, |algorithms| {
            verify_server_cert_signed_by_trust_anchor(&parsed, &self.roots, chain, now, algorithms)
        })?;
        verify_server_name(&parsed, name)?;
        Ok(ServerCertVerified::assertion())
    }

    handshake_signatures!(verify_tls12_signature, verify_tls13_signature);
}

impl ClientCertVerifier for Verifier {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &self.root_names
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        let leniency = Leniency {
            common_name: false,
            authority: self.is_trusted_itself(certificate),
        };
        let stand_in = StandIn::new(certificate, leniency);
        let parsed = EndEntityCert::try_from(&stand_in.certificate).map_err(refusal)?;
        let (roots, usage) = (&self.roots.roots, KeyUsage::client_auth());
        let verified = stand_in.verify_with(self.algorithms.all, |algorithms| {
            parsed.verify_for_usage(algorithms, roots, chain, now, usage, None, None)
        });
        verified.map_err(refusal)?;
        Ok(ClientCertVerified::assertion())
    }

    handshake_signatures!(verify_tls12_signature, verify_tls13_signature);
}

/// The kind decides which alert the client gets, which is all that it learns.
fn refusal(error: webpki::Error) -> Error {
    use webpki::Error::*;
    Error::InvalidCertificate(match error {
        BadDer | BadDerTime | TrailingData(_) => CertificateError::BadEncoding,
        CertExpired { time, not_after } => CertificateError::ExpiredContext { time, not_after },
        CertNotValidYet { time, not_before } => {
            CertificateError::NotValidYetContext { time, not_before }
        }
        UnknownIssuer => CertificateError::UnknownIssuer,
        InvalidSignatureForPublicKey => CertificateError::BadSignature,
        RequiredEkuNotFoundContext(_) => CertificateError::InvalidPurpose,
        other => CertificateError::Other(OtherError(Arc::new(other))),
    })
}
