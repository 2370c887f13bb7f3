//! Which DNS servers a restricted pod keeps and believes, whatever the cluster calls them and wherever they run.

use anyhow::{Context, Result, ensure};
use postern_e2e::cluster::{self, Undo, kubectl, program, shell};
use postern_e2e::{Background, Caller, Server, Tenant, dns, eventually, postern};
use serde_json::{Value, json};

use crate::disruptive::lifecycle::{install, restore};
use crate::{ALSO_LISTED, LISTED, UNLISTED};

/// Puts a Service of another name, and with no label, at the addresses of `kube-dns` until the result is dropped.
fn rename_dns_service(name: &'static str) -> Result<impl Sized> {
    let saved = cluster::get(&["service", "kube-dns", "--namespace=kube-system"])?;
    let replace = move |name: &str, labels: &Value| {
        let metadata = json!({"name": name, "namespace": "kube-system", "labels": labels});
        // The addresses are free again a moment after their Service has gone.
        eventually(|| {
            cluster::apply(&json!({"apiVersion": "v1", "kind": "Service", "metadata": metadata, "spec": saved["spec"]}))
        })
    };
    let delete = |name| kubectl(&["delete", "service", name, "--namespace=kube-system", "--ignore-not-found"]);
    let replace_again = replace.clone();
    let undo = Undo(move || {
        delete(name)?;
        replace_again("kube-dns", &json!({"k8s-app": "kube-dns"}))?;
        let ask = "busybox nslookup -timeout=1 kubernetes.default.svc.cluster.local 10.96.0.10";
        cluster::NODES.into_iter().try_for_each(|node| eventually(|| cluster::shell(node, ask)).map(drop))
    });
    delete("kube-dns")?;
    replace(name, &json!({}))?;
    Ok(undo)
}

#[test]
fn restricted_pods_keep_the_clusters_dns_and_learn_from_it_when_its_service_has_another_name() -> Result<()> {
    let _turn = cluster::exclusive();
    let _renamed = rename_dns_service("rke2-coredns-rke2-coredns")?;
    let (tenant, server) = (Tenant::new("renamed-dns")?, Server::outside()?);
    let name = format!("{}.example", tenant.name);
    dns::publish(&name, &dns::record(LISTED))?;
    // CoreDNS runs on the second of these nodes.
    let pods = [tenant.pod("far", "web-1")?, tenant.pod("near", "cache-1")?];
    for pod in &pods {
        eventually(|| pod.look_up(&name))?;
        pod.comes_to_reach(server.at(UNLISTED))?;
    }

    tenant.allow("name", json!({"hosts": [name]}))?;
    for pod in &pods {
        pod.look_up("kubernetes.default")?;
        pod.look_up(&name)?;
        pod.reaches(server.at(LISTED))?;
        pod.is_refused(server.at(UNLISTED))?;
    }
    Ok(())
}

#[test]
fn an_extra_resolver_is_open_and_believed_beside_the_clusters_own() -> Result<()> {
    let _turn = cluster::exclusive();
    let (tenant, server) = (Tenant::new("extra-dns")?, Server::outside()?);
    let [usual, extra] = ["usual", "extra"].map(|it| format!("{it}.{}.example", tenant.name));
    dns::publish(&usual, &dns::record(LISTED))?;
    dns::publish(&extra, &dns::record(ALSO_LISTED))?;
    let pod = tenant.pod("web", "db-1")?;
    let ask_directly = || pod.exec(&["nslookup", "-type=a", "-timeout=1", "-retry=1", &extra, dns::SERVER]);
    eventually(ask_directly)?;
    let rule = tenant.allow("names", json!({"hosts": [usual, extra]}))?;
    ensure!(ask_directly().is_err(), "the server is open before the chart names it");
    pod.is_refused(server.at(ALSO_LISTED))?;

    let _restore = restore();
    install(&postern::chart(), &[&format!("--set=dns.extraResolvers={{{}}}", dns::SERVER)])?;
    eventually(|| {
        ask_directly()?;
        pod.reaches([server.at(ALSO_LISTED)[0]])
    })?;
    rule.wait_until_ready()?;
    pod.look_up(&usual)?;
    pod.reaches(server.at(LISTED))
}

