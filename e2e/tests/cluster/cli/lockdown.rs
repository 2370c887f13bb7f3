//! From open to locked down: audit, `flows`, `suggest`, and the Event of a refusal.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use postern_e2e::cluster::{self, Undo, program, repository, run, state_dir};
use postern_e2e::dns::{publish, record};
use postern_e2e::protocol::DnsRecord;
use postern_e2e::{Pod, Server, Tenant, eventually};
use serde_json::{Value, json};

use super::rights::user_with;
use super::{postern, says};
use crate::{ALSO_LISTED, LISTED, UNLISTED};

const NODE: &str = "web-1";
const CLIENTS: &str = include_str!("clients.py");

fn client(tenant: &Tenant, name: &str, command: &[&str]) -> Value {
    let mut manifest = tenant.pod_manifest(name, NODE);
    manifest["spec"]["containers"][0]["image"] = json!("postern-clients:dev");
    manifest["spec"]["containers"][0]["command"] = json!(command);
    manifest
}

/// Waits until each client has made this many further rounds, and has never failed.
fn go_on(clients: &[Pod], more: usize) -> Result<()> {
    let rounds = |pod: &Pod| {
        let output =
            pod.exec(&["sh", "-c", "touch /tmp/rounds /tmp/failures; wc -l </tmp/rounds; cat /tmp/failures"])?;
        let (count, failures) = output.split_once('\n').unwrap_or_default();
        assert!(failures.is_empty(), "{} has failed: {failures}", pod.name);
        anyhow::Ok(count.parse::<usize>()?)
    };
    let before: Vec<usize> = clients.iter().map(rounds).collect::<Result<_>>()?;
    clients.iter().zip(before).try_for_each(|(pod, before)| {
        eventually(|| {
            ensure!(rounds(pod)? >= before + more, "{} stands still", pod.name);
            Ok(())
        })
    })
}

/// A Job with no labels of its own, run to its end.
fn run_job(tenant: &Tenant, target: &str) -> Result<()> {
    let mut template = tenant.pod_manifest("migrate", "db-1");
    template["spec"]["containers"][0]["command"] = json!(["probe", "connect", target]);
    let spec = json!({"backoffLimit": 0, "template": {"spec": template["spec"]}});
    let metadata = json!({"name": "migrate", "namespace": tenant.name});
    cluster::apply(&json!({"apiVersion": "batch/v1", "kind": "Job", "metadata": metadata, "spec": spec}))?;
    tenant.kubectl(&["wait", "job/migrate", "--for=condition=Complete", "--timeout=60s"])?;
    tenant.kubectl(&["delete", "job/migrate"]).map(drop)
}

/// Each as `WORKLOAD DESTINATION PORT VERDICT`.
fn flows(flags: &str) -> Result<Vec<String>> {
    let table = postern(0, &format!("flows {flags}"))?;
    Ok(table.lines().skip(1).map(|row| Vec::from_iter(row.split_whitespace().take(4)).join(" ")).collect())
}

fn come_to_show(flags: &str, expected: &[String]) -> Result<()> {
    eventually(|| {
        let shown = flows(flags)?;
        ensure!(expected.iter().all(|flow| shown.contains(flow)), "{shown:#?} lacks some of {expected:#?}");
        Ok(())
    })
}

