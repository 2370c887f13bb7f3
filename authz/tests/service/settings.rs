//! The mounted files.

use std::fs;

use postern_authz::Mounted;
use postern_policy::SecretKey;
use postern_policy::federation::{Settings, TokenKey};
use serde_json::json;
use tempfile::NamedTempFile;

use crate::client::Ask;
use crate::eventually;
use crate::fixture::{Running, settings};
use crate::logs::{logged, start_logging};

const FAILED: &str = r#"reload_failed{file="settings"}"#;

/// In one step, as the kubelet does it.
pub fn replace(path: &std::path::Path, contents: &str) {
    let next = path.with_extension("next");
    fs::write(&next, contents).unwrap();
    fs::rename(next, path).unwrap();
}

fn read(bytes: &[u8]) -> Result<Settings, String> {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, bytes).unwrap();
    let settings = Mounted::settings_file(file.path()).map(|it| it.current().gate.clone());
    // The reader of release 0.2.0 still takes the same files.
    assert_eq!(settings.as_ref().ok(), Mounted::settings(file.path()).ok().map(|it| it.current().clone()).as_deref());
    settings.map_err(|error| error.to_string())
}

#[test]
fn new_settings_apply_without_a_restart_and_bad_ones_leave_the_old_in_force() {
    start_logging();
    let mut service = Running::start(json!({}));
    let ask = Ask::forwarded(&service.grant("skills", json!({})));
    let file = service.files.path().join("settings.yaml");
    assert_eq!(service.outcome(&ask), "200");

    replace(&file, &settings(json!({"ipAllowlist": ["127.0.0.2"]})));
    eventually(|| service.outcome(&ask) == "403 forbidden_ip");

    replace(&file, &settings(json!({"ipAllowlist": ["127.0.0.1", "203.0.113.77/24"]})));
    eventually(|| service.metric(FAILED) == 1);
    assert_eq!([1, 2].map(|host| service.outcome(&ask.clone().from(host))), ["403 forbidden_ip", "200"]);
    assert_eq!(logged("203.0.113.77/32").iter().map(|line| &line["level"]).collect::<Vec<_>>(), ["ERROR"]);

    replace(&file, &settings(json!({})));
    eventually(|| service.metric(FAILED) == 0);
    assert_eq!(service.outcome(&ask), "200");

    fs::remove_file(&file).unwrap();
    eventually(|| service.metric(FAILED) == 1);
    assert_eq!(service.outcome(&ask), "200");
}

#[test]
fn a_new_key_replaces_every_token() {
    let mut service = Running::start(json!({}));
    let old = Ask::forwarded(&service.grant_with("skills", json!({"uid": "one"}), json!({}), json!(null)));
    assert_eq!(service.outcome(&old), "200");
    let key = TokenKey(SecretKey::new([9; 32]));
    replace(&service.files.path().join("tokenKey"), &key.0.reveal());
    eventually(|| service.outcome(&old) == "401 unauthorized");
    assert_eq!(service.outcome(&Ask::forwarded(key.token("one").reveal())), "200");
}

#[test]
fn a_malformed_entry_or_an_unknown_field_is_an_error_that_says_where() {
    for (line, cause) in [
        ("ipAllowlist: [192.0.2.0/24, 10.0.0/8]", "all four parts"),
        ("trustedProxies: [10.0.0.1/8]", "write 10.0.0.0/8"),
        ("ipAllowList: [192.0.2.0/24]", "unknown field `ipAllowList`"),
        ("instance: {from: guess}", "unknown variant `guess`"),
        ("routes: [{path: /skills}]", "its namespace exactly once"),
        ("forwardedFor: leftmost", "duplicate"),
    ] {
        let error = read(format!("forwardedFor: leftmost\n{line}\n").as_bytes()).unwrap_err();
        assert!(error.contains(cause) && error.contains("line 2"), "{error}");
    }
}

#[test]
fn an_empty_file_or_list_item_is_an_error_and_not_an_open_allowlist() {
    assert_eq!(read(b"ipAllowlist: []"), Ok(Settings::default()));
    for text in ["", "# nothing\n", "ipAllowlist:\n", "ipAllowlist:\n  -\n"] {
        assert!(read(text.as_bytes()).is_err(), "{text:?}");
    }
}

#[test]
fn a_file_in_a_legacy_code_page_is_refused_with_its_line() {
    let error = read(b"routes: []\n# caf\xe9\n").unwrap_err();
    assert!(error.contains("line 2 is not UTF-8"), "{error}");
}

#[test]
fn a_file_from_windows_reads_as_the_clean_one_does() {
    let clean = read(b"ipAllowlist:\n  - 192.0.2.0/24\n").unwrap();
    assert!(clean.ip_allowlist.contains([192, 0, 2, 7].into()));
    let windows = "\u{feff}# office\r\nipAllowlist:\r\n  - 192.0.2.0/24\r\n";
    assert_eq!(read(windows.as_bytes()), Ok(clean.clone()));
    assert_eq!(read(&windows.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()), Ok(clean));
}
