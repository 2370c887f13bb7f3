use serde_json::{Value, from_value, json};

use super::*;
use crate::admission::Admission;
use crate::manifests::{Manifests, yaml};

/// Each flow is given by the fields in which it differs from one of `Deployment/web` to port 443.
fn log(flows: Value) -> FlowLogSpec {
    let complete = flows.as_array().unwrap().iter().map(|fields| {
        let mut flow = json!({
            "workload": "Deployment/web", "address": "192.0.2.1", "protocol": "TCP", "port": 443,
            "verdict": "WouldDeny", "count": 1, "lastTime": "2030-01-01T00:00:00Z",
        });
        flow.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        flow
    });
    let workloads = json!({
        "Deployment/web": {"app": "web", "version": "2", "pod-template-hash": "5d8f7"},
        "Deployment/web-canary": {"app": "web", "component": "canary"},
        "Job/migrate": {"batch.kubernetes.io/job-name": "migrate", "controller-uid": "1"},
        "CronJob/backup": {"batch.kubernetes.io/job-name": "backup-29950560"},
        "Pod/odd": {"a": "on", "b": "1e3", "c": "0123", "d": "", "e": "y", "f": "1_000", "g": "2030-01-01", "h": "null"},
    });
    from_value(json!({"flows": Vec::from_iter(complete), "workloads": workloads})).unwrap()
}

/// The text, and the rules in it as kubectl would read and the API server admit them.
fn suggest(log: &FlowLogSpec, existing: &[TenantEgressRule], wildcards: bool) -> (String, Vec<TenantEgressRule>) {
    let mut out = Vec::new();
    print("acme", log, existing, wildcards, &mut out).unwrap();
    let text = String::from_utf8(out).unwrap();
    let objects = yaml::parse(&text, "out".into()).unwrap().documents;
    let admission = Admission::of(Manifests { objects, ..Manifests::default() }, "default");
    assert_eq!(admission.errors, [], "{text}");
    (text, admission.admitted.into_iter().map(|document| from_value(document.value).unwrap()).collect())
}

fn specs(rules: &[TenantEgressRule]) -> Value {
    let without_description = |rule: &TenantEgressRule| {
        let mut spec = rule.spec.clone();
        spec.description = None;
        (rule.metadata.name.clone().unwrap(), json!(spec))
    };
    Value::Object(rules.iter().map(without_description).collect())
}

fn mixed() -> FlowLogSpec {
    log(json!([
        {"host": "api.example.com"},
        {"host": "db.shop.svc.cluster.local", "service": "shop/db", "address": "10.96.0.5", "place": "OtherTenant"},
        {"address": "198.51.100.2"},
        {"address": "198.51.100.3"},
        {"address": "198.51.100.9", "port": 8080},
        {"address": "198.51.100.9", "port": 8081},
        {"workload": "Deployment/web-canary", "host": "api.example.com"},
        {"workload": "Job/migrate", "protocol": "ICMP", "port": null},
    ]))
}

#[test]
fn it_lists_names_services_and_exact_ranges_once_for_each_stable_selector_and_set_of_ports() {
    let web = json!({"matchLabels": {"app": "web"}});
    let expected = json!({
        "web-443": {
            "podSelector": web, "hosts": ["api.example.com"], "cidrs": ["198.51.100.2/31"],
            "services": [{"namespace": "shop", "name": "db"}], "ports": [{"port": 443, "protocol": "TCP"}],
        },
        "web-8080": {"podSelector": web, "cidrs": ["198.51.100.9"], "ports": [{"port": 8080, "endPort": 8081, "protocol": "TCP"}]},
        "migrate-icmp": {
            "podSelector": {"matchLabels": {"batch.kubernetes.io/job-name": "migrate"}},
            "cidrs": ["192.0.2.1"], "ports": [{"protocol": "ICMP"}],
        },
    });
    assert_eq!(specs(&suggest(&mixed(), &[], false).1), expected);
}

#[test]
fn it_leaves_out_what_enforced_rules_allow_and_replaces_none_of_them() {
    let (_, mut rules) = suggest(&mixed(), &[], false);
    assert_eq!(suggest(&mixed(), &rules, false).1, []);
    let (_, later) = suggest(&log(json!([{"host": "new.example.com"}])), &rules, false);
    assert_eq!(later[0].metadata.name.as_deref(), Some("web-443-2"));

    rules.iter_mut().for_each(|rule| rule.spec.mode = from_value(json!("Audit")).unwrap());
    assert_eq!(suggest(&mixed(), &rules, false).1.len(), 3);
}

