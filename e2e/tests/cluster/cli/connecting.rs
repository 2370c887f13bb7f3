//! `postern` connects wherever kubectl does, and nowhere else.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use postern_e2e::cluster::{self, host_command, program, run, state_dir, text};
use postern_e2e::{Background, Tenant, Visitor, eventually, web};
use serde_json::{Value, json};
use tempfile::TempDir;

/// What a user reads is in our own words, not in those of each layer that an error has passed.
fn is_plain(message: &str) -> bool {
    !["Error", "error (", "os error", "{", "s3cr"].iter().any(|jargon| message.contains(jargon))
}

#[test]
fn it_goes_through_the_proxy_that_kubectl_would_choose() -> Result<()> {
    let _turn = cluster::shared();
    let (laptop, folder) = (Visitor::new()?, TempDir::new()?);
    let server = cluster::get(&["endpointslice", "kubernetes"])?["endpoints"][0]["addresses"][0].take();
    let server = text(&server)?;
    let (kubeconfig, settings) = (folder.path().join("kubeconfig"), folder.path().join("tinyproxy.conf"));
    fs::write(&settings, "Listen 127.0.0.1\nPort 3128\nBasicAuth user s3cret\n")?;
    let _http = Background::start(&laptop.name, &["tinyproxy", "-d", "-c", &settings.to_string_lossy()])?;
    let _socks = Background::start(&laptop.name, &["microsocks", "-i", "127.0.0.1", "-u", "user", "-P", "s3cr@t"])?;
    let (http, socks) = ("http://user:s3cret@127.0.0.1:3128", "socks5://user:s3cr%40t@127.0.0.1");
    let (closed, wrong_password) = ("http://127.0.0.1:9", "http://user:s3cr@127.0.0.1:3128");

    for (https_proxy, no_proxy, proxy_url, connects) in [
        (http, "", None, true),
        (socks, "", None, true),
        ("user:s3cret@127.0.0.1:3128", "", None, true),
        (wrong_password, "", None, false),
        (closed, "other.example", None, false),
        (closed, &format!("<local>, {server},"), None, true),
        (closed, "172.30.0.0/24", None, true),
        (closed, "", Some(socks), true),
        (http, "*", Some(closed), false),
    ] {
        let mut config = cluster::kubeconfig()?;
        config["clusters"][0]["cluster"]["server"] = json!(format!("https://{server}:6443"));
        config["clusters"][0]["cluster"]["proxy-url"] = json!(proxy_url);
        fs::write(&kubeconfig, config.to_string())?;
        let attempt = |line: &[&str]| {
            let mut command = host_command(&laptop.name, line);
            command.env("HTTPS_PROXY", https_proxy).env("NO_PROXY", no_proxy).env_remove("no_proxy");
            run(command.env("KUBECONFIG", &kubeconfig), "")
        };
        let case = format!("HTTPS_PROXY={https_proxy} NO_PROXY={no_proxy} proxy-url={proxy_url:?}");
        // The proxies may still be starting.
        eventually(|| {
            let theirs = attempt(&["kubectl", "get", "--raw=/version"]);
            ensure!(theirs.is_ok() == connects, "kubectl with {case}: {theirs:?}");
            Ok(())
        })?;
        match attempt(&["postern", "bridge", "list"]).map_err(|error| error.to_string()) {
            Ok(_) => ensure!(connects, "it went past the proxy with {case}"),
            Err(error) => {
                ensure!(!connects && error.contains("through the proxy") && is_plain(&error), "{case}: {error}")
            }
        }
    }
    // Loopback is never proxied.
    run(program("postern").args(["bridge", "list"]).env("HTTPS_PROXY", closed).env("NO_PROXY", "other"), "").map(drop)
}

/// A token that may list the peers of this tenant.
fn viewers_token(tenant: &Tenant) -> Result<String> {
    let account = format!("--serviceaccount={}:default", tenant.name);
    tenant.kubectl(&["create", "rolebinding", "viewer", "--clusterrole=postern-wireguard-read", &account])?;
    Ok(eventually(|| tenant.kubectl(&["create", "token", "default"]))?.trim().into())
}

/// `postern peer list` as this user, whose file comes after one that does not exist.
fn list_peers_as(user: Value, tenant: &Tenant, folder: &Path) -> Result<Command> {
    let mut config = cluster::kubeconfig()?;
    config["users"][0]["user"] = user;
    fs::write(folder.join("kubeconfig"), config.to_string())?;
    let mut command = program("postern");
    command.args(["peer", "list", "-n", &tenant.name]).env("PATH", state_dir().join("bin"));
    command.env("KUBECONFIG", format!("{0}/absent:{0}/kubeconfig", folder.display()));
    Ok(command)
}

#[test]
fn it_logs_in_with_an_exec_plugin_beside_the_kubeconfig() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, folder) = (Tenant::new("exec")?, TempDir::new()?);
    let (version, plugin) = ("client.authentication.k8s.io/v1", folder.path().join("login"));
    fs::write(&plugin, "#!/bin/sh\n[ \"$ANSWER\" ] || { echo 'please log in' >&2; exit 1; }\necho \"$ANSWER\"\n")?;
    fs::set_permissions(&plugin, fs::Permissions::from_mode(0o755))?;
    let list_with = |command: &str, token: Option<&str>| {
        let answer =
            token.map(|token| json!({"apiVersion": version, "kind": "ExecCredential", "status": {"token": token}}));
        let env = json!([{"name": "ANSWER", "value": answer.map(|it| it.to_string()).unwrap_or_default()}]);
        let exec = json!({"apiVersion": version, "command": command, "env": env, "interactiveMode": "Never"});
        run(&mut list_peers_as(json!({"exec": exec}), &tenant, folder.path())?, "")
    };
    let token = viewers_token(&tenant)?;
    eventually(|| list_with("./login", Some(&token)))?;
    for (command, token, words) in [
        ("./login", None, "please log in"),
        ("./login", Some("wrong"), "does not accept your credentials"),
        ("absent-plugin", None, "credential plugin cannot be run"),
    ] {
        let error = list_with(command, token).expect_err("it logged in").to_string();
        ensure!(error.contains(words) && is_plain(&error), "{error}");
    }
    Ok(())
}

#[test]
fn an_expired_oidc_token_is_renewed_and_the_new_refresh_token_is_kept() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, folder) = (Tenant::new("oidc")?, TempDir::new()?);
    // A service account's token is an ID token of the cluster's own issuer.
    let renewed = json!({"id_token": viewers_token(&tenant)?, "access_token": "unused", "refresh_token": "second"});
    let issuer = web::serve(move |address, path| {
        let discovery = json!({"token_endpoint": format!("http://{address}/token")});
        Some(if path == "/token" { &renewed } else { &discovery }.to_string().into())
    })?;
    let config = json!({
        "idp-issuer-url": format!("http://{issuer}"), "client-id": "postern", "refresh-token": "first",
        "id-token": format!("e30.{}.", URL_SAFE_NO_PAD.encode(r#"{"exp":1}"#)),
    });
    let mut list = list_peers_as(json!({"auth-provider": {"name": "oidc", "config": config}}), &tenant, folder.path())?;
    eventually(|| run(&mut list, ""))?;
    ensure!(fs::read_to_string(folder.path().join("kubeconfig"))?.contains("refresh-token: second"));
    // A token that is still good needs no kubectl.
    run(list.env("PATH", ""), "").map(drop)
}
