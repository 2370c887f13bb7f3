//! `postern convert`. What its objects mean is asked of `postern explain`.

mod oracle;

use crate::{Desk, Run, utf16_with_crlf};

/// Leaves the objects in `new.yaml`.
fn convert(desk: &Desk, policies: &str, flags: &str) -> Run {
    desk.write("old.yaml", policies);
    let run = desk.postern(&format!("convert -f old.yaml,convert/workloads.yaml {flags}"));
    desk.write("new.yaml", &run.out);
    run
}

fn desk() -> Desk {
    let desk = Desk::new();
    let deployment = |namespace: &str, app: &str| {
        format!(
            "---\n{{apiVersion: apps/v1, kind: Deployment, metadata: {{name: {app}, namespace: {namespace}}}, \
             spec: {{template: {{metadata: {{labels: {{app: {app}}}}}, spec: {{containers: [{{name: a}}]}}}}}}}}\n"
        )
    };
    desk.write(
        "convert/workloads.yaml",
        [deployment("acme", "web"), deployment("acme", "job"), deployment("shop", "db")].concat(),
    );
    desk
}

/// Each line is `allowed` or `denied`, the caller's workload, and the flags that say where to.
#[track_caller]
fn verdicts(desk: &Desk, lines: &str) {
    for (verdict, question) in lines.lines().filter_map(|line| line.trim().split_once(' ')) {
        let run = desk.postern(&format!("explain -f new.yaml,convert/workloads.yaml --from pod:acme/{question}"));
        assert_eq!(run.code, i32::from(verdict == "denied"), "{question}: {run:#?}\n{}", desk.read("new.yaml"));
    }
}

const NETWORK_POLICY: &str = "\
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: web, namespace: acme}
spec:
  podSelector: {matchLabels: {app: web}}
  policyTypes: [Egress]
  egress:
    - to: [{ipBlock: {cidr: 192.0.2.0/24}}]
      ports:
        - {port: 443}
        - {port: metrics}
    - to: [{podSelecter: {}}]
    - to: [{podSelector: {matchLabels: {app: job}}}]
";

#[test]
fn it_names_the_line_of_what_it_cannot_carry_over_and_each_pod_that_becomes_restricted() {
    let desk = desk();
    let run = convert(&desk, NETWORK_POLICY, "")
        .gives(1, "old.yaml:11: NetworkPolicy/web: spec.egress[0].ports[1].port: stays closed: a named port")
        .gives(1, "old.yaml:12: NetworkPolicy/web: spec.egress[1].to[0].podSelecter: stays closed")
        .gives(1, "old.yaml:13: NetworkPolicy/web: spec.egress[2]: stays closed within acme")
        .gives(1, "old.yaml:5: NetworkPolicy/web: spec.podSelector: acme/job becomes restricted")
        .gives(1, "can ask the cluster's DNS");
    assert!(!run.out.contains("acme/web becomes") && !run.out.contains("shop/db"), "{run:#?}");
    verdicts(&desk, "allowed web --to 192.0.2.1:443\ndenied web --to 192.0.2.1:80\ndenied job --to 192.0.2.1:443");

    let within = "web --to 10.244.0.9:80 --to-pod acme/job";
    verdicts(&desk, &format!("denied {within}"));
    convert(&desk, NETWORK_POLICY, "--open-within-namespace");
    verdicts(&desk, &format!("allowed {within}"));
    convert(&desk, NETWORK_POLICY, "--audit");
    verdicts(&desk, &format!("allowed {within}\nallowed job --to 203.0.113.1:22"));
}

#[test]
fn a_later_policy_of_the_same_name_replaces_an_earlier_one_in_any_encoding() {
    let desk = desk();
    let plain =
        convert(&desk, &format!("{}---\n{NETWORK_POLICY}", NETWORK_POLICY.replace("192.0.2", "198.51.100")), "");
    assert!(!plain.out.contains("198.51.100"), "{plain:#?}");
    desk.write("old.yaml", utf16_with_crlf(&desk.read("old.yaml")));
    assert_eq!(desk.postern("convert -f old.yaml,convert/workloads.yaml").out, plain.out);
    desk.postern("convert -f convert/workloads.yaml").gives(2, "holds no NetworkPolicy");
}

