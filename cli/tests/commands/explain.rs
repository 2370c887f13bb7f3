use serde_json::json;

use crate::{Desk, Run};

fn explain(flags: &str) -> Run {
    Desk::new().postern(&format!("explain -f cluster.yaml {flags}"))
}

#[test]
fn every_layer_shows_its_verdict_and_its_deciding_rule() {
    let expected = "\
DENIED: pod:acme/web -> 192.0.2.1:25 (TCP)
The caller counts as serviceaccount:acme/default, tenant:acme, tier:gold.
  egress  allowed  TenantEgressRule/cdn: lists it
  policy  denied   ForwardingPolicy/guardrails: no-smtp is the first rule that matches, and it says Deny
  policy  audited  ForwardingPolicy/trial: no rule matches, and the default is Deny
";
    assert_eq!(explain("--from pod:acme/web --to 192.0.2.1:25").gives(1, "").out, expected);
}

#[test]
fn a_cluster_ip_is_judged_at_each_ready_endpoint() {
    let answer =
        explain("--from pod:web -n acme --to 10.96.0.30:443 -o json").gives(1, "depends on the endpoint").json();
    let paths = answer["paths"].as_array().unwrap().iter().map(|path| json!([path["deliveredTo"], path["verdict"]]));
    assert_eq!(
        paths.collect::<Vec<_>>(),
        [json!([["10.244.2.9:8443"], "allowed"]), json!([["10.244.2.10:8443"], "denied"])]
    );
}

#[test]
fn what_is_not_known_is_said() {
    explain("--from tenant:acme --to cdn.example:443").gives(1, "the address of cdn.example is not known");
    explain("--from tenant:acme --to 198.51.100.1:8443").gives(1, "no name is known for the address");
    explain("--from tenant:acme --to 10.96.5.5:80 --service-cidr 10.96.0.0/16").gives(1, "no known endpoint");
    explain("--from tenant:acme --to db.acme.svc:5432").gives(1, "no ClusterIP is known for the Service acme/db");
    explain("--from pod:acme/ghost --to 192.0.2.1:80").gives(0, "service account is taken to be default");
    explain("--from tenant:acne --to 198.51.100.1:80").gives(0, "is the name right?");
}

#[test]
fn only_a_configured_resolver_is_exempt() {
    explain("--from tenant:acme --to 10.96.0.10:53 --protocol udp").gives(1, "--resolver");
    explain("--from tenant:acme --to 10.96.0.10:53 --protocol udp --resolver 10.96.0.10").gives(0, "always passes");
}

#[test]
fn of_two_tenants_with_one_uid_the_older_has_it() {
    let desk = Desk::new();
    let metadata = json!({"name": "elder", "creationTimestamp": "2020-01-01T00:00:00Z"});
    let elder =
        json!({"apiVersion": "postern.dev/v1alpha1", "kind": "Tenant", "metadata": metadata, "spec": {"uid": 5000}});
    desk.write("elder.json", elder.to_string());
    desk.postern("explain -f cluster.yaml -f elder.json --from uid:5000 --to 198.51.100.1:80").gives(0, "tenant:elder");
}

#[test]
fn an_older_tenant_that_the_operator_has_refused_a_uid_does_not_have_it() {
    let desk = Desk::new();
    let created = "2020-01-01T00:00:00Z";
    let conflict =
        json!({"type": "Ready", "status": "False", "reason": "Conflict", "message": "", "lastTransitionTime": created});
    let elder = json!({
        "apiVersion": "postern.dev/v1alpha1", "kind": "Tenant", "metadata": {"name": "elder", "creationTimestamp": created},
        "spec": {"uid": 5000}, "status": {"conditions": [conflict]},
    });
    desk.write("elder.json", elder.to_string());
    desk.postern("explain -f cluster.yaml -f elder.json --from uid:5000 --to 198.51.100.1:80").gives(1, "tenant:acme");
}

#[test]
fn a_question_that_has_no_answer_is_an_error_and_not_a_denial() {
    explain("--from acme --to 192.0.2.1:80").gives(2, "a caller is pod:NS/NAME");
    explain("--from tenant:acme --to 192.0.2.1").gives(2, "give 192.0.2.1 a port");
    explain("--from tenant:acme --to 192.0.2.1:80 --protocol icmp").gives(2, "ICMP has no ports");
    explain("--from peer:acme/ghost --to 192.0.2.1:80").gives(2, "no WireGuardPeer ghost in acme");
    explain("--from tenant:acme --to 192.0.2.1:80 -f refused.yaml").gives(2, "refused.yaml:");
}

#[test]
fn the_library_answers_in_process() {
    let manifests = Desk::new();
    let file = manifests.path("cluster.yaml");
    let mut out = Vec::new();
    let words = ["postern", "explain", "--from", "uid:5000", "--to", "192.0.2.1:443", "-f", file.to_str().unwrap()];
    assert_eq!(postern_cli::run(words, &mut out), 0);
    assert!(out.starts_with(b"ALLOWED: uid:5000"));
}
