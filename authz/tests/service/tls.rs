//! TLS and mutual TLS on the hop from the proxy.

use std::io::{self, Read};
use std::sync::Arc;

use postern_authz::TlsFiles;
use rcgen::{BasicConstraints, Certificate, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use rustls::pki_types::PrivateKeyDer;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use serde_json::json;
use tempfile::TempDir;

use crate::client::Ask;
use crate::eventually;
use crate::fixture::{LIMITS, Running};
use crate::limits::IMPATIENT;
use crate::settings::replace;

struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    fn new() -> Self {
        let mut parameters = CertificateParams::default();
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self(CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap())
    }

    fn issue(&self) -> (Certificate, KeyPair) {
        let key = KeyPair::generate().unwrap();
        (CertificateParams::new(["authz".into()]).unwrap().signed_by(&key, &self.0).unwrap(), key)
    }

    /// Writes a server's files.
    fn equip(&self, folder: &TempDir, mutual: bool) -> TlsFiles {
        let write = |name: &str, pem: String| {
            replace(&folder.path().join(name), &pem);
            folder.path().join(name)
        };
        let (certificate, key) = self.issue();
        TlsFiles {
            tls_cert: Some(write("tls.crt", certificate.pem())),
            tls_key: Some(write("tls.key", key.serialize_pem())),
            client_ca: mutual.then(|| write("ca.crt", self.0.pem())),
        }
    }

    /// Calls a server that must have this authority's certificate, with one from `own` if that is given.
    fn call(&self, service: &Running, own: Option<&Self>) -> io::Result<u16> {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        #[expect(deprecated, reason = "the server uses ring too")]
        let config = ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
        let config = config.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots);
        let config = match own.map(Self::issue) {
            Some((certificate, key)) => {
                let key = PrivateKeyDer::Pkcs8(key.serialize_der().into());
                config.with_client_auth_cert(vec![certificate.into()], key).unwrap()
            }
            None => config.with_no_client_auth(),
        };
        let connection = ClientConnection::new(Arc::new(config), "authz".try_into().unwrap()).unwrap();
        Ask::new("GET", "/healthz").over(StreamOwned::new(connection, service.connect())).map(|reply| reply.status)
    }
}

#[test]
fn over_tls_a_client_needs_no_certificate_and_cannot_speak_plain_http() {
    let (authority, folder) = (Authority::new(), TempDir::new().unwrap());
    let service = Running::start_with(json!({}), &authority.equip(&folder, false), LIMITS);
    assert_eq!(authority.call(&service, None).unwrap(), 200);
    assert!(Ask::new("GET", "/healthz").over(service.connect()).is_err());
}

#[test]
fn over_mutual_tls_only_a_client_of_the_configured_authority_is_served() {
    let (authority, folder) = (Authority::new(), TempDir::new().unwrap());
    let service = Running::start_with(json!({}), &authority.equip(&folder, true), LIMITS);
    assert_eq!(authority.call(&service, Some(&authority)).unwrap(), 200);
    assert!(authority.call(&service, None).is_err() && authority.call(&service, Some(&Authority::new())).is_err());
    eventually(|| service.metric(r#"dropped_connections_total{cause="tls"}"#) == 2);
}

#[test]
fn renewed_certificates_apply_without_a_restart_and_a_key_that_does_not_fit_is_not_taken() {
    let (old, new, folder) = (Authority::new(), Authority::new(), TempDir::new().unwrap());
    let service = Running::start_with(json!({}), &old.equip(&folder, true), LIMITS);
    replace(&folder.path().join("tls.key"), &new.issue().1.serialize_pem());
    eventually(|| service.metric(r#"reload_failed{file="TLS files"}"#) == 1);
    assert_eq!(old.call(&service, Some(&old)).unwrap(), 200);

    new.equip(&folder, true);
    eventually(|| new.call(&service, Some(&new)).is_ok());
    assert!(new.call(&service, Some(&old)).is_err());
}

#[test]
fn a_client_that_never_shakes_hands_is_dropped() {
    let folder = TempDir::new().unwrap();
    let service = Running::start_with(json!({}), &Authority::new().equip(&folder, true), IMPATIENT);
    assert_eq!(service.connect().read(&mut [0]).unwrap(), 0);
}
