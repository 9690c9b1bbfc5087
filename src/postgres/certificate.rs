//! Judges the backend's certificate as libpq would.
//!
//! rustls follows the rules of the web, which differ in three ways that servers set up by PostgreSQL's manual meet: a
//! self-signed certificate may be its own root, a certificate may be of X.509 version 1, and the host may be named only
//! by the common name. Those cases are checked here, and any other chain by rustls.

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{
    CertificateDer, ServerName, SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer, UnixTime,
};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use x509_parser::extensions::GeneralName;
use x509_parser::prelude::{FromDer, X509Certificate, X509Version};

/// libpq's three degrees of checking: none, the chain, and the chain with the host name.
#[derive(Debug)]
pub struct Verifier {
    pub roots: Option<Vec<CertificateDer<'static>>>,
    pub check_name: bool,
    pub algorithms: WebPkiSupportedAlgorithms,
}

fn parse<'a>(der: &'a CertificateDer) -> Result<X509Certificate<'a>, Error> {
    X509Certificate::from_der(der).map(|(_, certificate)| certificate).map_err(|_| CertificateError::BadEncoding.into())
}

fn check_dates(certificate: &X509Certificate, now: UnixTime) -> Result<(), Error> {
    let (validity, now) = (certificate.validity(), i64::try_from(now.as_secs()).unwrap_or(i64::MAX));
    match now {
        _ if now < validity.not_before.timestamp() => Err(CertificateError::NotValidYet.into()),
        _ if now > validity.not_after.timestamp() => Err(CertificateError::Expired.into()),
        _ => Ok(()),
    }
}

/// Whether one of the algorithms finds that a certificate's key made a signature. An algorithm for another kind of key
/// or another hash finds that it did not.
fn is_signed_by(
    signer: &X509Certificate,
    message: &[u8],
    signature: &[u8],
    algorithms: &[&dyn SignatureVerificationAlgorithm],
) -> bool {
    let key = &signer.public_key().subject_public_key.data;
    algorithms.iter().any(|algorithm| algorithm.verify_signature(key, message, signature).is_ok())
}

/// The common name counts only if no alternative name is of the host's kind. A leading `*` stands for one label.
fn has_common_name(certificate: &X509Certificate, host: &ServerName) -> bool {
    let is_of_its_kind = |name: &GeneralName| {
        matches!(
            (name, host),
            (GeneralName::DNSName(_), ServerName::DnsName(_)) | (GeneralName::IPAddress(_), ServerName::IpAddress(_))
        )
    };
    let Ok(alternatives) = certificate.subject_alternative_name() else { return false };
    let host = host.to_str();
    let matches = |name: &str| match name.strip_prefix("*.").zip(host.split_once('.')) {
        Some((domain, (_, own))) => domain.eq_ignore_ascii_case(own),
        None => name.eq_ignore_ascii_case(&host),
    };
    !alternatives.is_some_and(|names| names.value.general_names.iter().any(is_of_its_kind))
        && certificate.subject().iter_common_name().next().and_then(|name| name.as_str().ok()).is_some_and(matches)
}

impl Verifier {
    fn check_chain(
        &self,
        own: &CertificateDer,
        intermediates: &[CertificateDer],
        roots: &[CertificateDer<'static>],
        now: UnixTime,
    ) -> Result<(), Error> {
        let certificate = parse(own)?;
        check_dates(&certificate, now)?;
        // rustls takes a root on trust whatever its dates.
        let roots = roots.iter().filter(|root| parse(root).and_then(|root| check_dates(&root, now)).is_ok());
        if roots.clone().any(|root| root == own) {
            return Ok(());
        }
        if certificate.version() == X509Version::V1 {
            let (signed, signature) = (certificate.tbs_certificate.as_ref(), &certificate.signature_value.data);
            let may_issue = |root: &X509Certificate| {
                root.subject() == certificate.issuer() && (root.is_ca() || root.version() == X509Version::V1)
            };
            let mut issuers = roots.filter_map(|root| parse(root).ok()).filter(may_issue);
            let is_issued = issuers.any(|root| is_signed_by(&root, signed, signature, self.algorithms.all));
            return is_issued.then_some(()).ok_or(CertificateError::UnknownIssuer.into());
        }
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(roots.cloned());
        verify_server_cert_signed_by_trust_anchor(
            &ParsedCertificate::try_from(own)?,
            &store,
            intermediates,
            now,
            self.algorithms.all,
        )
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        host: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if let Some(roots) = &self.roots {
            self.check_chain(own, intermediates, roots, now)?;
            if self.check_name && !has_common_name(&parse(own)?, host) {
                verify_server_name(
                    &ParsedCertificate::try_from(own).or(Err(CertificateError::NotValidForName))?,
                    host,
                )?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let algorithms = self.algorithms.mapping.iter().find(|(scheme, _)| *scheme == signed.scheme);
        match is_signed_by(&parse(certificate)?, message, signed.signature(), algorithms.map_or(&[], |(_, each)| each))
        {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let certificate = parse(certificate)?;
        let key = SubjectPublicKeyInfoDer::from(certificate.public_key().raw);
        verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
