//! The kubeconfig's `auth-provider: oidc`.

use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jiff::Timestamp;
use kube::Config;
use serde_json::Value;

/// kubectl renews a token this long before it expires.
const MARGIN_SECONDS: f64 = 10.0;

pub fn needs_renewal(config: &Config) -> bool {
    let Some(provider) = config.auth_info.auth_provider.as_ref().filter(|it| it.name == "oidc") else { return false };
    let now = Timestamp::now().as_second() as f64;
    provider.config.get("id-token").and_then(|token| expiry(token)).is_none_or(|expiry| expiry < now + MARGIN_SECONDS)
}

fn expiry(token: &str) -> Option<f64> {
    let claims = URL_SAFE_NO_PAD.decode(token.split('.').nth(1)?).ok()?;
    serde_json::from_slice::<Value>(&claims).ok()?["exp"].as_f64()
}

/// Has kubectl renew the token and save it. Many providers take a refresh token only once, so if we used it ourselves
/// and kept the new one from the kubeconfig, the user would be logged out of kubectl.
pub fn renew(kubeconfig: Option<&Path>, context: Option<&str>) -> Result<()> {
    let mut kubectl = Command::new("kubectl");
    kubectl.args(["get", "--raw=/version", "--request-timeout=30s"]).stdout(Stdio::null());
    if let Some(path) = kubeconfig {
        kubectl.arg("--kubeconfig").arg(path);
    }
    if let Some(context) = context {
        kubectl.args(["--context", context]);
    }
    let status =
        kubectl.status().context("your OIDC token has expired, and kubectl, which renews it, cannot be run")?;
    ensure!(status.success(), "your OIDC token has expired, and kubectl could not renew it: log in again");
    Ok(())
}
