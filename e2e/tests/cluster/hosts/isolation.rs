//! Whose look-ups count, and how much one tenant may learn.

use anyhow::Result;
use postern_e2e::protocol::{Outcome, Protocol};
use postern_e2e::{Server, Tenant, cluster, dns};
use serde_json::json;

use super::nth_address;
use crate::LISTED;

/// The chart's default for `dns.maxAddressesPerTenant`.
const CAP: usize = 4096;

#[test]
fn an_address_stays_closed_with_no_look_up_and_after_only_another_tenants() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, neighbour, server) = (Tenant::new("own")?, Tenant::new("neighbour")?, Server::outside()?);
    let (pod, neighbours_pod) = (tenant.pod("web", "web-1")?, neighbour.pod("web", "web-1")?);
    let (_object, user) = tenant.claim_uid("web-1")?;
    let name = format!("{}.shared.example", tenant.name);
    dns::publish(&name, &dns::record(LISTED))?;
    pod.comes_to_reach(server.at(LISTED))?;
    user.reaches(server.at(LISTED))?;
    for tenant in [&tenant, &neighbour] {
        tenant.allow("shared", json!({"hosts": ["*.shared.example"]}))?;
    }

    pod.is_refused(server.at(LISTED))?;
    neighbours_pod.look_up(&name)?;
    neighbours_pod.reaches(server.at(LISTED))?;
    pod.is_refused(server.at(LISTED))?;
    user.is_refused(server.at(LISTED))?;

    pod.look_up(&name)?;
    pod.reaches(server.at(LISTED))
}

#[test]
fn an_answer_from_a_dns_server_of_the_tenants_choosing_opens_nothing() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, server) = (Tenant::new("own-dns")?, Server::outside()?);
    let pod = tenant.pod("web", "cache-1")?;
    let name = format!("{}.example", tenant.name);
    dns::publish(&name, &dns::record(LISTED))?;
    tenant.allow("name", json!({"hosts": [name], "cidr": dns::SERVER}))?;

    let answer = pod.exec(&["nslookup", &name, dns::SERVER])?;
    assert!(LISTED.iter().all(|address| answer.contains(&address.to_string())), "{answer}");
    pod.is_refused(server.at(LISTED))?;

    pod.look_up(&name)?;
    pod.reaches(server.at(LISTED))
}

#[test]
fn a_tenant_that_reaches_the_cap_on_learnt_addresses_costs_its_neighbour_nothing() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, neighbour, server) = (Tenant::new("greedy")?, Tenant::new("neighbour")?, Server::outside()?);
    let (pod, neighbours_pod) = (tenant.pod("web", "gateway-1")?, neighbour.pod("web", "gateway-1")?);
    let name = |label: &str| format!("{label}.{}.example", tenant.name);
    for tenant in [&tenant, &neighbour] {
        tenant.allow("zone", json!({"hosts": [name("*")]}))?;
    }
    let look_up = |pod: &postern_e2e::Pod, label: &str, numbers: std::ops::Range<u16>| {
        dns::publish(&name(label), &dns::record(numbers.clone().map(nth_address)))?;
        assert_eq!(pod.look_up(&format!("{}.", name(label)))?.len(), numbers.len());
        anyhow::Ok(())
    };

    look_up(&neighbours_pod, "before", 9000..9001)?;
    for part in 0..10 {
        look_up(&pod, &format!("part{part}"), part * 500..(part + 1) * 500)?;
    }
    look_up(&neighbours_pod, "after", 9001..9002)?;
    neighbours_pod.reaches(server.at([nth_address(9000), nth_address(9001)]))?;

    let mut open = 0;
    for target in (0..5000).flat_map(|n| server.at([nth_address(n)])) {
        open += usize::from(pod.attempt(Protocol::Tcp, target)?.outcome == Outcome::Connected);
    }
    assert!((CAP - 500..=CAP).contains(&open), "{open} of 5,000 addresses are open");
    Ok(())
}
