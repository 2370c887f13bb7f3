//! Which DNS servers a restricted pod keeps, whatever the cluster calls them.

use anyhow::{Result, ensure};
use postern_e2e::cluster::{self, Undo, kubectl};
use postern_e2e::{Server, Tenant, dns, eventually, postern};
use serde_json::{Value, json};

use super::lifecycle::{install, restore};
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