const CILIUM: &str = r#"
apiVersion: cilium.io/v2
kind: CiliumNetworkPolicy
metadata: {name: web, namespace: acme}
spec:
  endpointSelector: {matchLabels: {"k8s:app": web}}
  egress:
    - toFQDNs: [{matchName: api.example.com}, {matchPattern: "*.cdn.example"}]
      toPorts: [{ports: [{port: "443", protocol: TCP}]}]
    - toEndpoints: [{matchLabels: {"k8s:io.kubernetes.pod.namespace": shop, app: db}}]
      toPorts: [{ports: [{port: "5432"}]}]
    - toEntities: [world, host]
      toPorts: [{ports: [{port: "123", protocol: UDP}]}]
    - toEntities: [kube-apiserver]
    - toCIDR: [198.51.100.0/24]
      toPorts: [{ports: [{port: "80"}], rules: {http: [{method: GET}]}}]
    - toEndpoints: []
      toPorts: [{ports: [{port: "22"}]}]
    - toEndpoints: [{matchLabels: {io.cilium.k8s.policy.serviceaccount: db}}]
    - {}
"#;

#[test]
fn a_cilium_policy_keeps_its_meaning_or_stays_closed() {
    let desk = desk();
    convert(&desk, CILIUM, "")
        .gives(1, "old.yaml:12: CiliumNetworkPolicy/web: spec.egress[2].toEntities[1]: stays closed")
        .gives(1, "old.yaml:16: CiliumNetworkPolicy/web: spec.egress[4].toPorts[0].rules: stays closed")
        .gives(1, "io.cilium.k8s.policy.serviceaccount is no label of a pod")
        .gives(1, "give --cluster-cidr");
    let ntp = "--protocol udp --to 192.168.0.1:123";
    verdicts(
        &desk,
        &format!(
            "allowed web --to api.example.com:443
             denied job --to api.example.com:443
             allowed web --to a.cdn.example:443
             denied web --to a.b.cdn.example:443
             allowed web --to 10.244.1.5:5432 --to-pod shop/db
             denied web --to 10.244.1.5:5433 --to-pod shop/db
             allowed web --protocol udp --to 192.0.2.1:123
             denied web {ntp}
             allowed web --to kubernetes.default.svc:443
             denied web --to 198.51.100.1:80
             denied web --to 192.0.2.1:22"
        ),
    );
    convert(&desk, CILIUM, "--cluster-cidr 10.0.0.0/8");
    verdicts(&desk, &format!("allowed web {ntp}\ndenied web --protocol udp --to 10.244.1.5:123"));
}

#[test]
fn a_cilium_denial_overrides_every_policy_of_its_namespace() {
    let (desk, both) = (desk(), format!("{NETWORK_POLICY}---{CILIUM}"));
    convert(&desk, &format!("{both}  egressDeny: [{{toCIDR: [192.0.2.0/25]}}]\n"), "")
        .gives(1, "taken out of every rule");
    verdicts(&desk, "denied web --to 192.0.2.1:443\nallowed web --to 192.0.2.200:443");
    convert(&desk, &format!("{both}  egressDeny: [{{toEntities: [world]}}]\n"), "")
        .gives(1, "all of acme stays closed");
    verdicts(&desk, "denied web --to 192.0.2.200:443\ndenied web --to api.example.com:443");
}

