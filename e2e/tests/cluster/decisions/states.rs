//! The changes of bridges and grants that the API server refuses.

use anyhow::Result;
use postern_e2e::{Tenant, cluster};
use serde_json::json;

use super::{bridge, grant};

fn refusal(result: Result<()>) -> String {
    result.err().map(|error| error.to_string()).unwrap_or_default()
}

#[test]
fn of_the_twelve_moves_six_succeed_and_the_others_are_refused_with_the_legal_ones() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("moves")?;
    let states = [
        ("Proposed", &["Active", "Revoked"][..], "from Proposed a bridge can move only to Active or Revoked"),
        ("Active", &["Suspended", "Revoked"], "from Active a bridge can move only to Suspended or Revoked"),
        ("Suspended", &["Active", "Revoked"], "from Suspended a bridge can move only to Active or Revoked"),
        ("Revoked", &[], "Revoked is final"),
    ];
    for (from, legal, message) in states {
        for (to, ..) in states.into_iter().filter(|&(to, ..)| to != from) {
            let name = format!("{from}-{to}").to_lowercase();
            let bridge = bridge(&tenant, &name, json!({"networkId": name, "state": from}))?;
            let moved = bridge.patch(json!({"state": to}));
            if legal.contains(&to) {
                moved?;
            } else {
                let refusal = refusal(moved);
                assert!(refusal.contains("spec.state") && refusal.contains(message), "{name}: {refusal:?}");
            }
        }
    }
    Ok(())
}

#[test]
fn a_bridge_keeps_its_peer_and_network_and_cannot_fall_back_to_the_default_state() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("fixed")?;
    let bridge = bridge(&tenant, "trusted", json!({}))?;
    bridge.patch(json!({"reason": "anything else may change"}))?;
    let key = "hSDwCYkwp1R0i33ctD73Wg2/Og0mOBr066SpjqqbTmo=";
    let tunnel =
        |endpoint: &str| json!({"tunnel": {"publicKey": key, "remoteCidrs": ["100.76.0.0/24"], "endpoint": endpoint}});
    for (change, cause) in [
        (json!({"peer": "another"}), "is immutable"),
        (json!({"networkId": "another"}), "is immutable"),
        (json!({"state": null}), "from Active a bridge can move only"),
        (tunnel("gw.partner.example"), "write HOST:PORT"),
        (tunnel("2001:db8::1:51821"), "in brackets"),
        (tunnel("gw.partner.example:65536"), "1 to 65535"),
    ] {
        let refusal = refusal(bridge.patch(change));
        assert!(refusal.contains(cause), "{cause}: {refusal:?}");
    }
    Ok(())
}

#[test]
fn a_revocation_can_neither_be_taken_back_nor_removed() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("final")?;
    let (grant, _) = grant(&tenant, "skills", json!({}))?;
    grant.patch(json!({"revoked": true}))?;
    for value in [json!(false), json!(null)] {
        let refusal = refusal(grant.patch(json!({"revoked": value})));
        assert!(refusal.contains("spec.revoked") && refusal.contains("cannot go back"), "{refusal:?}");
    }
    Ok(())
}

#[test]
fn an_expiry_that_postern_could_not_read_is_refused() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("never")?;
    let (grant, _) = grant(&tenant, "skills", json!({"expiresAt": "9998-12-31T23:59:59.5+01:00"}))?;
    for value in [json!("9999-12-31T23:59:59Z"), json!("2030-01-01T00:00:00.0123456789Z"), json!([])] {
        let refusal = refusal(grant.patch(json!({"expiresAt": value})));
        assert!(refusal.contains("spec.expiresAt"), "{value}: {refusal:?}");
    }
    Ok(())
}
