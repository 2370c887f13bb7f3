//! TLS on the hop from the proxy.

use std::path::PathBuf;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};

use crate::mounted::{Cause, LoadError, Mounted};

#[derive(Debug, Default, clap::Args)]
pub struct TlsFiles {
    /// Serve decisions over TLS with this certificate chain, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    pub tls_cert: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,
    /// Admit only clients with a certificate from one of these authorities, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    pub client_ca: Option<PathBuf>,
}

impl TlsFiles {
    /// `None`: plain HTTP.
    pub fn load(&self) -> Result<Option<Arc<Mounted<ServerConfig>>>, LoadError> {
        let paths: Vec<_> = [&self.tls_cert, &self.tls_key, &self.client_ca].into_iter().flatten().cloned().collect();
        (!paths.is_empty()).then(|| Mounted::load("TLS files", paths, configure)).transpose()
    }
}

fn configure(files: &[Vec<u8>]) -> Result<ServerConfig, Cause> {
    let [chain, key, authorities @ ..] = files else { return Err("a certificate needs its key".into()) };
    #[expect(deprecated, reason = "ring has no post-quantum key exchange, but the API client already links it")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let clients = match authorities.first() {
        None => WebPkiClientVerifier::no_client_auth(),
        Some(authorities) => {
            let mut roots = RootCertStore::empty();
            certificates(authorities, "--client-ca")?.into_iter().try_for_each(|authority| roots.add(authority))?;
            WebPkiClientVerifier::builder_with_provider(roots.into(), Arc::clone(&provider)).build()?
        }
    };
    // The parser's own errors quote the line that it stopped at.
    let key = PrivateKeyDer::from_pem_slice(key).map_err(|_| "--tls-key holds no private key in PEM")?;
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(clients)
        .with_single_cert(certificates(chain, "--tls-cert")?, key)?;
    config.alpn_protocols = vec![b"http/1.1".into()];
    Ok(config)
}

fn certificates(pem: &[u8], option: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let all = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>().ok();
    all.filter(|all| !all.is_empty()).ok_or_else(|| format!("{option} holds no certificate in PEM, or a broken one"))
}
