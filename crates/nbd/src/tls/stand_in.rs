//! Lets webpki verify what openssl makes by default, and GnuTLS's users accept: certificates of
//! version 1, those that name their server only in the common name, and self-signed ones, which
//! call themselves an authority.
//!
//! webpki is shown a stand-in that says the same in version 3, with a subjectAltName. It makes all
//! its checks on that, name constraints too, but checks the issuer's signature on the original.

use std::net::IpAddr;

use tokio_rustls::rustls::pki_types::{
    AlgorithmIdentifier, CertificateDer, InvalidSignature, SignatureVerificationAlgorithm,
};
use x509_cert::der::asn1::{Any, Ia5String, ObjectIdentifier, OctetString};
use x509_cert::der::oid::AssociatedOid;
use x509_cert::der::{self, Decode, Encode, Tag, TagNumber, Tagged};
use x509_cert::ext::Extension;
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{BasicConstraints, SubjectAltName};
use x509_cert::{Certificate, TbsCertificate, Version};

/// RFC 4519, section 2.3.
const COMMON_NAME: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.4.3");
/// The optional fields of a `TBSCertificate` that change. RFC 5280, section 4.1.
const VERSION_FIELD: Tag = explicit(0);
const EXTENSIONS_FIELD: Tag = explicit(3);

/// What a certificate is forgiven, beside its version.
#[derive(Clone, Copy, Default)]
pub(super) struct Leniency {
    /// Without a subjectAltName, its common name is taken for its host.
    pub common_name: bool,
    /// It may be an authority's own.
    pub authority: bool,
}

#[derive(Debug)]
pub(super) struct StandIn<'a> {
    pub certificate: CertificateDer<'a>,
    /// `None` if the certificate stands for itself.
    signed_part: Option<SignedPart>,
}

#[derive(Debug)]
struct SignedPart {
    original: Vec<u8>,
    rewritten: Vec<u8>,
}

/// Checks a signature on the stand-in against the original, and any other as it is.
#[derive(Debug)]
struct OnOriginal<'a> {
    algorithm: &'a dyn SignatureVerificationAlgorithm,
    signed_part: Option<&'a SignedPart>,
}

impl<'a> StandIn<'a> {
    /// What cannot be parsed stands for itself, and is left for webpki to refuse.
    pub fn new(original: &'a CertificateDer<'_>, leniency: Leniency) -> Self {
        let rewritten = rewrite(original, leniency).ok().flatten();
        rewritten.unwrap_or_else(|| Self {
            certificate: original.as_ref().into(),
            signed_part: None,
        })
    }

    /// Gives `verify` the algorithms with which to check the stand-in's chain.
    pub fn verify_with<T>(
        &self,
        algorithms: &[&dyn SignatureVerificationAlgorithm],
        verify: impl FnOnce(&[&dyn SignatureVerificationAlgorithm]) -> T,
    ) -> T {
        let signed_part = self.signed_part.as_ref();
        let on_original = algorithms.iter().map(|&algorithm| OnOriginal {
            algorithm,
            signed_part,
        });
        let on_original: Vec<_> = on_original.collect();
        verify(&on_original.iter().map(|each| each as _).collect::<Vec<_>>())
    }
}

fn rewrite(bytes: &[u8], leniency: Leniency) -> der::Result<Option<StandIn<'static>>> {
    let parsed = Certificate::from_der(bytes)?;
    let content = parsed.tbs_certificate();
    let mut extensions = content.extensions().cloned().unwrap_or_default();
    let is_named = (extensions.iter()).any(|extension| extension.extn_id == SubjectAltName::OID);
    let host = host_in(content).filter(|_| !is_named && leniency.common_name);
    match content.version() {
        Version::V1 if content.extensions().is_none() => {}
        Version::V3 if host.is_some() || leniency.authority => {}
        _ => return Ok(None),
    }
    if leniency.authority {
        extensions.retain(|extension| extension.extn_id != BasicConstraints::OID);
    }
    if let Some(host) = host {
        extensions.push(Extension {
            extn_id: SubjectAltName::OID,
            critical: false,
            extn_value: OctetString::new(SubjectAltName(vec![host]).to_der()?)?,
        });
    }
    // Every other field is carried over byte for byte.
    let mut parts = Vec::<Any>::from_der(bytes)?;
    let Some(original) = parts.first_mut() else {
        return Ok(None);
    };
    let mut fields: Vec<Any> = original.decode_as()?;
    fields.retain(|field| ![VERSION_FIELD, EXTENSIONS_FIELD].contains(&field.tag()));
    fields.insert(0, Any::new(VERSION_FIELD, Version::V3.to_der()?)?);
    if !extensions.is_empty() {
        fields.push(Any::new(EXTENSIONS_FIELD, extensions.to_der()?)?);
    }
    let signed_part = SignedPart {
        original: original.to_der()?,
        rewritten: fields.to_der()?,
    };
    *original = Any::encode_from(&fields)?;
    Ok(Some(StandIn {
        certificate: parts.to_der()?.into(),
        signed_part: Some(signed_part),
    }))
}

/// Of several common names none counts, since an issuer may have checked only one.
fn host_in(content: &TbsCertificate) -> Option<GeneralName> {
    let subject = content.subject();
    let count = subject
        .iter()
        .filter(|part| part.oid == COMMON_NAME)
        .count();
    let name = subject.common_name().ok()?.filter(|_| count == 1)?;
    let address = |octets: &[u8]| OctetString::new(octets).map(GeneralName::IpAddress);
    match name.value().parse() {
        Ok(IpAddr::V4(v4)) => address(&v4.octets()).ok(),
        Ok(IpAddr::V6(v6)) => address(&v6.octets()).ok(),
        Err(_) => Ia5String::new(&*name.value())
            .map(GeneralName::DnsName)
            .ok(),
    }
}

const fn explicit(number: u32) -> Tag {
    Tag::ContextSpecific {
        constructed: true,
        number: TagNumber(number),
    }
}

impl SignatureVerificationAlgorithm for OnOriginal<'_> {
    fn verify_signature(
        &self,
        public_key: &[u8],
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), InvalidSignature> {
        let message = match self.signed_part {
            Some(part) if message == part.rewritten => &part.original,
            _ => message,
        };
        (self.algorithm).verify_signature(public_key, message, signature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        self.algorithm.public_key_alg_id()
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        self.algorithm.signature_alg_id()
    }
}
