//! Where keys are, and who can get at them.

use std::process::Command;

use anyhow::{Result, ensure};
use postern_e2e::cluster::{self, host_command, kubectl, text};
use postern_e2e::postern::{Instance, NAMESPACE};
use postern_e2e::{KeyPair, Object, eventually};
use serde_json::json;

use super::{Laptop, peer, secret, setting};
use crate::private::Estate;

/// The files under a folder that contain `needle`, which stays out of the command line.
fn files_with(needle: &str, mut shell: Command, folder: &str) -> Result<String> {
    ensure!(needle.len() > 40, "that is not a key");
    cluster::run(shell.args(["-c", r#"grep -rlFf - "$0"/; [ $? -le 1 ]"#, folder]), needle)
}

#[test]
fn no_private_key_reaches_etcd_and_no_secret_reaches_a_log_a_plan_or_an_event() -> Result<()> {
    let _turn = cluster::shared();
    let estate = Estate::new("secrecy")?;
    let laptop = Laptop::new(&estate.tenant, "laptop")?;
    laptop.reaches([estate.database])?;
    let [private, preshared] = ["PrivateKey", "PresharedKey"].map(|key| setting(&laptop.config, key));

    let in_etcd = |needle: &str| files_with(needle, host_command("control-plane", &["sh"]), "/var/lib/etcd");
    assert_ne!(in_etcd(text(&laptop.peer.get()?["spec"]["publicKey"])?)?, "", "the search does not work");
    assert_ne!(in_etcd(preshared)?, "", "the search does not see Secrets");
    assert_eq!(in_etcd(private)?, "");

    let pods = [Instance::operators()?, Instance::daemons()?, Instance::decision_services()?];
    let logs = pods.iter().flatten().map(Instance::log).collect::<Result<Vec<_>>>()?;
    assert!(!logs.is_empty() && logs.iter().all(|log| !log.is_empty()), "a log is missing");
    // A local cluster keeps its own programs' logs there, and those of pods that have gone.
    let all_logs = cluster::state_dir().join("logs");
    let kinds = "postern,plans.postern.dev,allocations.postern.dev,nodereports.postern.dev,events";
    let objects = kubectl(&["get", kinds, "--all-namespaces", "--output=json"])?;
    for key in [private, preshared, secret(NAMESPACE, "postern-gateway", "key")?.trim()] {
        assert!(logs.iter().all(|log| !log.contains(key)), "a key is in a log");
        if all_logs.exists() {
            assert_eq!(files_with(key, Command::new("sh"), &all_logs.to_string_lossy())?, "");
        }
        assert!(!objects.contains(key), "a key is in an object that is no Secret");
    }
    Ok(())
}

#[test]
fn only_a_gateway_node_can_read_the_gateways_key() -> Result<()> {
    let _turn = cluster::shared();
    let read = |who: &[&str]| {
        kubectl(&[&["get", "secret", "postern-gateway", "--namespace", NAMESPACE, "--output=name"], who].concat())
    };
    read(&["--as=system:node:gateway-1", "--as-group=system:nodes"])?;
    let others: [&[&str]; 3] = [
        &["--as=system:node:web-1", "--as-group=system:nodes"],
        &["--as=system:node:db-1", "--as-group=system:nodes"],
        &["--as=system:serviceaccount:postern-system:postern-node"],
    ];
    for who in others {
        let error = read(who).expect_err("the key was read");
        assert!(error.to_string().contains("(Forbidden)"), "{error}");
    }
    Ok(())
}

#[test]
fn a_secret_that_is_not_posterns_is_left_alone_and_named_in_the_status() -> Result<()> {
    let _turn = cluster::shared();
    let estate = Estate::new("foreign")?;
    let (tenant, peer) = (&estate.tenant, peer(&estate.tenant, "laptop"));
    tenant.kubectl(&["create", "secret", "generic", "laptop-wireguard", "--from-literal=wg.conf=mine"])?;
    peer.apply(json!({"publicKey": KeyPair::new()?.public}))?;
    eventually(|| {
        let status = peer.status()?;
        let ready = Object::condition(&status, "Ready");
        ensure!(ready["status"] != "True" && text(&ready["message"])?.contains("laptop-wireguard failed"), "{status}");
        ensure!(status["configSecret"].is_null(), "{status}");
        Ok(())
    })?;
    assert_eq!(secret(&tenant.name, "laptop-wireguard", "wg.conf")?, "mine");

    tenant.kubectl(&["delete", "secret", "laptop-wireguard"])?;
    peer.wait_until_ready()?;
    peer.delete()?;
    tenant.kubectl(&["wait", "secret", "laptop-wireguard", "--for=delete", "--timeout=60s"]).map(drop)
}
