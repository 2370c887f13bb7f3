//! What Postern costs on a real cluster, each figure beside its baseline from the same run. Each scenario needs a
//! fresh local cluster, which `scripts/bench.sh` starts. The last line is JSON.

mod fleet;
mod footprint;
mod latency;
mod lookups;
mod mesh;
mod neighbour;
mod new_pods;
mod peers;
mod pod_namespaces;
mod scan;
mod selectors;
mod tenants;

use std::num::NonZeroUsize;

use anyhow::Result;
use clap::{Parser, ValueEnum};
use postern_e2e::api::Api;
use postern_e2e::cluster;
use serde_json::{Value, json};

use self::latency::{Door, Latencies};

const TENANTS: [u32; 3] = [100, 1000, 10_000];
const CHANGES: usize = 200;
const TENANTS_OF_THE_FLEET: u32 = 1000;

#[derive(Clone, Copy, ValueEnum)]
enum Scenario {
    Tenants,
    Fleet,
    Mesh,
    Peers,
    Neighbour,
    Lookups,
    Selectors,
    Scan,
    #[value(name = "new_pods")]
    NewPods,
    #[value(name = "pod_namespaces")]
    PodNamespaces,
}

#[derive(Parser)]
struct Arguments {
    scenario: Scenario,
    /// How many pods each round of `new_pods` and `pod_namespaces` starts.
    #[arg(long, env = "NEW_PODS", default_value = "100")]
    new_pods: NonZeroUsize,
    /// Cargo passes it.
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> Result<()> {
    let (Arguments { scenario, new_pods, .. }, api) = (Arguments::parse(), Api::connect()?);
    // On a real cluster it has a machine of its own. Here it would also condemn the simulated nodes.
    let _controllers = match scenario {
        // These need the controllers, to take the daemons away and to uninstall.
        Scenario::NewPods | Scenario::PodNamespaces => None,
        _ => Some(cluster::stop_service("control-plane", "kube-controller-manager")?),
    };
    let figures = match scenario {
        Scenario::Tenants => by_tenants(&api)?,
        Scenario::Fleet => {
            tenants::add(&api, 0..TENANTS_OF_THE_FLEET)?;
            json!({"fleet": fleet::measure(&api, TENANTS_OF_THE_FLEET, fleet::Backlog::Awaited)?})
        }
        Scenario::Mesh => json!({"mesh": mesh::measure(&api)?}),
        Scenario::Peers => json!({"peers": peers::measure(&api)?}),
        Scenario::Neighbour => json!({"neighbour": neighbour::measure(&api)?}),
        Scenario::Lookups => json!({"lookups": lookups::measure(&api)?}),
        Scenario::Selectors => json!({"selectors": selectors::measure(&api)?}),
        Scenario::Scan => json!({"scan": scan::measure(&api)?}),
        Scenario::NewPods => json!({"newPods": new_pods::measure(&api, new_pods.get())?}),
        Scenario::PodNamespaces => json!({"podNamespaces": pod_namespaces::measure(&api, new_pods.get())?}),
    };
    println!("{figures}");
    Ok(())
}

fn by_tenants(api: &Api) -> Result<Value> {
    let (mut present, mut rows) = (0, Vec::new());
    for count in TENANTS {
        tenants::add(api, present..count)?;
        present = count;
        println!("{count} tenants:");
        let mut door = Door::of(api, count - 1)?;
        let latencies = Latencies((0..CHANGES).map(|_| door.change()).collect::<Result<_>>()?);
        rows.push(json!({"tenants": count, "latency": latencies.report(), "memory": footprint::memory()?}));
    }
    let (idle, restart) = (footprint::idle()?, footprint::memory_after_a_restart()?);
    let joining = fleet::measure(api, present, fleet::Backlog::Left)?;
    Ok(json!({"cluster": rows, "idle": idle, "restart": restart, "fleetWithMostTenants": joining}))
}
