//! Bad input is refused at `kubectl apply`, with the field and the cause.

use anyhow::Result;
use postern_e2e::{Object, Tenant, cluster};
use serde_json::{Value, json};

/// The API server must accept `good` and refuse each case with a message that holds all of the case's words.
/// A word may list alternatives, separated by `|`.
fn check(object: &Object, good: Value, cases: &[(Value, &[&str])]) -> Result<()> {
    let try_apply = |spec: &Value| cluster::apply_with(&["--dry-run=server"], &object.manifest(spec.clone()));
    try_apply(&good)?;
    let mut faults = Vec::new();
    for (spec, words) in cases {
        let Err(error) = try_apply(spec) else {
            faults.push(format!("{spec} was accepted"));
            continue;
        };
        let message = error.to_string().to_lowercase();
        let missing = words.iter().filter(|word| !word.to_lowercase().split('|').any(|one| message.contains(one)));
        faults.extend(missing.map(|word| format!("the refusal of {spec} lacks {word:?}: {error}")));
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
    Ok(())
}

fn rule() -> Object {
    Object::new("TenantEgressRule", Some("default"), "input")
}

#[test]
fn malformed_and_ambiguous_addresses_are_refused() -> Result<()> {
    let _turn = cluster::shared();
    check(
        &rule(),
        json!({"cidr": "192.0.2.0/24", "cidrs": ["192.0.2.7", "2001:DB8::1"]}),
        &[
            (json!({"cidr": "192.0.2.7/24"}), &["spec.cidr", "192.0.2.0/24", "192.0.2.7/32"]),
            (json!({"cidrs": ["192.0.2.0/24", "192.0.2.7/24"]}), &["spec.cidrs[1]", "ambiguous|host bits"]),
            (json!({"cidr": "010.0.0.0/8"}), &["spec.cidr", "leading zero"]),
            (json!({"cidr": "::ffff:192.0.2.0/120"}), &["spec.cidr", "mapped"]),
            (json!({"cidr": "fe80::1%eth0"}), &["spec.cidr", "zone"]),
            (json!({"cidr": "10.0.0/8"}), &["spec.cidr", "address"]),
            (json!({"cidr": "192.0.2.0/33"}), &["spec.cidr", "prefix"]),
            (json!({"cidrs": ["010.0.0.0/8"]}), &["spec.cidrs[0]", "leading zero"]),
            (json!({"description": "nothing"}), &["cidr", "hosts"]),
        ],
    )
}

#[test]
fn a_url_a_port_or_an_address_among_hosts_is_refused_with_where_it_belongs() -> Result<()> {
    let _turn = cluster::shared();
    check(
        &rule(),
        json!({"hosts": ["API.Example.com.", "*.example.com", "db-*", "*"]}),
        &[
            (json!({"hosts": ["https://api.example.com/"]}), &["spec.hosts[0]", "scheme|URL"]),
            (json!({"hosts": ["api.example.com:443"]}), &["spec.hosts[0]", "ports"]),
            (json!({"hosts": ["192.0.2.7"]}), &["spec.hosts[0]", "cidr"]),
            (json!({"hosts": ["2001:db8::1"]}), &["spec.hosts[0]", "cidr"]),
        ],
    )
}

#[test]
fn impossible_ports_are_refused() -> Result<()> {
    let _turn = cluster::shared();
    let with = |port: Value| json!({"cidr": "192.0.2.0/24", "ports": [port]});
    check(
        &rule(),
        with(json!({"port": 8080, "endPort": 8080, "protocol": "SCTP"})),
        &[
            (with(json!({"port": 8090, "endPort": 8080})), &["spec.ports[0]", "endPort"]),
            (with(json!({"port": 0})), &["spec.ports[0].port"]),
            (with(json!({"port": 65536})), &["spec.ports[0].port", "65535"]),
            (with(json!({"port": 80, "protocol": "ICMP"})), &["spec.ports[0].port", "ICMP has no ports"]),
            (with(json!({"port": 80, "protocol": "GRE"})), &["spec.ports[0].protocol", "TCP"]),
        ],
    )
}

#[test]
fn a_policy_needs_a_default_and_well_formed_rules() -> Result<()> {
    let _turn = cluster::shared();
    let with =
        |target: Value| json!({"default": "Deny", "rules": [{"name": "a", "action": "Allow", "target": target}]});
    check(
        &Object::new("ForwardingPolicy", None, "input"),
        with(json!({"cidrs": ["192.0.2.0/24"]})),
        &[
            (json!({"mode": "Audit"}), &["spec.default", "required"]),
            (json!({"default": "deny"}), &["spec.default", "supported values"]),
            (with(json!({"cidrs": ["192.0.2.7/24"]})), &["spec.rules[0].target.cidrs[0]"]),
            (with(json!({"hosts": ["api.example.com:443"]})), &["spec.rules[0].target.hosts[0]", "ports"]),
        ],
    )
}

#[test]
fn a_tenants_uid_is_no_system_users_and_never_changes() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("input")?;
    let object = tenant.object();
    check(
        &object,
        json!({"uid": 1000}),
        &[(json!({"uid": 999}), &["spec.uid", "1000"]), (json!({"uid": 65534}), &["spec.uid", "65533"])],
    )?;
    object.apply(json!({"uid": tenant.uid}))?;
    check(&object, json!({"uid": tenant.uid}), &[(json!({"uid": 1000}), &["uid", "immutable|cannot"])])
}