#[test]
fn what_means_less_in_cilium_than_it_seems_to_is_not_widened() {
    let (desk, head) = (desk(), CILIUM.split_inclusive("egress:").next().unwrap());
    let dns = "{toPorts: [{ports: [{port: '53'}], rules: {dns: [{matchPattern: '*.example.com'}]}}]}";
    let names = format!("{dns}, {{toFQDNs: [{{matchPattern: '*'}}, {{matchName: api.example.com}}]}}");
    let on = |peer: &str, port: u16| format!("{{{peer}, toPorts: [{{ports: [{{port: '{port}'}}]}}]}}");
    let service = on("toServices: [{k8sService: {namespace: shop, serviceName: db}}]", 80);
    let api = on("toEntities: [kube-apiserver]", 6443);
    for (rules, remark, expected) in [
        ("{toPorts: [{ports: []}]}", "it lists no port", "denied web --to 192.0.2.1:80"),
        ("{toCIDR: [192.0.2.0/24]}, {toRequires: [{}]}", "narrows other rules", "denied web --to 192.0.2.1:80"),
        (&names, "DNS rules do not let", "allowed web --to api.example.com:80\ndenied web --to other.example:80"),
        (&service, "its ports are the endpoints'", "denied web --to db.shop.svc:80"),
        (&api, "whichever port", "allowed web --to kubernetes.default.svc:443"),
    ] {
        convert(&desk, &format!("{head} [{rules}]"), "").gives(1, remark);
        verdicts(&desk, expected);
    }
}

#[test]
fn a_range_inside_the_service_range_stays_closed() {
    let (desk, flag) = (desk(), "--service-cidr 192.0.0.0/16");
    let firewall = "{apiVersion: k8s.ovn.org/v1, kind: EgressFirewall, metadata: {name: default, namespace: acme}, spec: \
        {egress: [{type: Allow, to: {cidrSelector: 192.0.2.0/24}}, {type: Deny, to: {cidrSelector: 0.0.0.0/0}}]}}";
    for policy in [NETWORK_POLICY, firewall] {
        convert(&desk, policy, flag).gives(1, "192.0.2.0/24 would open Services");
        verdicts(&desk, &format!("denied web --to 192.0.2.1:443 --delivered-to 203.0.113.1:443 {flag}"));
    }
}

#[test]
fn an_egress_firewall_keeps_its_order_and_no_denial_is_lost() {
    let desk = desk();
    let firewall = "\
apiVersion: k8s.ovn.org/v1
kind: EgressFirewall
metadata: {name: default, namespace: acme}
spec:
  egress:
    - {type: Deny, to: {cidrSelector: 192.0.2.1/32}}
    - {type: Allow, to: {cidrSelector: 192.0.2.0/24}, ports: [{protocol: TCP, port: 443}]}
    - {type: Allow, to: {nodeSelector: {}}}
    - {type: Deny, to: {dnsName: mail.example.com}, ports: [{protocol: TCP, port: 25}]}
    - {type: Allow, to: {dnsName: '*.example.com'}}
    - {type: Deny, to: {cidrSelector: 0.0.0.0/0}}
---
{apiVersion: cilium.io/v2, kind: CiliumClusterwideNetworkPolicy, metadata: {name: all}}
";
    convert(&desk, firewall, "")
        .gives(1, "old.yaml:8: EgressFirewall/default: spec.egress[2].to.nodeSelector: stays closed")
        .gives(1, "old.yaml:9: EgressFirewall/default: spec.egress[3]: only a denial of a range")
        .gives(1, "old.yaml:13: CiliumClusterwideNetworkPolicy/all: this kind is not converted");
    verdicts(
        &desk,
        "denied web --to 192.0.2.1:443
         allowed job --to 192.0.2.2:443
         denied web --to 192.0.2.2:80
         allowed web --to www.example.com:80 --resolved www.example.com=198.51.100.1
         denied web --to mail.example.com:25 --resolved mail.example.com=198.51.100.1
         allowed web --to 10.244.1.5:80 --to-pod shop/db",
    );
}

#[test]
fn a_policy_that_is_carried_over_whole_gives_no_remark() {
    let all = "{apiVersion: networking.k8s.io/v1, kind: NetworkPolicy, metadata: {name: all, namespace: acme}, \
        spec: {podSelector: {}, policyTypes: [Egress], egress: [{ports: [{port: 53, protocol: UDP}]}]}}";
    assert!(!convert(&desk(), all, "").gives(0, "defaultDeny: true").out.contains('#'));
}
