//! What a peer's status and Secret say.

use anyhow::{Result, ensure};
use postern_e2e::cluster::{self, text};
use postern_e2e::{KeyPair, Object, Tenant, Visitor, eventually};
use serde_json::json;

use super::{declare_peer, peer, secret, setting};
use crate::private::{Estate, apply_page, spec};

#[test]
fn the_stored_configuration_needs_only_its_private_key_and_follows_the_tenants_services() -> Result<()> {
    let _turn = cluster::shared();
    let (estate, host) = (Estate::new("gitops")?, Visitor::new()?);
    let (peer, keys) = declare_peer(&estate.tenant, "laptop")?;
    let status = peer.status()?;
    let stored = || secret(&estate.tenant.name, text(&status["configSecret"])?, "wg.conf");
    let config = stored()?;

    let names = Vec::from_iter(config.lines().filter_map(|line| Some(line.split_once(" = ")?.0)));
    assert_eq!(names, ["Address", "PublicKey", "PresharedKey", "Endpoint", "AllowedIPs", "PersistentKeepalive"]);
    let addresses = format!("{}/128, {}/32", text(&status["address"])?, text(&status["addressV4"])?);
    assert!(setting(&config, "Address") == addresses && addresses.starts_with("fd00:6d16:ffff::"), "{addresses}");
    assert!(config.ends_with(&format!("# hosting-cli:services\n# echo={}\n", estate.database)));
    host.wg_quick(&config.replace("[Interface]", &format!("[Interface]\nPrivateKey = {}", keys.private)))?;
    host.caller()?.reaches([estate.database])?;

    estate.object.enforce(spec(&estate.tenant, &[("mysql", "db-1", 3306)]))?;
    eventually(|| {
        ensure!(stored()?.ends_with(&format!("services\n# mysql={}\n", estate.database.ip())), "mysql is not listed");
        Ok(())
    })
}

#[test]
fn the_documented_peer_is_not_entitled_until_its_subscription_has_the_module() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("entitled")?;
    let (object, peer) = (tenant.object(), peer(&tenant, "desktop"));
    apply_page("vpn.md", &tenant)?;
    peer.wait_until_ready()?;
    let address = peer.status()?["address"].take();

    let subscriptions = json!([{"id": "sub_1", "modules": []}, {"id": "sub_2", "modules": ["wireguard"]}]);
    peer.patch(json!({"subscriptionId": "sub_1"}))?;
    object.patch(json!({"subscriptions": subscriptions}))?;
    let status = peer.wait_until_not_ready("NotEntitled")?;
    assert!(text(&Object::condition(&status, "Ready")["message"])?.contains("sub_1"), "{status}");
    assert_ne!(Object::condition(&status, "Active")["status"], "True", "{status}");

    peer.patch(json!({"subscriptionId": "sub_2"}))?;
    peer.wait_until_ready()?;
    peer.becomes("Active")?;
    assert_eq!(peer.status()?["address"], address);
    object.delete()?;
    peer.wait_until_not_ready("NotEntitled").map(drop)
}

#[test]
fn of_two_peers_with_one_key_the_holder_keeps_it_until_it_is_deleted() -> Result<()> {
    let _turn = cluster::shared();
    let (first, second) = (Estate::new("holder")?, Estate::new("claimant")?);
    let (holder, keys) = declare_peer(&first.tenant, "laptop")?;
    let claimant = peer(&second.tenant, "laptop");
    claimant.apply(json!({"publicKey": keys.public}))?;
    let status = claimant.wait_until_not_ready("Conflict")?;
    assert!(status["configSecret"].is_null() && !status.to_string().contains(&first.tenant.name), "{status}");
    holder.wait_until_ready()?;

    let error = holder.patch(json!({"publicKey": KeyPair::new()?.public})).expect_err("the key was changed");
    assert!(error.to_string().contains("spec.publicKey: Invalid value"), "{error}");
    holder.delete()?;
    claimant.wait_until_ready()
}
