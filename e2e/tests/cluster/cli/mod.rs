//! `postern` against the API server and the operator.

mod connecting;
mod lockdown;
mod rights;

use std::fs;
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use postern_e2e::cluster::{self, program, repository, run, state_dir};
use postern_e2e::{Object, Server, Tenant, eventually};
use serde_json::{Value, json};

use crate::{LISTED, UNLISTED};

/// Runs `postern`, which must exit with `code`. Returns what it printed; after an error, that is the message.
fn postern(code: i32, line: &str) -> Result<String> {
    let output = program("postern").args(line.split_whitespace()).stdin(Stdio::null()).output()?;
    let (out, errors) = (String::from_utf8(output.stdout)?, String::from_utf8(output.stderr)?);
    ensure!(output.status.code() == Some(code), "`postern {line}` ended with {}:\n{out}{errors}", output.status);
    Ok(if code == 2 { errors } else { out })
}

fn says(code: i32, line: &str, words: &str) -> Result<()> {
    let printed = postern(code, line)?;
    ensure!(printed.contains(words), "`postern {line}` does not say {words:?}:\n{printed}");
    Ok(())
}

fn json(code: i32, line: &str) -> Result<Value> {
    Ok(serde_json::from_str(&postern(code, &format!("{line} -o json"))?)?)
}

#[test]
fn check_and_the_api_server_agree_on_every_manifest_of_the_corpus() -> Result<()> {
    let _turn = cluster::shared();
    for (file, valid) in [("accepted.yaml", true), ("refused.yaml", false)] {
        let corpus = fs::read_to_string(repository().join("cli/tests/manifests").join(file))?;
        let manifests: Vec<_> = corpus.split("---\n").skip(1).collect();
        ensure!(manifests.len() > 10);
        for manifest in manifests {
            let ours = run(program("postern").args(["check", "-f", "-"]), manifest);
            let theirs = run(program("kubectl").args(["create", "--dry-run=server", "-f", "-"]), manifest);
            ensure!(ours.is_ok() == valid && theirs.is_ok() == valid, "{manifest}\nours: {ours:?}\ntheirs: {theirs:?}");
            // Both must have refused the manifest, and not have failed for a reason of their own.
            if let (Err(ours), Err(theirs)) = (ours, theirs) {
                let refusals =
                    ["is invalid", "BadRequest", "no matches for kind", "name may not be empty", "unable to decode"];
                ensure!(ours.to_string().contains("exit status: 1"), "{manifest}\n{ours}");
                ensure!(refusals.iter().any(|words| theirs.to_string().contains(words)), "{manifest}\n{theirs}");
            }
        }
    }
    Ok(())
}

#[test]
fn kubectl_reads_each_unusual_form_as_check_does() -> Result<()> {
    let _turn = cluster::shared();
    let forms = fs::read_to_string(repository().join("cli/tests/manifests/forms.txt"))?;
    for form in forms.split("=== ").skip(1) {
        let (name, text) = form.split_once('\n').context("no text")?;
        let apply = ["apply", "--dry-run=server", "--output=jsonpath={..spec}", "--filename=-"];
        let specs = run(program("kubectl").args(apply), text).with_context(|| name.to_owned())?;
        ensure!(specs.contains(r#""192.0.2.1""#), "{name}: {specs}");
        ensure!(specs.matches("ort\":").count() == specs.matches("ort\":443").count(), "{name}: {specs}");
    }
    Ok(())
}

#[test]
fn explain_gives_the_verdict_that_the_kernel_gives() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, other) = (Tenant::new("explain")?, Tenant::new("explain-other")?);
    let (client, own, foreign) =
        (tenant.pod("client", "web-1")?, tenant.pod("own", "db-1")?, other.pod("app", "db-1")?);
    let (outside, own_server, foreign_server) = (Server::outside()?, own.serve()?, foreign.serve()?);
    let port = |server: &Server| server.at(LISTED)[0].port();
    let own_service = own_server.at(tenant.expose(&own, port(&own_server))?);
    let foreign_service = foreign_server.at(other.expose(&foreign, port(&foreign_server))?);
    client.comes_to_reach([own_service, foreign_service].concat())?;
    let (_object, user) = tenant.claim_uid("web-1")?;
    tenant.allow("listed", json!({"cidrs": [LISTED[0], LISTED[1], foreign.addresses[0]]}))?;
    let no_v6 = json!({"name": "no-v6", "action": "Deny", "target": {"cidrs": [LISTED[1]]}});
    let _policy = tenant.govern("guard", json!({"default": "Allow", "rules": [no_v6]}))?;

    for (caller, from) in [(&*client, format!("pod:{}/client", tenant.name)), (&user, format!("uid:{}", tenant.uid))] {
        for (to, allowed, why) in [
            (outside.at(LISTED)[0], true, "TenantEgressRule/listed"),
            (outside.at(LISTED)[1], false, "no-v6"),
            (outside.at(UNLISTED)[0], false, "none lists it"),
            (own_service[0], true, "within the tenant"),
            (foreign_service[0], true, &format!("Delivered to {}", foreign.addresses[0])),
            (foreign_service[1], false, "none lists it"),
        ] {
            if allowed { caller.reaches([to]) } else { caller.is_refused([to]) }?;
            says(i32::from(!allowed), &format!("explain --from {from} --to {to}"), why)?;
        }
    }
    let dns = format!("explain -n {} --from pod:client --to kube-dns.kube-system.svc:53 --protocol udp", tenant.name);
    says(0, &dns, "always passes")?;
    says(2, &format!("explain --from pod:{}/ghost --to 192.0.2.1:1", tenant.name), "there is no pod ghost")?;
    says(0, &format!("graph -n {}", tenant.name), &format!("rule {}/listed", tenant.name))
}

