use serde_json::json;

use crate::{Desk, utf16_with_crlf};

const RULE: &str = "\
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata:
  name: cdn
spec:
  cidrs:
    - 192.0.2.0/24
    # a comment
    - 198.51.100.7/24
";

#[test]
fn what_the_api_server_accepts_passes() {
    Desk::new().postern("check -f accepted.yaml").gives(0, "17 objects checked");
}

#[test]
fn what_the_api_server_refuses_is_refused_for_its_cause() {
    let desk = Desk::new();
    let corpus = desk.read("refused.yaml");
    let cases: Vec<_> = corpus.split("---\n# ").skip(1).map(|case| case.split_once('\n').unwrap()).collect();
    assert!(cases.len() > 40);
    for (cause, manifest) in cases {
        desk.write("one.yaml", manifest);
        desk.postern("check -f one.yaml").gives(1, cause);
    }
}

#[test]
fn an_error_names_its_file_line_object_and_field_however_the_file_was_saved() {
    let desk = Desk::new();
    let text = format!("# empty\n---\n---\nkind: ConfigMap\napiVersion: v1\n---\n{RULE}");
    for saved in [text.clone().into_bytes(), format!("\u{feff}{text}").into_bytes(), utf16_with_crlf(&text)] {
        desk.write("rule.yaml", saved);
        desk.postern("check -f rule.yaml")
            .gives(1, "error: rule.yaml:15: TenantEgressRule/cdn: spec.cidrs[1]: ambiguous")
            .gives(1, "write 198.51.100.0/24 for the range or 198.51.100.7/32 for the address");
    }
}

#[test]
fn the_items_of_a_json_list_are_checked() {
    let desk = Desk::new();
    let item =
        json!({"apiVersion": "postern.dev/v1alpha1", "kind": "Tenant", "metadata": {"name": "a"}, "spec": {"uid": 1}});
    desk.write("list.json", format!("{{\"apiVersion\": \"v1\", \"kind\": \"List\",\n\t\"items\": [\n\t{item}]}}"));
    let report = desk.postern("check -f list.json -o json").gives(1, "").json();
    let error = json!({"file": "list.json", "line": 3, "object": "Tenant/a", "field": "spec.uid", "message": "must be at least 1000"});
    assert_eq!(report["errors"], json!([error]));
}

#[test]
fn a_folder_is_read_with_its_subfolders_and_other_kinds_are_passed_over() {
    let desk = Desk::new();
    desk.write("repo/a/b/rule.YML", RULE.replace(".7/24", ".7"));
    desk.write("repo/capsule.yaml", "{apiVersion: capsule.clastix.io/v1beta2, kind: Tenant, spec: {owners: []}}");
    desk.write("repo/values.yaml", "replicas: 2\n8080: web\nempty:\n");
    desk.write("repo/.git/bad.yaml", RULE);
    desk.write("repo/README.md", "{{");
    desk.postern("check -f repo").gives(0, "1 object checked, 2 of other kinds passed over");
}

