//! An upgrade from release 0.2.0, with every feature in use. `e2e/upgrade.sh` installs that release and runs this.

mod clients;
mod fixtures;
mod rollout;
mod routes;
mod scene;
mod traffic;

use std::collections::BTreeMap;
use std::env;

use anyhow::{Result, ensure};
use postern_e2e::cluster::{self, NODES, kubectl, text};
use postern_e2e::{eventually, postern};
use serde_json::{Value, json};

use self::rollout::NewRelease;
use self::scene::Scene;
use self::traffic::Traffic;
use crate::{SECOND, UNLISTED};

/// Every Allocation and Secret by name, with its UID and content. Helm's records of the release are left out.
fn stored_objects() -> Result<BTreeMap<String, Value>> {
    let mut objects = cluster::list(&["allocations.postern.dev"])?;
    objects.extend(cluster::list(&["secrets", "--all-namespaces", "--field-selector=type!=helm.sh/release.v1"])?);
    let mut stored = BTreeMap::new();
    for object in objects {
        let metadata = &object["metadata"];
        let namespace = metadata["namespace"].as_str().unwrap_or_default();
        let name = format!("{} {namespace}/{}", text(&object["kind"])?, text(&metadata["name"])?);
        stored.insert(name, json!([metadata["uid"], object["spec"], object["type"], object["data"]]));
    }
    Ok(stored)
}

fn wait_until_all_are_ready() -> Result<usize> {
    let ready = kubectl(&["wait", "--for=condition=Ready", "--timeout=90s", "postern", "--all", "--all-namespaces"])?;
    Ok(ready.lines().count())
}

#[test]
#[ignore = "it needs a cluster with release 0.2.0: run `make test-upgrade`"]
fn release_0_2_0_is_upgraded_under_traffic_and_keeps_what_it_stored() -> Result<()> {
    let _turn = cluster::exclusive();
    let new = NewRelease::from_environment()?;
    let mut scene = Scene::new()?;
    wait_until_all_are_ready()?;
    clients::token_is_accepted(&scene.token)?;
    let before = stored_objects()?;
    for node in NODES {
        ensure!(!routes::leftovers(node)?.is_empty(), "{node} has none of the old release's routes and addresses");
    }
    new.load_image()?;

    let traffic = Traffic::start(&scene)?;
    traffic.carries_on_for(2 * SECOND)?;
    if let Some(folder) = env::var_os("UPGRADE_FIXTURES") {
        fixtures::capture(&scene, folder.as_ref())?;
    }
    let cleaned_up = traffic.with_new_connections(|| {
        new.upgrade_all_but_the_daemons()?;
        traffic.carries_on_for(2 * SECOND)?;
        for node in NODES {
            // The old daemon would take these for its own, so they come as soon as it has gone.
            rollout::replace_daemon(node, || routes::add_foreign(node))?;
            traffic.carries_on_for(2 * SECOND)?;
        }
        rollout::resume_rolling_updates()?;
        postern::wait_until_running()?;
        wait_until_all_are_ready()?;
        // A failure here is reported last, since the traffic's counts are of use even then.
        let cleaned_up = eventually(|| NODES.into_iter().try_for_each(routes::has_no_leftovers));
        // A daemon compares the kernel with its Plans every five seconds.
        traffic.carries_on_for(6 * SECOND)?;
        Ok(cleaned_up)
    })?;
    traffic.was_undisturbed()?;
    for node in NODES {
        ensure!(!cluster::on_host(node, &["ip", "link"])?.contains("transit0"), "{node} has not stayed direct");
    }

    let after = stored_objects()?;
    let changed = Vec::from_iter(before.keys().chain(after.keys()).filter(|&name| before.get(name) != after.get(name)));
    ensure!(changed.is_empty(), "the upgrade has changed {changed:?}");
    println!("{} Allocations and Secrets are unchanged", before.len());
    clients::token_is_accepted(&scene.token)?;
    scene.proxy.restart_with(&new.programs.join("postern"))?;
    println!("The old token and the old profile work");

    // The new programs follow a change, and the forbidden server could have been reached all along.
    scene.acme.allow("unlisted", json!({"cidrs": UNLISTED}))?;
    scene.restricted_callers().iter().try_for_each(|caller| caller.reaches(scene.unlisted.at(UNLISTED)))?;
    println!("{} objects are Ready", wait_until_all_are_ready()?);

    cleaned_up?;
    NODES.into_iter().try_for_each(routes::has_all_foreign)?;
    println!("No old route or address is left, and every foreign route is");
    Ok(())
}