#[test]
fn status_shows_what_is_in_force_and_why_the_rest_is_not() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, rival) = (Tenant::new("status")?, Tenant::new("status-rival")?);
    let (_holder, _) = tenant.claim_uid("web-1")?;
    tenant.allow("cdn", json!({"cidr": LISTED[0]}))?;
    let rule = &json(0, &format!("status ter -n {}", tenant.name))?["objects"][0];
    ensure!(rule["name"] == "cdn" && rule["reason"] == "Applied" && rule["nodes"]["applied"] == 4, "{rule}");

    let latecomer = rival.object();
    latecomer.apply(json!({"uid": tenant.uid}))?;
    latecomer.wait_until_not_ready("Conflict")?;
    says(
        1,
        "status",
        &format!("Tenant/{}: spec.uid: {} belongs to the Tenant {}", rival.name, tenant.uid, tenant.name),
    )?;
    says(1, &format!("explain --from uid:{} --to 198.51.100.1:1", tenant.uid), &tenant.principal())
}

#[test]
fn retry_is_taken_up_by_the_operator_each_time() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("retry")?;
    let rule = tenant.allow("cdn", json!({"cidr": LISTED[0]}))?;
    let mut handled = Value::Null;
    for _ in 0..2 {
        postern(0, &format!("retry tenantegressrule/cdn -n {}", tenant.name))?;
        handled = eventually(|| {
            let now = rule.status()?["lastHandledRetry"].take();
            ensure!(now != handled, "lastHandledRetry is still {handled}");
            Ok(now)
        })?;
    }
    says(0, &format!("status ter/{}/cdn", tenant.name), "Applied")?;
    says(2, &format!("retry ter/{}/ghost", tenant.name), "\"ghost\" not found")
}

#[test]
fn kubectl_runs_it_as_a_plugin_with_kubectls_own_flags() -> Result<()> {
    let _turn = cluster::shared();
    let context = cluster::kubectl(&["config", "current-context"])?;
    let mut kubectl = program("kubectl");
    kubectl.env("PATH", state_dir().join("bin")).env_remove("KUBECONFIG");
    kubectl.args(["postern", "explain", "--from", "tenant:kube-system", "--to", "192.0.2.1:25"]);
    kubectl.arg("--kubeconfig").arg(state_dir().join("kubeconfig")).args(["--context", context.trim()]);
    ensure!(run(&mut kubectl, "")?.contains("its namespace is never a subject"));
    says(0, "version", concat!("Cluster: ", env!("CARGO_PKG_VERSION")))?;
    says(2, "status --context elsewhere", "elsewhere")
}

