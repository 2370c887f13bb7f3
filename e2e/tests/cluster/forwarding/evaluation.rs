//! Which rule decides.

use anyhow::Result;
use postern_e2e::protocol::{Outcome, Protocol};
use postern_e2e::{Caller, Server, Tenant, cluster};
use serde_json::json;

use crate::{ALSO_LISTED, LISTED, UNLISTED};

#[test]
fn the_first_matching_rule_decides_and_else_the_default() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, neighbour) = (Tenant::new("order")?, Tenant::new("neighbour")?);
    let (server, mail) = (Server::outside()?, Server::outside()?);
    let (pod, neighbours_pod) = (tenant.pod("web", "web-1")?, neighbour.pod("web", "web-1")?);
    let (_object, user) = tenant.claim_uid("web-1")?;
    let denied = [mail.at(LISTED), server.at(UNLISTED)].concat();
    for caller in [&*pod, &user, &*neighbours_pod] {
        caller.comes_to_reach(&denied)?;
    }

    let no_mail = json!({"name": "no-mail", "action": "Deny", "target": {"ports": [{"port": mail.port}]}});
    let listed = json!({"name": "listed", "action": "Allow", "target": {"cidrs": LISTED}});
    let policy = tenant.govern("order", json!({"default": "Deny", "rules": [no_mail, listed]}))?;
    for caller in [&*pod, &user] {
        caller.reaches(server.at(LISTED))?;
        caller.is_refused(&denied)?;
        caller.expect(Outcome::Refused, Protocol::Udp, denied[0])?;
    }
    neighbours_pod.reaches(&denied)?;

    policy.enforce(tenant.scoped(json!({"default": "Allow", "rules": [listed, no_mail]})))?;
    for caller in [&*pod, &user] {
        caller.reaches(&denied)?;
        caller.is_refused(mail.at(UNLISTED))?;
    }

    policy.delete()?;
    pod.comes_to_reach(mail.at(UNLISTED))
}

#[test]
fn a_connection_needs_the_consent_of_every_policy_and_of_the_allowlist() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, server) = (Tenant::new("layers")?, Server::outside()?);
    let pod = tenant.pod("web", "db-1")?;
    pod.comes_to_reach([server.at(ALSO_LISTED), server.at(UNLISTED)].concat())?;

    tenant.allow("listed", json!({"cidrs": ([LISTED, ALSO_LISTED].concat())}))?;
    let _lenient = tenant.govern("a", json!({"default": "Allow", "rules": [{"name": "any", "action": "Allow"}]}))?;
    let deny = json!({"name": "deny", "action": "Deny", "target": {"cidrs": ALSO_LISTED}});
    let _strict = tenant.govern("b", json!({"default": "Allow", "rules": [deny]}))?;
    pod.reaches(server.at(LISTED))?;
    pod.is_refused([server.at(ALSO_LISTED), server.at(UNLISTED)].concat())
}

#[test]
fn a_rule_matches_callers_by_service_account_uid_and_scope() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, server) = (Tenant::new("principals")?, Server::outside()?);
    tenant.kubectl(&["create", "serviceaccount", "billing"])?;
    let mut manifest = tenant.pod_manifest("billing", "cache-1");
    manifest["spec"]["serviceAccountName"] = json!("billing");
    let (billing, web) = (tenant.start_pod(&manifest)?, tenant.pod("web", "cache-1")?);
    let (object, user) = tenant.claim_uid("cache-1")?;
    let callers: [&Caller; 3] = [&billing, &web, &user];
    let everything = [server.at(LISTED), server.at(ALSO_LISTED), server.at(UNLISTED)].concat();
    callers.iter().try_for_each(|caller| caller.comes_to_reach(&everything))?;

    let rule = |name, principal: String, cidrs| json!({"name": name, "action": "Allow", "principals": [principal], "target": {"cidrs": cidrs}});
    let rules = [
        rule("billing", format!("serviceaccount:{}/billing", tenant.name), LISTED),
        rule("user", format!("uid:{}", tenant.uid), ALSO_LISTED),
        rule("gold", "tier:gold".into(), UNLISTED),
    ];
    let _policy = tenant.govern("principals", json!({"default": "Deny", "rules": rules}))?;
    billing.reaches(server.at(LISTED))?;
    billing.is_refused([server.at(ALSO_LISTED), server.at(UNLISTED)].concat())?;
    user.reaches(server.at(ALSO_LISTED))?;
    user.is_refused([server.at(LISTED), server.at(UNLISTED)].concat())?;
    web.is_refused(&everything)?;

    object.enforce(json!({"uid": tenant.uid, "scopes": ["tier:gold"]}))?;
    callers.iter().try_for_each(|caller| caller.reaches(server.at(UNLISTED)))
}

#[test]
fn rules_for_another_transport_or_family_match_nothing() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, server) = (Tenant::new("transports")?, Server::outside()?);
    let pod = tenant.pod("web", "gateway-1")?;
    let (_object, user) = tenant.claim_uid("gateway-1")?;
    pod.comes_to_reach(server.at(LISTED))?;
    user.reaches(server.at(ALSO_LISTED))?;

    let rules = json!([
        {"name": "control", "action": "Allow", "transports": ["WebTransport"], "target": {"hosts": ["alknet-*"]}},
        {"name": "web-transport", "action": "Deny", "transports": ["WebTransport"]},
        {"name": "local-ipv6", "action": "Deny", "target": {"cidrs": ["fd00::/8"]}},
        {"name": "pods", "action": "Deny", "transports": ["Pod"], "target": {"cidrs": LISTED}},
        {"name": "hosts", "action": "Deny", "transports": ["Host"], "target": {"cidrs": ALSO_LISTED}},
    ]);
    let _policy = tenant.govern("transports", json!({"default": "Allow", "rules": rules}))?;
    pod.is_refused(server.at(LISTED))?;
    pod.reaches([server.at(ALSO_LISTED), server.at(UNLISTED)].concat())?;
    user.is_refused(server.at(ALSO_LISTED))?;
    user.reaches([server.at(LISTED), server.at(UNLISTED)].concat())
}
