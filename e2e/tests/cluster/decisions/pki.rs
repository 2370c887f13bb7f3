//! Certificates for one test.

use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;
use postern_e2e::Tenant;
use postern_e2e::cluster::{run, state_dir};
use tempfile::TempDir;

/// In the state folder, which every host sees.
pub struct Authority(TempDir);

pub struct Identity {
    pub certificate: PathBuf,
    pub key: PathBuf,
    pub authority: PathBuf,
}

impl Authority {
    pub fn new() -> Result<Self> {
        let authority = Self(TempDir::new_in(state_dir().join("run").canonicalize()?)?);
        authority.openssl("ca", &[])?;
        Ok(authority)
    }

    /// `names` is a list of SANs as OpenSSL writes it, such as `DNS:a.example,URI:b://c`.
    pub fn issue(&self, name: &str, names: &str) -> Result<Identity> {
        let names = format!("subjectAltName={names}");
        let leaf = ["-CA", "ca.crt", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE", "-addext", &names];
        self.openssl(name, &leaf)?;
        let file = |name: String| self.0.path().join(name);
        let authority = file("ca.crt".into());
        Ok(Identity { certificate: file(format!("{name}.crt")), key: file(format!("{name}.key")), authority })
    }

    fn openssl(&self, name: &str, more: &[&str]) -> Result<()> {
        let mut openssl = Command::new("openssl");
        openssl.args("req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days 1".split(' ')).args(more);
        openssl.args([
            "-subj",
            &format!("/CN={name}"),
            "-keyout",
            &format!("{name}.key"),
            "-out",
            &format!("{name}.crt"),
        ]);
        run(openssl.current_dir(&self.0), "").map(drop)
    }
}

impl Identity {
    /// Makes a Secret with the keys that cert-manager would give it.
    pub fn store(&self, tenant: &Tenant, secret: &str) -> Result<()> {
        let files = [("tls.crt", &self.certificate), ("tls.key", &self.key), ("ca.crt", &self.authority)];
        let [certificate, key, authority] = files.map(|(key, file)| format!("--from-file={key}={}", file.display()));
        tenant.kubectl(&["create", "secret", "generic", secret, &certificate, &key, &authority]).map(drop)
    }
}
