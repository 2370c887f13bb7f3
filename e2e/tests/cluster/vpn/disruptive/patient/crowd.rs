//! Many peers at once.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, ensure};
use postern_e2e::cluster::{self, Undo, program, text};
use postern_e2e::postern::{self, system_kubectl};
use postern_e2e::{KeyPair, Object, Tenant, eventually};
use serde_json::{Value, json};

use crate::private::Estate;
use crate::vpn::{Laptop, peer};

const PEERS: usize = 200;

/// Each peer's two addresses, once all are Ready and have handled this retry.
fn addresses(tenant: &Tenant, retry: &Value) -> Result<BTreeMap<String, [String; 2]>> {
    eventually(|| {
        let peers = cluster::list(&["wireguardpeers", "--namespace", &tenant.name])?;
        let entries = peers.iter().map(|peer| {
            let status = &peer["status"];
            let ready = Object::condition(status, "Ready")["status"] == "True";
            ensure!(ready && status["lastHandledRetry"] == *retry, "{status}");
            let addresses = [text(&status["address"])?, text(&status["addressV4"])?].map(String::from);
            Ok((text(&peer["metadata"]["name"])?.to_owned(), addresses))
        });
        entries.collect()
    })
}

#[test]
fn two_hundred_peers_made_at_once_get_distinct_addresses_that_survive_the_operator() -> Result<()> {
    let _turn = cluster::exclusive();
    let estate = Estate::new("crowd")?;
    let tenant = &estate.tenant;
    let all = format!("/apis/postern.dev/v1alpha1/namespaces/{}/wireguardpeers", tenant.name);
    let _cleanup = Undo(|| cluster::kubectl(&["delete", "--raw", &all]).map(drop));
    let manifest = |n| peer(tenant, &format!("peer-{n}")).manifest(json!({"publicKey": KeyPair::any_public()}));
    let manifests = Vec::from_iter((0..PEERS).map(manifest));
    std::thread::scope(|scope| {
        let create = |items: &[Value]| {
            let list = json!({"apiVersion": "v1", "kind": "List", "items": items}).to_string();
            cluster::run(program("kubectl").args(["create", "--validate=false", "--filename=-"]), &list).map(drop)
        };
        let writers = Vec::from_iter(manifests.chunks(PEERS / 5).map(|items| scope.spawn(move || create(items))));
        writers.into_iter().try_for_each(|writer| writer.join().expect("a writer panicked"))
    })?;
    let before = addresses(tenant, &Value::Null)?;
    assert_eq!(BTreeSet::from_iter(before.values().flatten()).len(), 2 * PEERS);

    system_kubectl(&["delete", "pods", "--selector=app.kubernetes.io/component=operator"])?;
    postern::wait_until_running()?;
    // The echo of a retry shows that each status is the new operator's.
    tenant.kubectl(&["annotate", "wireguardpeers", "--all", "postern.dev/retry=again"])?;
    assert_eq!(addresses(tenant, &json!("again"))?, before);

    let newcomer = Laptop::new(tenant, "newcomer")?;
    assert!(newcomer.addresses()?.iter().all(|new| before.values().flatten().all(|old| *old != new.to_string())));
    newcomer.reaches([estate.database])
}
