//! Judges the backend's certificate as libpq would.
//!
//! rustls follows the rules of the web, which refuse much of what PostgreSQL's manual sets up: a self-signed certificate
//! that is its own root, one of X.509 version 1, one that names its host only by the common name. They also take a root
//! on trust whatever its dates and constraints. So the chain is walked here. One that carries name constraints, or a
//! critical extension that is not read here, must satisfy rustls as well.

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{
    CertificateDer, ServerName, SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer, UnixTime,
};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use x509_parser::extensions::{GeneralName, ParsedExtension};
use x509_parser::prelude::{FromDer, X509Certificate, X509Version};

/// The certificates that are looked at, of those that a server sends beside its own.
const MAX_CHAIN: usize = 16;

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

/// What holds for every certificate of a chain.
fn check_use(certificate: &X509Certificate, now: UnixTime) -> Result<(), Error> {
    check_dates(certificate, now)?;
    match certificate.extended_key_usage() {
        Ok(usage) if usage.as_ref().is_none_or(|usage| usage.value.server_auth) => Ok(()),
        _ => Err(CertificateError::InvalidPurpose.into()),
    }
}

/// Whether a certificate may sign another, with this many authorities between it and the server's.
fn may_issue(issuer: &X509Certificate, is_root: bool, below: usize) -> bool {
    let is_authority = match issuer.basic_constraints() {
        Ok(Some(limits)) => {
            limits.value.ca && limits.value.path_len_constraint.is_none_or(|most| below <= most as usize)
        }
        Ok(None) => is_root && (issuer.version() == X509Version::V1 || matches!(issuer.key_usage(), Ok(Some(_)))),
        Err(_) => false,
    };
    is_authority && issuer.key_usage().is_ok_and(|usage| usage.is_none_or(|usage| usage.value.key_cert_sign()))
}

fn has_unread_constraints(certificate: &X509Certificate) -> bool {
    use ParsedExtension::{BasicConstraints, ExtendedKeyUsage, KeyUsage, NameConstraints, SubjectAlternativeName};
    certificate.extensions().iter().any(|extension| match extension.parsed_extension() {
        BasicConstraints(_) | KeyUsage(_) | ExtendedKeyUsage(_) | SubjectAlternativeName(_) => false,
        NameConstraints(_) => true,
        _ => extension.critical,
    })
}

impl Verifier {
    /// The certificates from the server's own up to one of the roots.
    fn chain<'a>(
        &self,
        own: &'a CertificateDer,
        intermediates: &'a [CertificateDer],
        roots: &'a [CertificateDer],
        now: UnixTime,
    ) -> Result<Vec<X509Certificate<'a>>, Error> {
        let (mut chain, mut is_anchored) = (vec![parse(own)?], roots.iter().any(|root| root == own));
        check_use(&chain[0], now)?;
        let trusted = roots.iter().map(|der| (der, true));
        let sent = intermediates.iter().take(MAX_CHAIN).map(|der| (der, false));
        let mut unused: Vec<_> =
            trusted.chain(sent).filter_map(|(der, is_root)| Some((parse(der).ok()?, is_root))).collect();
        while !is_anchored {
            let (below, last) = (chain.len() - 1, &chain[chain.len() - 1]);
            let issues = |(issuer, is_root): &(X509Certificate, bool)| {
                issuer.subject().as_raw() == last.issuer().as_raw()
                    && may_issue(issuer, *is_root, below)
                    && check_use(issuer, now).is_ok()
                    && is_signed_by(
                        issuer,
                        last.tbs_certificate.as_ref(),
                        &last.signature_value.data,
                        self.algorithms.all,
                    )
            };
            let (issuer, is_root) =
                unused.remove(unused.iter().position(issues).ok_or(CertificateError::UnknownIssuer)?);
            chain.push(issuer);
            is_anchored = is_root;
        }
        Ok(chain)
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
            let chain = self.chain(own, intermediates, roots, now)?;
            let is_constrained = chain.len() > 1 && chain.iter().any(has_unread_constraints);
            if is_constrained {
                let mut store = RootCertStore::empty();
                store.add_parsable_certificates(roots.iter().cloned());
                let own = ParsedCertificate::try_from(own)?;
                verify_server_cert_signed_by_trust_anchor(&own, &store, intermediates, now, self.algorithms.all)?;
            }
            // rustls holds only the alternative names to the constraints.
            if self.check_name && (is_constrained || !has_common_name(&chain[0], host)) {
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