#[test]
fn a_tenant_that_takes_the_nodes_resolver_with_a_service_is_not_believed_and_doctor_names_it() -> Result<()> {
    let _turn = cluster::exclusive();
    let (tenant, server) = (Tenant::new("hijacker")?, Server::outside()?);
    let name = format!("{}.example", tenant.name);
    dns::publish(&name, &dns::record([LISTED[0]]))?;
    let (_liar, pod) = (tenant.liar("db-1", &name, UNLISTED[0])?, tenant.pod("web", "web-1")?);
    let (_object, user) = tenant.claim_uid("web-1")?;
    pod.comes_to_reach(server.at(UNLISTED))?;
    tenant.allow("name", json!({"hosts": [name]}))?;
    let is_told = |caller: &Caller, address| {
        eventually(|| {
            let reply = caller.query(dns::NODE_RESOLVER, &name)?;
            ensure!(reply.as_ref().is_some_and(|it| it.addresses == [address]), "{reply:?}");
            Ok(())
        })
    };

    cluster::apply(&tenant.hijack_manifest(dns::NODE_RESOLVER))?;
    let give_back = Undo(|| {
        tenant.kubectl(&["delete", "service/liar"])?;
        is_told(&pod, LISTED[0])?;
        // CoreDNS asks the same resolver.
        eventually(|| {
            ensure!(pod.look_up(&format!("{name}."))? == [LISTED[0]], "CoreDNS still asks the tenant");
            Ok(())
        })
    });
    for caller in [&*pod, &user] {
        is_told(caller, UNLISTED[0])?;
        caller.is_refused([server.at(UNLISTED)[0]])?;
    }
    let diagnosis = String::from_utf8(program("postern").arg("doctor").output()?.stdout)?;
    ensure!(
        diagnosis.contains(&format!("error: service/{}/liar: its externalIPs take port 53", tenant.name)),
        "{diagnosis}"
    );
    drop(give_back);
    pod.reaches([server.at(LISTED)[0]])
}

#[test]
fn a_cache_on_the_node_that_answers_untracked_for_the_clusters_dns_is_believed() -> Result<()> {
    let _turn = cluster::exclusive();
    let (tenant, server, node, address) = (Tenant::new("node-cache")?, Server::outside()?, "web-1", dns::CLUSTER_DNS);
    let name = format!("{}.example", tenant.name);
    let pod = tenant.pod("web", node)?;
    pod.comes_to_reach(server.at(LISTED))?;

    // As NodeLocal DNSCache does, it takes the Service's address. Only this server knows the name.
    let _remove = Undo(|| {
        shell(node, &format!("nft delete table ip cache; ip address delete {address}/32 dev lo; rm -r /run/zone"))
            .map(drop)
    });
    let untracked = format!("ip daddr {address} udp dport 53 notrack; ip saddr {address} udp sport 53 notrack;");
    let chain = |hook: &str| format!("chain {hook} {{ type filter hook {hook} priority raw; {untracked} }};");
    let (chains, record) = (chain("prerouting") + &chain("output"), json!(dns::record(LISTED)));
    shell(
        node,
        &format!(
            "nft 'table ip cache {{ {chains} }}'; ip address add {address}/32 dev lo; mkdir /run/zone; echo '{record}' >/run/zone/{name}"
        ),
    )?;
    let _cache =
        Background::start(node, &["probe", "dns", "--listen", &format!("{address}:53"), "--records", "/run/zone"])?;
    eventually(|| pod.query(address, &name)?.context("the cache does not answer yet"))?;

    tenant.allow("name", json!({"hosts": [name]}))?;
    pod.is_refused(server.at(LISTED))?;
    pod.look_up(&format!("{name}."))?;
    pod.reaches(server.at(LISTED))
}
