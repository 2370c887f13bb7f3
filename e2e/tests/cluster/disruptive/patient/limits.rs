//! The limits on a tenant's peers and grants, which are the whole release's.

use anyhow::Result;
use postern_e2e::cluster::{self, text};
use postern_e2e::{KeyPair, Object, postern};
use serde_json::json;

use crate::disruptive::lifecycle::{install, restore};
use crate::private::Estate;

#[test]
fn past_its_limit_a_tenants_youngest_peer_or_grant_is_refused_and_a_lower_limit_cuts_nobody_off() -> Result<()> {
    let _turn = cluster::exclusive();
    let estate = Estate::new("limited")?;
    let spec = |kind: &str| match kind {
        "WireGuardPeer" => json!({"publicKey": KeyPair::any_public()}),
        _ => json!({"peer": "partner", "remoteSubject": "ops", "resourceKind": "skill", "permissionScopes": ["read"]}),
    };
    let kinds = [("WireGuardPeer", "configSecret"), ("FederationGrant", "tokenSecret")];
    let of = |kind, name| Object::new(kind, Some(&estate.tenant.name), name);
    for (kind, _) in kinds {
        ["first", "second"].into_iter().try_for_each(|name| of(kind, name).enforce(spec(kind)))?;
    }

    let _restore = restore();
    install(&postern::chart(), &["--set=limits.peersPerTenant=1,limits.grantsPerTenant=1"])?;
    for (kind, secret) in kinds {
        let [first, second, third] = ["first", "second", "a-third"].map(|name| of(kind, name));
        third.apply(spec(kind))?;
        let status = third.wait_until_not_ready("InvalidSpec")?;
        assert!(text(&Object::condition(&status, "Ready")["message"])?.contains("at most 1 "), "{status}");
        assert!(status[secret].is_null() && status["address"].is_null(), "{status}");
        for served in [first, second] {
            assert!(Object::is_ready(&served.get()?));
            served.delete()?;
        }
        third.wait_until_ready()?;
    }
    Ok(())
}
