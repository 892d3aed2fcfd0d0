//! The bearer token and TLS, for both ends of a connection.

use anyhow::{Context, Result, anyhow, bail};
use replug_core::Digest;
use std::path::Path;
use std::sync::Arc;
use subtle::ConstantTimeEq;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};

/// A connection of any kind.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// The bearer token. It has no `Debug` or `Display`, so it cannot slip into a log.
pub struct Token(String);

impl Token {
    /// From the file, or else from `REPLUG_TOKEN`.
    pub fn load(file: Option<&Path>) -> Result<Option<Self>> {
        match (file, std::env::var_os("REPLUG_TOKEN")) {
            (Some(file), _) => Self::read(file).map(Some),
            (None, Some(text)) => Self::parse(&text.to_string_lossy(), "REPLUG_TOKEN").map(Some),
            (None, None) => Ok(None),
        }
    }

    pub fn read(file: &Path) -> Result<Self> {
        let text = replug_watcher::text::read(file).map_err(|error| anyhow!(error))?;
        Self::parse(&text, &file.display().to_string())
    }

    fn parse(text: &str, place: &str) -> Result<Self> {
        let token = text.trim();
        if token.is_empty() || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
            bail!(
                "{place} must hold one word of ASCII, such as the output of `openssl rand -hex 32`"
            );
        }
        Ok(Self(token.into()))
    }

    pub fn header(&self) -> String {
        format!("Bearer {}", self.0)
    }

    /// Whether an `Authorization` header holds this token. Digests are compared, so that the time
    /// taken reveals nothing of the token, not even its length.
    pub fn admits(&self, header: &str) -> bool {
        let (scheme, given) = header.split_once(' ').unwrap_or_default();
        let [given, own] = [given.trim(), &self.0].map(|token| Digest::of(token).to_string());
        scheme.eq_ignore_ascii_case("bearer") && bool::from(given.as_bytes().ct_eq(own.as_bytes()))
    }
}

#[allow(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but the Consul client needs it anyway"
)]
fn crypto_provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let read = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let all = read.with_context(|| format!("cannot read {}", path.display()))?;
    if all.is_empty() {
        bail!("{} holds no PEM certificate", path.display());
    }
    Ok(all)
}

pub fn tls_acceptor(certificate: Option<&Path>, key: Option<&Path>) -> Result<Option<TlsAcceptor>> {
    let (certificate, key) = match (certificate, key) {
        (None, None) => return Ok(None),
        (Some(certificate), Some(key)) => (certificate, key),
        _ => bail!("give both tls-cert and tls-key, or neither"),
    };
    // The parser's own message may quote a line of the key.
    let secret = PrivateKeyDer::from_pem_file(key)
        .map_err(|_| anyhow!("cannot read a PEM private key from {}", key.display()))?;
    let config = ServerConfig::builder_with_provider(crypto_provider())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(read_certificates(certificate)?, secret);
    let config = config.with_context(|| {
        format!(
            "{} is not the key of {}",
            key.display(),
            certificate.display()
        )
    })?;
    Ok(Some(Arc::new(config).into()))
}

/// Trusts the authority in this file, or else the system's.
pub fn tls_connector(authority: Option<&Path>) -> Result<TlsConnector> {
    let trusted = match authority {
        Some(path) => read_certificates(path)?,
        None => rustls_native_certs::load_native_certs().certs,
    };
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(trusted);
    let config = ClientConfig::builder_with_provider(crypto_provider())
        .with_safe_default_protocol_versions()?;
    Ok(Arc::new(config.with_root_certificates(roots).with_no_client_auth()).into())
}
