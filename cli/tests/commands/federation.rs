use crate::Desk;

#[test]
fn a_request_shows_each_axis_with_what_was_supplied_and_what_is_allowed() {
    let flags = "--grant acme/migration --resource skill/skill-x --scope migrate --network net-1 --source 203.0.113.99";
    let expected = "\
DENIED: a request of partner with the grant acme/migration is denied by its instance
AXIS            VERDICT  SUPPLIED                 ALLOWED
ipAllowlist     allowed  203.0.113.99             203.0.113.0/24
validity        allowed  live                     live
namespace       allowed  acme                     acme
resource kind   allowed  skill                    skill
resource id     allowed  skill-x                  skill-x
scope           allowed  migrate                  read, migrate
bridge          allowed  net-1 from 203.0.113.99  net-1 from 203.0.113.0/25
instance        denied   -                        node-a
network         allowed  net-1                    net-1
source address  denied   203.0.113.99             203.0.113.0/28
note: the bridge partner-paused carries nothing: Suspended
";
    assert_eq!(Desk::new().postern(&format!("explain request -f federation.yaml {flags}")).gives(1, "").out, expected);
}

#[test]
fn the_expected_verdicts_of_requests_and_of_tunnelled_connections_hold() {
    Desk::new()
        .postern("check -f cluster.yaml -f federation.yaml --strict --expect federation-verdicts.yaml")
        .gives(0, "verdicts tested: 0 errors");
}

#[test]
fn a_grant_in_an_exempt_namespace_opens_nothing() {
    let question =
        "explain -f cluster.yaml -f federation.yaml --from federation:partner --source 203.0.113.7 --to 10.96.0.30:443";
    Desk::new().postern(question).gives(0, "FederationGrant/ledger opens");
    Desk::new().postern(&format!("{question} --exempt-namespace bank")).gives(1, "nor a live grant opens it");
}

#[test]
fn a_path_cannot_be_judged_without_the_routes() {
    let desk = Desk::new();
    desk.write("bare.yaml", desk.read("federation.yaml").replace("postern-authz", "other"));
    desk.postern("explain request -f bare.yaml --grant acme/wide --path /api/acme/skills/x")
        .gives(2, "routes are not known");
    desk.postern("explain request -f bare.yaml --grant wide -n acme --resource skill --scope admin -o json")
        .gives(0, "its ipAllowlist was not checked");
}

#[test]
fn findings_name_the_grants_that_are_too_wide_or_about_to_expire() {
    let desk = Desk::new();
    let tomorrow = jiff::Timestamp::now() + jiff::SignedDuration::from_hours(24);
    let expiring = format!("resourceId: ledger\n  expiresAt: {tomorrow}");
    desk.write("soon.yaml", desk.read("federation.yaml").replace("resourceId: ledger", &expiring));
    let findings = desk.postern("grant findings -f soon.yaml -o json").gives(1, "").json();
    let found: Vec<_> =
        findings.as_array().unwrap().iter().map(|it| format!("{} {}", it["name"], it["code"])).collect();
    assert_eq!(found, [r#""ledger" "grant_expiring""#, r#""wide" "grant_unrestricted_scope""#]);
    desk.postern("grant findings -f cluster.yaml").gives(0, "No findings");
}
