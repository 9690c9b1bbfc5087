//! TLS settings for both legs: the certificate that clients see, and how far the backend's is checked.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use parking_lot::Mutex;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ServerConfig};

use super::certificate::Verifier;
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
    let algorithms = provider().signature_verification_algorithms;
    let verifier = Verifier { roots: trusted, check_name: url.sslmode == SslMode::VerifyFull, algorithms };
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