fn entitled(purpose: &str) -> Result<(Tenant, Object)> {
    let tenant = Tenant::new(purpose)?;
    let object = tenant.object();
    object.enforce(json!({"uid": tenant.uid, "subscriptions": [{"id": "sub", "modules": ["wireguard"]}]}))?;
    Ok((tenant, object))
}

#[test]
fn a_created_peer_gets_a_configuration_that_the_gateway_accepts() -> Result<()> {
    use std::os::unix::fs::PermissionsExt;
    let _turn = cluster::shared();
    let (tenant, _object) = entitled("peer")?;
    let (folder, own) = (tempfile::tempdir()?, format!("-n {}", tenant.name));
    let file = folder.path().join("laptop.conf");
    let path = file.to_str().context("the path is not text")?;
    postern(0, &format!("peer create laptop {own} --ttl 1h --output {path}"))?;
    let config = fs::read_to_string(&file)?;
    ensure!(file.metadata()?.permissions().mode() & 0o777 == 0o600);

    let script = r#"export XDG_CONFIG_HOME=$(mktemp -d); trap 'rm -r "$XDG_CONFIG_HOME"' EXIT
        "$0" import - --name laptop && "$0" tunnel --once"#;
    let binary = state_dir().join("bin/postern");
    let dial = ["sh", "-c", script, binary.to_str().context("the path is not text")?];
    ensure!(run(&mut cluster::host_command("outside", &dial), &config)?.contains("laptop: connected to"));

    let key_line = config.lines().nth(1).filter(|line| line.starts_with("PrivateKey = ")).context("no key")?;
    ensure!(postern(0, &format!("peer config laptop {own}"))? == config.replace(&format!("{key_line}\n"), ""));
    ensure!(postern(0, &format!("peer config laptop {own} --private-key {path}"))? == config);
    let listed = &json(0, &format!("peer list {own}"))?[0];
    ensure!(listed["state"] == "Active" && listed["expiresAt"].is_string(), "{listed}");
    ensure!(config.contains(&format!("Address = {}/128", cluster::text(&listed["address"])?)));

    says(2, &format!("peer create laptop {own}"), "exists already")?;
    says(2, &format!("peer create phone {own} --output {path}"), "cannot create")?;
    says(0, &format!("peer create phone {own} --qr"), "█")?;
    says(2, &format!("peer config phone {own} --private-key {path}"), "not the private key of phone")?;
    postern(0, &format!("peer delete laptop phone {own}"))?;
    says(0, &format!("peer list {own}"), "No peers")
}

#[test]
fn output_never_takes_a_format_or_a_dash_for_a_file_and_tells_of_a_name_that_wg_quick_refuses() -> Result<()> {
    let _turn = cluster::shared();
    let ((tenant, _object), folder) = (entitled("output")?, tempfile::tempdir()?);
    let create = |name: &str, output: &str| {
        let mut postern = program("postern");
        postern.args(["peer", "create", &format!("{}/{name}", tenant.name), "--output", output]);
        let ended = postern.current_dir(&folder).output()?;
        anyhow::Ok((String::from_utf8(ended.stdout)?, String::from_utf8(ended.stderr)?))
    };
    ensure!(serde_json::from_str::<Value>(&create("one", "json")?.0)?["namespace"] == tenant.name);
    ensure!(create("two", "-")?.0.starts_with("[Interface]\nPrivateKey"));
    ensure!(create("three", "yaml")?.1.contains("--output ./yaml"));
    ensure!(fs::read_dir(&folder)?.next().is_none(), "a file was written");
    ensure!(create("four", "my-own-work-laptop.conf")?.1.contains("wg-quick will refuse"));
    let (_, refusal) = create("five.", "-")?;
    ensure!(refusal.contains("lower case alphanumeric") && !refusal.contains("[a-z"), "{refusal}");
    says(0, &format!("peer config {}/one", tenant.name), "[Peer]")?;
    says(0, &format!("peer delete {}/one", tenant.name), "deleted")
}

