//! TLS settings for both legs: the certificate that clients see, and how far the backend's is checked.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use parking_lot::Mutex;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, ServerConfig, SignatureScheme};

use crate::config::{BackendUrl, SslMode, TlsFiles};

pub const ALPN: &[u8] = b"postgresql";

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds with a C compiler alone")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn certificates(path: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let read = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let certificates = read.with_context(|| format!("cannot read certificates from {}", path.display()))?;
    ensure!(!certificates.is_empty(), "{} holds no certificate in PEM form", path.display());
    Ok(certificates)
}

fn private_key(path: &Path) -> anyhow::Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_file(path)
        .with_context(|| format!("cannot read an unencrypted PEM key from {}", path.display()))
}

/// The proxy's certificate, ready for handshakes.
pub struct Identity {
    pub config: Arc<ServerConfig>,
    pub certificate: CertificateDer<'static>,
}

/// The identity in the operator's files. A renewal takes effect at the next [`ServerTls::reload`].
pub struct ServerTls {
    files: TlsFiles,
    current: Mutex<Arc<Identity>>,
}

impl ServerTls {
    pub fn load(files: TlsFiles) -> anyhow::Result<Self> {
        Ok(Self { current: Mutex::new(identity(&files)?), files })
    }

    pub fn identity(&self) -> Arc<Identity> {
        self.current.lock().clone()
    }

    /// Reads the files again, and says whether the certificate is a new one. On an error the old one stays.
    pub fn reload(&self) -> anyhow::Result<bool> {
        if certificates(&self.files.cert)?.first() == Some(&self.identity().certificate) {
            return Ok(false);
        }
        *self.current.lock() = identity(&self.files)?;
        Ok(true)
    }

    /// Reloads once a second, for ever.
    pub async fn follow(tls: Option<&Self>) {
        let Some(tls) = tls else { return std::future::pending().await };
        let mut last_error = None;
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            let reloaded = tls.reload().map_err(|error| format!("{error:#}"));
            match &reloaded {
                Ok(true) => tracing::info!("certificate reloaded"),
                Err(error) if last_error.as_ref() != Some(error) => {
                    tracing::warn!(?error, "the old certificate stays in use")
                }
                _ => {}
            }
            last_error = reloaded.err();
        }
    }
}

fn identity(files: &TlsFiles) -> anyhow::Result<Arc<Identity>> {
    let chain = certificates(&files.cert)?;
    let certificate = chain.first().cloned().context("the certificate chain is empty")?;
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(chain, private_key(&files.key)?)
        .with_context(|| format!("{} is not the key of {}", files.key.display(), files.cert.display()))?;
    config.alpn_protocols = vec![ALPN.to_vec()];
    config.send_tls13_tickets = 0;
    Ok(Arc::new(Identity { config: Arc::new(config), certificate }))
}

/// Settings for connections to the backend. The URL's client certificate is a login of the proxy's own, so it is
/// offered only if `own`; a client's connection must not borrow it.
pub fn client_config(url: &BackendUrl, own: bool) -> anyhow::Result<Arc<ClientConfig>> {
    let trusted = match (url.sslmode, url.sslrootcert.as_deref()) {
        (SslMode::Disable | SslMode::Allow | SslMode::Prefer, _) | (SslMode::Require, None) => None,
        (_, Some(path)) if path == Path::new("system") => Some(rustls_native_certs::load_native_certs().certs),
        (_, Some(path)) => Some(certificates(path)?),
        (_, None) => bail!("sslmode=verify-ca and verify-full need roots: add sslrootcert=FILE or sslrootcert=system"),
    };
    let trust = trusted.map(|certificates| {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates.iter().cloned());
        Trust { roots, certificates }
    });
    let algorithms = provider().signature_verification_algorithms;
    let verifier = Verifier { trust, check_name: url.sslmode == SslMode::VerifyFull, algorithms };
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let mut config = match (&url.sslcert, &url.sslkey) {
        (Some(cert), Some(key)) if own => builder.with_client_auth_cert(certificates(cert)?, private_key(key)?)?,
        _ => builder.with_no_client_auth(),
    };
    config.alpn_protocols = vec![ALPN.to_vec()];
    Ok(Arc::new(config))
}

#[derive(Debug)]
struct Trust {
    roots: RootCertStore,
    certificates: Vec<CertificateDer<'static>>,
}

/// libpq's three degrees of checking: none, the chain, and the chain with the host name.
#[derive(Debug)]
struct Verifier {
    trust: Option<Trust>,
    check_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        end_entity: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if let Some(trust) = &self.trust {
            let parsed = ParsedCertificate::try_from(end_entity)?;
            // A self-signed server certificate given as its own root is usual with libpq, and no chain to rustls.
            if !trust.certificates.contains(end_entity) {
                verify_server_cert_signed_by_trust_anchor(
                    &parsed,
                    &trust.roots,
                    intermediates,
                    now,
                    self.algorithms.all,
                )?;
            }
            if self.check_name {
                verify_server_name(&parsed, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