#[test]
fn input_that_cannot_be_checked_never_passes() {
    let desk = Desk::new();
    desk.write("empty/notes.txt", "");
    desk.write("broken.yaml", "a: 1\nb: [\n");
    desk.write("deep.yaml", "[".repeat(100_000));
    let laughs = (1..30).map(|n| format!("a{n}: &a{n} [*a{0}, *a{0}, *a{0}]\n", n - 1));
    desk.write("laughs.yaml", format!("a0: &a0 x\n{}", laughs.collect::<String>()));
    desk.postern("check -f missing.yaml").gives(2, "cannot read missing.yaml");
    desk.write("blank.yaml", "# nothing\n");
    desk.write("bare.json", r#"[{"apiVersion": "postern.dev/v1alpha1", "kind": "Tenant", "metadata": {}}]"#);
    desk.postern("check -f blank.yaml").gives(2, "holds no objects");
    desk.postern("check -f bare.json").gives(1, "takes no bare list");
    desk.postern("check -f empty").gives(2, "holds no .yaml");
    desk.postern("check -f broken.yaml").gives(1, "error: broken.yaml:");
    desk.postern("check -f deep.yaml").gives(1, "error: deep.yaml:1:");
    desk.postern("check -f laughs.yaml").gives(1, "error: laughs.yaml:");
}

#[test]
fn the_expected_verdicts_of_a_cluster_hold() {
    let desk = Desk::new();
    desk.write("windows.yaml", utf16_with_crlf(&desk.read("verdicts.yaml")));
    desk.postern("check -f cluster.yaml --cluster-id dev --strict --expect verdicts.yaml --expect windows.yaml")
        .gives(0, "66 verdicts tested: 0 errors");
}

#[test]
fn an_unmet_expectation_fails_with_its_line_and_the_deciding_rule() {
    let desk = Desk::new();
    let cases = [
        "{from: tenant:acme, to: 192.0.2.1:25, expect: allowed}",
        "{from: tenant:acme, to: 192.0.2.1:25, expect: denied, by: control}",
        "{from: tenant:acme, to: 192.0.2.1:25, expect: denied, protocl: udp}",
    ];
    desk.write("wrong.yaml", cases.map(|case| format!("- {case}\n")).concat());
    desk.postern("check -f cluster.yaml --expect wrong.yaml")
        .gives(1, "wrong.yaml:1: expected allowed, but tenant:acme -> 192.0.2.1:25 is denied (ForwardingPolicy/guardrails: no-smtp")
        .gives(1, "wrong.yaml:2: expected control to decide")
        .gives(1, "wrong.yaml:3: unknown field `protocl`");
    desk.write("none.yaml", "# nothing\n");
    desk.postern("check -f cluster.yaml --expect none.yaml").gives(2, "holds no expected verdict");
}

#[test]
fn what_would_be_accepted_and_not_work_is_a_warning() {
    let desk = Desk::new();
    let object = |kind, name, spec| {
        format!("---\n{{apiVersion: postern.dev/v1alpha1, kind: {kind}, metadata: {{name: {name}}}, spec: {spec}}}\n")
    };
    let shadowing = "{default: Deny, rules: [{name: all, action: Allow}, {name: late, action: Deny}]}";
    desk.write("more.yaml", object("Tenant", "rival", "{uid: 5000}") + &object("ForwardingPolicy", "trial", shadowing));
    desk.postern("check -f cluster.yaml -f more.yaml")
        .gives(0, "warning: more.yaml:2: Tenant/rival: spec.uid: 5000 belongs to the Tenant acme")
        .gives(0, "replaces the object of the same name at cluster.yaml:")
        .gives(0, "spec.rules[1]: late never matches: it is covered by all");
    desk.postern("check -f cluster.yaml -f more.yaml --strict").gives(1, "3 warnings");
}

#[test]
fn an_object_that_verdicts_depend_on_and_that_cannot_be_read_is_a_warning() {
    let desk = Desk::new();
    desk.write("service.yaml", "{apiVersion: v1, kind: Service, metadata: {name: web}, spec: {ports: 80}}");
    desk.write("routes.yaml", desk.read("federation.yaml").replace("ipAllowlist", "ipAllowList"));
    desk.postern("check -f service.yaml --strict").gives(1, "warning: service.yaml:1: Service/web: was left out");
    desk.postern("check -f routes.yaml --strict").gives(1, "ConfigMap/postern-authz: was left out");
    assert!(desk.postern("graph -f service.yaml").gives(0, "").errors.contains("Service/web: was left out"));
}

#[test]
fn every_form_that_kubectl_reads_is_read() {
    let desk = Desk::new();
    let forms = desk.read("forms.txt");
    for form in forms.split("=== ").skip(1) {
        let (name, text) = form.split_once('\n').unwrap();
        desk.write("form.yaml", text);
        let run = desk.postern("explain -f form.yaml --from tenant:default --to 192.0.2.1:443");
        assert!(run.code == 0 && run.out.contains("TenantEgressRule/cdn"), "{name}: {run:?}");
    }
    let rule = RULE.replace(".7/24", ".7");
    desk.write("comments.yaml", rule.replace("cidrs:\n", &format!("cidrs:\n{}", "    # why\n".repeat(5000))));
    desk.write("latin.yaml", [b"# caf\xe9\n", rule.replace("cdn", "latin").as_bytes()].concat());
    desk.write("deep.yaml", format!("kind: Other\nspec: {}{}", "[".repeat(200), "]".repeat(200)));
    desk.postern("check --strict -f comments.yaml,lat*.yaml -f deep.yaml").gives(0, "2 objects checked, 1 of other");
}

#[test]
fn what_kubectl_would_lose_without_a_word_is_a_warning() {
    let desk = Desk::new();
    desk.write("twice.yaml", format!("{RULE}  cidrs: [192.0.2.1]\n"));
    desk.postern("check -f twice.yaml").gives(0, "warning: twice.yaml:10: the key \"cidrs\" is there twice");
    desk.write("latin.yaml", [RULE.replace(".7/24", ".7").as_bytes(), b"  description: caf\xe9\n"].concat());
    desk.postern("check -f latin.yaml").gives(0, "warning: latin.yaml:10: this line is not UTF-8");
}

#[test]
fn a_message_says_what_to_write_and_shows_no_regular_expression() {
    let desk = Desk::new();
    for (hosts, advice) in [
        ("[*.example.com]", "rule.yaml:10: YAML takes a leading * for an alias"),
        ("[*db]", "put the value in quotes"),
        ("[!tag, a]", "a tag needs a space"),
        ("[a..example]", "\"a..example\" is not a host name: it has 1 to 63 letters"),
    ] {
        desk.write("rule.yaml", format!("{}  hosts: {hosts}\n", RULE.replace(".7/24", ".7")));
        desk.postern("check -f rule.yaml").gives(1, advice);
    }
    assert!(!desk.postern("check -f refused.yaml").out.contains('^'));
}

#[test]
fn a_principal_that_matches_nobody_is_a_warning_with_the_right_spelling() {
    let desk = Desk::new();
    let check = |rule: &str, more: &str| {
        let head = "apiVersion: postern.dev/v1alpha1, kind: ForwardingPolicy, metadata: {name: guard}";
        desk.write(
            "policy.yaml",
            format!("{{{head}, spec: {{default: Allow, rules: [{{action: Deny, {rule}}}]}}}}\n{more}"),
        );
        desk.postern("check --strict -f policy.yaml")
    };
    for line in desk.read("principals.txt").lines().filter(|line| !line.starts_with('#')) {
        let (principal, advice) = line.split_once(' ').unwrap_or((line, ""));
        let run = check(&format!("principals: ['{principal}']"), "");
        if advice.is_empty() {
            run.gives(0, "0 warnings");
        } else {
            run.gives(1, &format!("spec.rules[0].principals[0]: {principal} matches no pod, user or peer: {advice}"));
        }
    }
    check("principals: [alice], transports: [Tcp, Iroh]", "").gives(0, "0 warnings");
    let tenant = "---\n{apiVersion: postern.dev/v1alpha1, kind: Tenant, metadata: {name: a}, spec: {scopes: [gold]}}";
    check("principals: [gold]", tenant).gives(0, "0 warnings");
}

#[test]
fn a_policy_that_denies_every_pod_is_a_warning_until_it_is_confined() {
    let desk = Desk::new();
    for (spec, field) in [
        ("default: Deny", "spec.default"),
        ("default: Deny, rules: [{action: Allow, transports: [Tcp]}]", "spec.default"),
        ("default: Deny, rules: [{action: Allow, principals: ['relay:connect']}]", "spec.default"),
        ("default: Allow, rules: [{action: Deny}]", "spec.rules[0]"),
        ("default: Deny, mode: Audit", ""),
        ("default: Deny, appliesTo: ['tenant:acme']", ""),
        ("default: Deny, rules: [{action: Allow, principals: ['tenant:flux-system']}]", ""),
        ("default: Allow, rules: [{action: Deny, transports: [Tcp, Tls, Iroh, WebTransport]}]", ""),
    ] {
        let head = "apiVersion: postern.dev/v1alpha1, kind: ForwardingPolicy, metadata: {name: guard}";
        desk.write("policy.yaml", format!("{{{head}, spec: {{{spec}}}}}"));
        let run = desk.postern("check --strict -f policy.yaml");
        if field.is_empty() {
            run.gives(0, "0 warnings")
        } else {
            run.gives(1, &format!("{field}: denies every pod"))
        };
    }
}

#[test]
fn a_misspelt_group_and_a_verdict_for_an_unknown_tenant_are_warnings() {
    let desk = Desk::new();
    for group in ["postren.dev", "poster.io"] {
        desk.write("rule.yaml", RULE.replace("postern.dev", group));
        desk.postern("check --strict -f rule.yaml").gives(1, "so this was not checked: write postern.dev/v1alpha1");
    }
    desk.write("typo.yaml", "- {from: tenant:acne, to: 192.0.2.1:443, expect: allowed}");
    desk.postern("check --strict -f cluster.yaml --expect typo.yaml")
        .gives(1, "warning: typo.yaml:1: from: the manifests say nothing of acne");
}

#[test]
fn one_anchor_may_serve_many_objects() {
    let desk = Desk::new();
    let rule = |n, spec| {
        format!(
            "- {{apiVersion: postern.dev/v1alpha1, kind: TenantEgressRule, metadata: {{name: r{n}}}, spec: {spec}}}\n"
        )
    };
    let copies: String = (1..300).map(|n| rule(n, "{<<: *spec}")).collect();
    desk.write(
        "list.yaml",
        format!("apiVersion: v1\nkind: List\nitems:\n{}{copies}", rule(0, "&spec {cidr: 192.0.2.1}")),
    );
    desk.postern("check -f list.yaml").gives(0, "300 objects checked");
}