#[test]
fn a_peer_that_cannot_be_handed_over_is_not_left_behind() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, _object) = entitled("no-peer")?;
    let (folder, own) = (tempfile::tempdir()?, format!("-n {}", tenant.name));
    let file = folder.path().join("laptop.conf");
    says(2, &format!("peer create laptop {own} --subscription none --output {}", file.display()), "NotEntitled")?;
    says(2, &format!("peer create laptop {own} --timeout 1ms"), "was removed again")?;
    let mut into_a_full_disk = program("postern");
    into_a_full_disk.args(["peer", "create", "laptop", "-n", &tenant.name]);
    let output = into_a_full_disk.stdout(fs::File::options().write(true).open("/dev/full")?).output()?;
    ensure!(String::from_utf8(output.stderr)?.contains("was removed again: No space left"));
    ensure!(!file.exists());
    says(0, &format!("peer list {own}"), "No peers")
}

#[test]
fn a_bridge_moves_only_as_each_verb_says_and_its_grant_follows() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("federate")?;
    let name = &tenant.name;
    let bridge = Object::new("NetworkBridge", None, name);
    bridge.apply(json!({"peer": name, "networkId": "net"}))?;
    let grant = Object::new("FederationGrant", Some(name), "wide");
    grant
        .apply(json!({"peer": name, "remoteSubject": "ops", "resourceKind": "skill", "permissionScopes": ["admin"]}))?;
    let request = format!("explain request --grant {name}/wide --resource skill/x --scope admin --network net");

    says(2, &format!("bridge resume {name}"), "use `postern bridge accept`")?;
    says(2, &format!("bridge suspend {name}"), "only to Active or Revoked")?;
    for (verb, state, denied) in [("accept", "Active", 0), ("suspend", "Suspended", 1), ("resume", "Active", 0)] {
        postern(0, &format!("bridge {verb} {name} --reason {verb}"))?;
        let object = bridge.get()?;
        ensure!(object["spec"]["reason"] == verb && Object::condition(&object["status"], "Active")["reason"] == state);
        postern(denied, &request)?;
    }

    let bridges = json(0, "bridge list")?;
    ensure!(bridges.as_array().into_iter().flatten().any(|it| it["name"] == *name && it["state"] == "Active"));
    says(0, &format!("grant list -n {name}"), "skill/*")?;
    let token = postern(0, &format!("grant token {name}/wide"))?;
    let secret = format!("secret/{}", cluster::text(&grant.status()?["tokenSecret"])?);
    let stored = tenant.kubectl(&["get", &secret, "--output=go-template={{.data.token | base64decode}}"])?;
    ensure!(token.starts_with("fg-") && token.trim() == stored);
    says(1, &format!("grant findings -n {name}"), "grant_unrestricted_scope")?;
    postern(0, &format!("grant revoke {name}/wide"))?;
    says(1, &request, "denied by its validity")?;
    says(2, &format!("grant token wide -n {name}"), "revoked")?;
    says(0, &format!("grant findings -n {name}"), "No findings")?;

    postern(0, &format!("bridge revoke {name}"))?;
    says(2, &format!("bridge resume {name}"), "Revoked is final")
}

#[test]
fn doctor_names_what_lets_a_tenant_around_its_rules_and_its_remedy_works() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("doctor")?;
    tenant.allow("cdn", json!({"cidr": LISTED[0]}))?;
    let mut escaping = tenant.pod_manifest("escaping", "web-1");
    escaping["spec"]["hostNetwork"] = json!(true);
    cluster::apply(&escaping)?;

    let diagnosis = json(1, "doctor")?;
    let nodes = diagnosis["nodes"].as_array().context("no nodes")?;
    ensure!(nodes.len() == 4 && nodes.iter().all(|node| node["daemon"] == "reporting"), "{diagnosis}");
    let finding = |diagnosis: &Value, subject: &str| {
        diagnosis["findings"].as_array().into_iter().flatten().find(|it| it["subject"] == subject).cloned()
    };
    let (pod, namespace) = (format!("pod/{}/escaping", tenant.name), format!("namespace/{}", tenant.name));
    ensure!(finding(&diagnosis, &pod).is_some_and(|it| it["severity"] == "error"), "{diagnosis}");
    ensure!(finding(&diagnosis, "operator").is_none(), "{diagnosis}");

    let remedy = finding(&diagnosis, &namespace).context("Pod Security is not mentioned")?["remedy"].take();
    cluster::kubectl(&cluster::text(&remedy)?.split(' ').skip(1).collect::<Vec<_>>())?;
    ensure!(finding(&json(1, "doctor")?, &namespace).is_none());
    Ok(())
}
