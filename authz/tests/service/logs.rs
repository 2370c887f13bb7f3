//! What is written down about a denial.

use std::fs;
use std::sync::LazyLock;

use serde_json::{Value, json};
use tempfile::NamedTempFile;

use crate::client::Ask;
use crate::fixture::{Running, merged};

/// All tests of the process share it.
static LOG: LazyLock<NamedTempFile> = LazyLock::new(|| {
    let file = tempfile::Builder::new().append(true).tempfile_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    tracing_subscriber::fmt().json().flatten_event(true).with_writer(file.as_file().try_clone().unwrap()).init();
    file
});

pub fn start_logging() {
    LazyLock::force(&LOG);
}

/// The lines that hold `text`.
pub fn logged(text: &str) -> Vec<Value> {
    let log = fs::read_to_string(LOG.path()).unwrap();
    log.lines().filter(|line| line.contains(text)).map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[track_caller]
fn assert_one_line(marker: &str, fields: Value) {
    let lines = logged(marker);
    assert_eq!(lines.len(), 1, "{lines:?}");
    assert_eq!(merged(lines[0].clone(), fields), lines[0]);
}

#[test]
fn a_denial_is_counted_and_logged_once_with_its_reason_and_without_a_secret() {
    start_logging();
    let mut service = Running::start(json!({}));
    let token = service.grant("logged", json!({}));
    let ask = Ask::forwarded(&token).with("x-forwarded-for", "192.0.2.7");
    assert_eq!(service.outcome(&ask), "200");
    service.grant("logged", json!({"revoked": true}));
    assert_eq!(service.ask(&ask.about("GET", &format!("/api/acme/skill?access_token={token}"))).status, 401);

    let fields = json!({
        "level": "WARN", "message": "denied", "code": "unauthorized", "reason": "the token's grant is revoked",
        "client_ip": "192.0.2.7", "peer": "127.0.0.1", "xff_present": true, "method": "GET", "path": "/api/acme/skill",
    });
    assert_one_line("acme/logged", fields);
    assert!(logged(token.split('.').next_back().unwrap()).is_empty());
    for outcome in ["allowed", "unauthorized"] {
        assert_eq!(service.metric(&format!(r#"decisions_total{{endpoint="federation",outcome="{outcome}"}}"#)), 1);
    }
}

#[test]
fn a_policy_logs_what_it_denies_and_what_it_would_deny() {
    start_logging();
    let mut service = Running::start(json!({}));
    service.policy("logged-firm", json!({"default": "Deny"}));
    service.policy("logged-trial", json!({"default": "Deny", "mode": "Audit"}));
    service.check(json!({"address": "192.0.2.7"}));
    let fields = json!({"message": "denied", "caller": "alice", "host": "db.example", "destination": "192.0.2.7:5432"});
    assert_one_line("logged-firm", fields);
    assert_one_line("logged-trial", json!({"message": "audited"}));
}
