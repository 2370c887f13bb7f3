//! Two clusters with Postern, bridged.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Result, ensure};
use postern_e2e::cluster::{self, text};
use postern_e2e::{KeyPair, Object, Package, Site, Tenant, eventually};
use serde_json::{Value, json};

use super::{SERVICE_RANGES, grant, pod_ranges};
use crate::vpn::service;

const CABLE: [&str; 2] = ["198.18.0.1", "198.18.0.2"];
const PORTS: [(&str, u16); 2] = [("granted", 8080), ("withheld", 8081)];

fn addresses(list: &Value, port: u16) -> Result<Vec<SocketAddr>> {
    let each = list.as_array().into_iter().flatten().map(|it| text(it.get("ip").unwrap_or(it)));
    each.map(|address| Ok(SocketAddr::new(address?.parse::<IpAddr>()?, port))).collect()
}

/// A namespace of the tenant's name, with one pod behind a Service for each of [`PORTS`].
fn populate(site: &Site, tenant: &Tenant) -> Result<()> {
    let name = &tenant.name;
    let mut pod = tenant.pod_manifest("api", "cache-1");
    pod["spec"]["containers"][0]["command"] = json!(["probe", "serve", PORTS[0].1.to_string(), PORTS[1].1.to_string()]);
    let mut items = vec![
        json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name}}),
        json!({"apiVersion": "v1", "kind": "ServiceAccount", "metadata": {"name": "default", "namespace": name}}),
        pod,
    ];
    items.extend(PORTS.map(|(service, port)| {
        let spec = json!({"selector": {"app": "api"}, "ipFamilyPolicy": "RequireDualStack", "ports": [{"port": port}]});
        json!({"apiVersion": "v1", "kind": "Service", "metadata": {"name": service, "namespace": name}, "spec": spec})
    }));
    site.apply(&json!({"apiVersion": "v1", "kind": "List", "items": items}))?;
    site.wait_until_ready(&["pod/api", "--namespace", name])
}

#[test]
fn a_pod_of_one_cluster_reaches_the_granted_service_of_the_other_and_nothing_else_there() -> Result<()> {
    let _turn = cluster::shared();
    let (site, tenant) = (Site::start("bridged", Package::Manifests)?, Tenant::new("two-sites")?);
    site.cable("gateway-1", CABLE)?;
    populate(&site, &tenant)?;
    let (pod, _server, our_service) = service(&tenant, "client", "web-1")?;
    let theirs = |object: &str| site.get(&[object, "--namespace", &tenant.name]);
    let [granted, withheld] =
        PORTS.map(|(name, port)| addresses(&theirs(&format!("service/{name}"))?["spec"]["clusterIPs"], port));
    let (granted, withheld) = (granted?, withheld?);
    let direct = addresses(&theirs("pod/api")?["status"]["podIPs"], PORTS[0].1)?;

    // Each side learns the other's key from a bridge that is only proposed.
    let bridge = Object::new("NetworkBridge", None, &tenant.name);
    let spec = |state: &str, key: &Value, ranges: Vec<&str>| {
        let tunnel = json!({"publicKey": key, "remoteCidrs": ranges, "senders": [tenant.name]});
        json!({"peer": tenant.name, "networkId": "019fab12-3456-7890-abcd-ef0123456789", "state": state, "tunnel": tunnel})
    };
    let their_ranges = [Site::POD_RANGES, Site::SERVICE_RANGES].concat();
    bridge.enforce(spec("Proposed", &json!(KeyPair::new()?.public), their_ranges.clone()))?;
    let our_ranges = [pod_ranges()?, SERVICE_RANGES].concat();
    site.apply(&bridge.manifest(spec("Active", &bridge.status()?["localPublicKey"], our_ranges)))?;
    let their_bridge = format!("networkbridge/{}", tenant.name);
    site.wait_until_ready(&[&their_bridge])?;
    let mut ours = spec("Active", &theirs(&their_bridge)?["status"]["localPublicKey"], their_ranges);
    ours["tunnel"]["endpoint"] = json!(format!("{}:51821", CABLE[1]));
    bridge.enforce(ours)?;

    let grant_of = |service: &str| {
        json!({"peer": tenant.name, "remoteSubject": "ops", "resourceKind": "Service", "resourceId": service,
            "permissionScopes": ["read"]})
    };
    let api = grant(&tenant, "api");
    let they_grant = |service: &str| {
        site.apply(&api.manifest(grant_of(service)))?;
        site.wait_until_ready(&["federationgrant/api", "--namespace", &tenant.name])
    };
    they_grant("withheld")?;
    pod.comes_to_reach(&withheld)?;
    site.kubectl(&["delete", "federationgrant/api", "--namespace", &tenant.name], "")?;
    they_grant("granted")?;
    pod.comes_to_reach(&granted)?;
    pod.is_refused(withheld.iter().chain(&direct))?;
    pod.is_refused(["10.97.0.1:443", "10.97.0.10:53"])?;

    let from_there = |target: SocketAddr| {
        let probe = format!("probe connect '{target}'; true");
        site.kubectl(&["exec", "--namespace", &tenant.name, "api", "--", "sh", "-c", &probe], "")
    };
    let gives = |outcome: &str| {
        our_service.into_iter().try_for_each(|target| {
            let output = from_there(target)?;
            ensure!(output.contains(outcome), "{output}");
            Ok(())
        })
    };
    api.enforce(grant_of("client"))?;
    eventually(|| gives("Connected"))?;
    api.patch(json!({"revoked": true}))?;
    api.wait_until_ready()?;
    gives("Refused")?;

    // It was installed without Helm, and so has to leave without it.
    site.follow("Uninstall with kubectl")?;
    site.first_user_gets("Connected")
}
