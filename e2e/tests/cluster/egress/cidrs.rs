//! Lists of addresses that are hard for the kernel's sets.

use anyhow::Result;
use postern_e2e::protocol::{Protocol, Style};
use postern_e2e::{Server, Tenant, cluster, postern};
use serde_json::json;

use crate::{ALSO_LISTED, LISTED, UNLISTED, v4, v6};

#[test]
fn nested_repeated_and_adjacent_cidrs_apply_and_the_inner_one_outlives_the_outer() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, server) = (Tenant::new("nested")?, Server::outside()?);
    let (_object, user) = tenant.claim_uid("web-1")?;
    let [inner, outer] = server.at([v4(10, 1, 2, 3), v4(10, 2, 3, 4)]);
    let adjacent = server.at([v4(192, 0, 2, 63), v4(192, 0, 2, 64), v4(192, 0, 2, 127)]);
    let beyond = server.at([v4(192, 0, 2, 128)]);
    user.reaches(beyond)?;

    let wide = tenant.allow("wide", json!({"cidr": "10.0.0.0/8"}))?;
    let twin = tenant.allow("twin", json!({"cidr": "10.1.0.0/16"}))?;
    tenant
        .allow("narrow", json!({"cidr": "10.1.0.0/16", "cidrs": ["10.1.0.0/16", "192.0.2.0/26", "192.0.2.64/26"]}))?;
    user.reaches([inner, outer].iter().chain(&adjacent))?;
    user.is_refused(beyond)?;

    twin.delete()?;
    wide.delete()?;
    postern_e2e::eventually(|| user.is_refused([outer]))?;
    user.reaches([inner].iter().chain(&adjacent))
}

#[test]
fn whole_families_and_the_last_addresses_apply_and_one_family_never_opens_the_other() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, server) = (Tenant::new("edges")?, Server::outside()?);
    let pod = tenant.pod("web", "cache-1")?;
    let [ipv4, ipv6] = server.at(UNLISTED);
    let [last] = server.at([v4(255, 255, 255, 254)]);
    pod.comes_to_reach([ipv4, ipv6, last])?;

    let rule = tenant.allow("edge", json!({"cidr": "0.0.0.0/0"}))?;
    pod.reaches([ipv4, last])?;
    pod.is_refused([ipv6])?;

    rule.enforce(json!({"cidr": "::/0"}))?;
    pod.reaches([ipv6])?;
    pod.is_refused([ipv4, last])?;

    rule.enforce(json!({"cidrs": ["255.255.255.0/24", "ffff::/16"]}))?;
    pod.reaches([last])?;
    pod.is_refused([ipv4, ipv6])
}

#[test]
fn a_bare_address_in_either_case_stands_for_itself_alone() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, server) = (Tenant::new("bare")?, Server::outside()?);
    let (_object, user) = tenant.claim_uid("gateway-1")?;
    let neighbours = server.at([v4(192, 0, 2, 6), v4(192, 0, 2, 8), v6(2), v6(3)]);
    user.reaches(neighbours)?;

    tenant.allow("bare", json!({"cidrs": ["192.0.2.7", "2001:DB8::1"]}))?;
    user.reaches(server.at([v4(192, 0, 2, 7), v6(1)]))?;
    user.is_refused(neighbours)
}

#[test]
fn a_rule_of_20_000_cidrs_is_replaced_in_one_step() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, allowed, forbidden) = (Tenant::new("large")?, Server::outside()?, Server::outside()?);
    let pod = tenant.pod("web", "gateway-1")?;
    pod.comes_to_reach(forbidden.at(UNLISTED))?;
    // Every other address, so that none merge. The one that both lists share sorts last.
    let list = |second: u8| {
        let addresses = (0..19_999_u16).map(|n| (n * 2).to_be_bytes()).map(|[c, d]| v4(10, second, c, d));
        json!({"cidrs": addresses.chain([LISTED[0]]).collect::<Vec<_>>()})
    };
    let ends = |second| allowed.at([v4(10, second, 0, 2), v4(10, second, 156, 60)]);

    let rule = tenant.allow("large", list(1))?;
    pod.reaches(ends(1))?;
    pod.is_refused(allowed.at([v4(10, 1, 0, 1), v4(10, 1, 156, 62)]))?;

    let before = forbidden.received()?;
    let shared = pod.flow(Protocol::Udp, Style::Steady, allowed.at(LISTED)[0])?;
    let _forbidden = pod.flows(Style::Reconnecting, forbidden.at(UNLISTED))?;
    rule.enforce(list(2))?;
    pod.reaches(ends(2))?;
    pod.is_refused(ends(1))?;
    shared.ends_without_loss()?;
    forbidden.has_heard_nothing_since(before)
}

#[test]
fn the_longest_name_and_an_awkward_description_apply_and_affect_nothing_else() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, server) = (Tenant::new("awkward")?, Server::outside()?);
    let (_object, user) = tenant.claim_uid("db-1")?;
    user.reaches(server.at(UNLISTED))?;
    let plain = tenant.allow("plain", json!({"cidrs": ALSO_LISTED}))?;

    let description = "\"quoted\" 'too'\n}; flush ruleset\n\\ 🚪";
    let awkward = tenant.allow(&"n".repeat(253), json!({"cidrs": LISTED, "description": description}))?;
    assert_eq!(awkward.get()?["spec"]["description"], description);
    plain.wait_until_ready()?;
    user.reaches([server.at(LISTED), server.at(ALSO_LISTED)].concat())?;
    user.is_refused(server.at(UNLISTED))
}

#[test]
fn the_hosts_nft_lists_uids_and_addresses_as_they_were_written() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("listing")?;
    let (_object, _user) = tenant.claim_uid("cache-1")?;
    let cidrs = ["203.0.113.128/25", "2001:db8:7700::/40"];
    tenant.allow("listed", json!({"cidrs": cidrs, "ports": [{"port": 4321}]}))?;
    let _policy = tenant.govern("any", json!({"default": "Allow"}))?;

    let ruleset = cluster::on_host("cache-1", &["nft", "list", "ruleset"])?;
    let words: Vec<_> = ruleset.split([' ', '\t', '\n', ',', '/']).collect();
    for expected in [&tenant.uid.to_string(), "203.0.113.128", "2001:db8:7700::", "4321"] {
        assert!(words.contains(&expected), "{expected} is not in {:?}", postern::table("cache-1", "tenant_egress"));
    }
    Ok(())
}