#[test]
fn real_clients_go_from_audit_to_their_suggested_rules_with_no_failure_and_an_unseen_destination_is_refused()
-> Result<()> {
    let _turn = cluster::shared();
    run(Command::new(repository().join("e2e/cluster/cluster.sh")).arg("clients").env("CLUSTER_DIR", state_dir()), "")?;
    let (tenant, shop, server) = (Tenant::new("lockdown")?, Tenant::new("lockdown-shop")?, Server::outside()?);
    let (port, name) = (server.port.to_string(), |host: &str| format!("{host}.{}.example", tenant.name));
    publish(&name("db"), &DnsRecord { cname: Some(name("db-7.cloud")), ttl: 300, ..DnsRecord::default() })?;
    for (host, address) in [("db-7.cloud", LISTED[0]), ("schema", ALSO_LISTED[0]), ("unseen", UNLISTED[0])] {
        publish(&name(host), &record([address]))?;
    }
    let mut site = shop.pod_manifest("site", "db-1");
    site["spec"]["containers"][0]["command"] = json!(["sh", "-c", "echo open >/tmp/index.html; exec httpd -f -h /tmp"]);
    let site = shop.start_pod(&site)?;
    let front = std::net::SocketAddr::new(shop.expose(&site, 80)?[0], 80);
    let early =
        tenant.start_pod(&client(&tenant, "early", &["python3", "-c", CLIENTS, "pool", "192.0.2.30", &port]))?;
    eventually(|| early.exec(&["curl", "-fsS", "-m", "5", &format!("http://{front}/")]))?;
    go_on(std::slice::from_ref(&early), 1)?;

    tenant.allow("audit", json!({"mode": "Audit", "defaultDeny": true}))?;
    let curl = format!(
        "while :; do curl -fsS -o /dev/null http://site.{}/ 2>>/tmp/failures; echo >>/tmp/rounds; sleep 0.1; done",
        shop.name
    );
    let mut clients = vec![early];
    for manifest in [
        client(&tenant, "curl", &["sh", "-c", &curl]),
        client(&tenant, "pool", &["python3", "-c", CLIENTS, "pool", &name("db"), &port]),
        client(&tenant, "sender", &["python3", "-c", CLIENTS, "sender", "198.51.100.40", &port]),
    ] {
        clients.push(tenant.start_pod(&manifest)?);
    }
    run_job(&tenant, &server.named(&name("schema")))?;
    let (_file, viewer) = user_with(&tenant, "view")?;
    let seen = [
        format!("Job/migrate {} {port}/TCP", name("schema")),
        format!("Pod/curl service:{}/site 80/TCP", shop.name),
        format!("Pod/early 192.0.2.30 {port}/TCP"),
        format!("Pod/pool {} {port}/TCP", name("db")),
        format!("Pod/sender 198.51.100.40 {port}/UDP"),
    ];
    come_to_show(&viewer, &seen.clone().map(|flow| flow + " WouldDeny"))?;
    says(2, &format!("flows {viewer} -n {}", shop.name), "forbidden")?;
    ensure!(super::json(0, &format!("flows -n {}", shop.name))?["flows"] == json!([]));

    let rules = postern(0, &format!("suggest {viewer}"))?;
    run(program("kubectl").args(["apply", "--filename=-"]), &rules)?;
    tenant.kubectl(&["wait", "--for=condition=Ready", "--timeout=60s", "tenantegressrules", "--all"])?;
    go_on(&clients, 10).context(rules.clone())?;
    run_job(&tenant, &server.named(&name("schema"))).context(rules.clone())?;
    ensure!(!postern(0, &format!("suggest {viewer}"))?.contains("kind:"), "it suggests what the rules allow");
    come_to_show(&viewer, &[format!("{} Allowed", seen[1])])?;

    let unseen = server.named(&name("unseen"));
    site.reaches([&unseen])?;
    clients[1].is_refused([&unseen, &format!("198.51.100.40:{port}")])?;
    come_to_show(&format!("{viewer} --denied"), &[format!("Pod/curl {} {port}/TCP Denied", name("unseen"))])?;
    let event =
        format!("A connection to {} ({}) on {port}/TCP was refused: no TenantEgressRule", name("unseen"), UNLISTED[0]);
    eventually(|| {
        let described = tenant.kubectl(&["describe", "pod", "curl"])?;
        ensure!(described.contains("ConnectionDenied") && described.contains(&event), "{described}");
        Ok(())
    })?;
    go_on(&clients, 1)
}

#[test]
fn a_watch_prints_a_policys_refusal_and_many_refusals_are_one_event_that_names_the_rule() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, server) = (Tenant::new("watched")?, Server::outside()?);
    let (pod, [first, second]) = (tenant.pod("web", "gateway-1")?, server.at(UNLISTED));
    pod.comes_to_reach([first, second])?;
    let deny = json!({"name": "not-there", "action": "Deny", "target": {"cidrs": UNLISTED}});
    let policy = tenant.govern("guard", json!({"default": "Allow", "rules": [deny]}))?;
    let mut watch = program("postern")
        .args(["flows", "-n", &tenant.name, "--watch", "-o", "json"])
        .stdout(Stdio::piped())
        .spawn()?;
    let (lines, printed) = std::sync::mpsc::channel();
    let output = BufReader::new(watch.stdout.take().context("no output")?);
    std::thread::spawn(move || output.lines().map_while(Result::ok).try_for_each(|line| lines.send(line)));
    let _watch = Undo(|| Ok(watch.kill().and_then(|()| watch.wait()).map(drop)?));
    let prints = |address: std::net::SocketAddr, count: u64| loop {
        let flow: Value = serde_json::from_str(&printed.recv_timeout(60 * crate::SECOND)?)?;
        if flow["address"] == json!(address.ip()) && flow["count"] == count {
            ensure!(
                flow["policy"] == policy.name && flow["rule"] == "not-there" && flow["verdict"] == "Denied",
                "{flow}"
            );
            return anyhow::Ok(());
        }
    };
    pod.is_refused([first])?;
    prints(first, 1)?;
    pod.is_refused([first, first, first, second])?;
    prints(second, 1)?;

    eventually(|| {
        let events =
            cluster::list(&["events", "--namespace", &tenant.name, "--field-selector=reason=ConnectionDenied"])?;
        let cause = format!("the rule not-there of the ForwardingPolicy {} denies it", policy.name);
        let is_right = |event: &Value| event["type"] == "Warning" && event["message"].to_string().contains(&cause);
        ensure!(events.len() == 2 && events.iter().all(is_right), "{events:#?}");
        Ok(())
    })
}