#[test]
fn a_range_is_taken_to_open_a_service_only_if_a_node_has_seen_it_do_so() {
    let wide = [TenantEgressRule::new("wide", from_value(json!({"cidr": "10.0.0.0/8"})).unwrap())];
    let flow = |verdict: &str| {
        log(json!([{"service": "shop/db", "address": "10.96.0.5", "verdict": verdict, "rule": "wide"}]))
    };
    assert_eq!(suggest(&flow("Denied"), &wide, false).1.len(), 1);
    assert_eq!(suggest(&flow("Allowed"), &wide, false).1.len(), 0);
}

#[test]
fn it_writes_a_wildcard_only_when_asked() {
    let hosts = ["a.cdn.example", "b.cdn.example", "c.cdn.example", "a.example", "b.example", "c.example"];
    let log = log(hosts.iter().map(|host| json!({"host": host})).collect());
    assert!(!suggest(&log, &[], false).0.contains('*'));
    let (text, rules) = suggest(&log, &[], true);
    assert_eq!(json!(rules[0].spec.hosts), json!(["*.cdn.example", "a.example", "b.example", "c.example"]));
    assert!(text.contains("# REVIEW: *.cdn.example stands for 3 names"), "{text}");
}

#[test]
fn it_marks_what_deserves_a_second_look() {
    let mut log = log(json!([
        {"address": "169.254.169.254"},
        {"address": "172.30.0.2", "place": "Node"},
        {"address": "10.244.1.7", "place": "OtherTenant"},
        {"address": "203.0.113.1", "verdict": "Denied"},
        {"address": "203.0.113.25", "verdict": "Denied", "policy": "guardrails"},
        {"workload": "CronJob/backup", "protocol": "47", "port": null},
    ]));
    log.note_dropped(7, jiff::Timestamp::UNIX_EPOCH);
    let (text, rules) = suggest(&log, &[], false);
    for words in [
        "169.254.169.254 is link-local",
        "172.30.0.2 is a node",
        "10.244.1.7 is another tenant's",
        "203.0.113.1 is refused today",
        "the ForwardingPolicy guardrails denies Deployment/web 203.0.113.25",
        "CronJob/backup has no labels that last",
        "192.0.2.1 was reached by IP protocol 47",
        "a limit was reached",
    ] {
        assert!(text.contains(&format!("# REVIEW: {words}")), "{words}\n{text}");
    }
    assert!(!json!(rules).to_string().contains("203.0.113.25"));
}

#[test]
fn labels_that_look_like_other_types_stay_text_and_long_lists_are_split() {
    let odd = log(json!([{"workload": "Pod/odd"}]));
    assert_eq!(json!(suggest(&odd, &[], false).1[0].spec.pod_selector)["matchLabels"], json!(odd.workloads["Pod/odd"]));

    let ports = (0..200).map(|index| json!({"port": 1 + 2 * index}));
    let many =
        log(ports.chain((0..100).map(|index| json!({"service": format!("shop/s{index}"), "port": 2}))).collect());
    let (_, rules) = suggest(&many, &[], false);
    assert_eq!((rules.len(), suggest(&many, &rules, false).1.len()), (4, 0));
}

#[test]
fn what_has_come_to_be_refused_is_marked_and_port_0_is_left_out() {
    let later = "2030-01-02T00:00:00Z";
    let (text, rules) = suggest(&log(json!([{}, {"verdict": "Denied", "lastTime": later}, {"port": 0}])), &[], false);
    assert!(text.contains("192.0.2.1 is refused today") && text.contains("which no rule can list"), "{text}");
    assert_eq!(specs(&rules)["web-443"]["ports"], json!([{"port": 443, "protocol": "TCP"}]));
}

#[test]
fn no_wildcard_replaces_the_names_of_external_name_services() {
    let hosts = ["a", "b", "c"].map(|name| format!("{name}.acme.svc.cluster.local"));
    let flows = Value::from_iter(hosts.iter().map(|host| json!({"host": host})));
    assert_eq!(specs(&suggest(&log(flows), &[], true).1)["web-443"]["hosts"], json!(hosts));
}
