//! `postern-node restore` and `postern-node cleanup`. A new network namespace is an empty kernel, as after a reboot.

use std::net::TcpListener;
use std::path::Path;
use std::process::{Command, Output};
use std::sync::Arc;
use std::time::Instant;

use postern_node::rules::applied::Update;
use postern_node::rules::saved::Saver;
use postern_policy::Protocol::{Tcp, Udp};
use serde_json::json;

use crate::failures::{connects, restricted};
use crate::lab::{Client, Daemon, Lab, Listeners, fresh_port};

pub fn postern_node(lab: &Lab, command: &str, folder: &Path) -> Output {
    let mut program = Command::new(env!("CARGO_BIN_EXE_postern-node"));
    program.arg(command).arg("--data-dir").arg(folder).arg("--state-dir").arg(folder);
    lab.node.run(|| program.output().unwrap())
}

fn save_before_the_reboot(folder: &Path) {
    save(folder, [restricted().with_policy(json!({"default": "Deny", "appliesTo": ["uid:5001"]})).all_updates()]);
}

fn save(folder: &Path, rounds: impl IntoIterator<Item = Vec<Update>>) {
    let lab = Lab::new();
    let mut daemon = Daemon::start(&lab.node, true);
    for updates in rounds {
        daemon.apply(updates);
    }
    let mut saver = Saver::new(folder.join("applied.json"));
    saver.note_change(Instant::now());
    saver.flush(daemon.enforcer.applied());
}

fn verdicts(lab: &Lab) -> [bool; 3] {
    [(5000, "192.0.2.1:80"), (5000, "198.51.100.1:80"), (5001, "192.0.2.1:80")].map(|(uid, to)| connects(lab, uid, to))
}

/// It first shows that another machine reaches the node.
fn first_pod_gets_out(lab: &Lab) -> bool {
    let inbound = || Client::new(&lab.outside, 0, Some(Tcp), fresh_port(), "172.30.0.2:80".parse().unwrap());
    Client::new(&lab.pods[0], 0, Some(Udp), fresh_port(), "192.0.2.10:80".parse().unwrap()).send();
    assert!(inbound().passes(&Listeners::NONE) && inbound().passes(&Listeners::NONE));
    lab.listeners.received()
}

#[test]
fn restore_puts_the_saved_rules_back_holds_every_pod_and_cleanup_removes_them() {
    let folder = tempfile::tempdir().unwrap();
    save_before_the_reboot(folder.path());
    let lab = Lab::new();
    assert_eq!((verdicts(&lab), first_pod_gets_out(&lab)), ([true; 3], true));
    assert!(postern_node(&lab, "restore", folder.path()).status.success());
    assert_eq!(verdicts(&lab), [true, false, false]);
    assert!(!first_pod_gets_out(&lab));

    let mut daemon = Daemon::start(&lab.node, true);
    daemon.apply(restricted().all_updates());
    assert!(postern_node(&lab, "restore", folder.path()).status.success());
    assert_eq!(verdicts(&lab), [true, false, true], "a restore replaced newer rules");
    let refused = postern_node(&lab, "cleanup", folder.path());
    assert!(!refused.status.success() && String::from_utf8_lossy(&refused.stderr).contains("stop the daemon first"));

    drop(daemon);
    assert!(postern_node(&lab, "cleanup", folder.path()).status.success());
    assert_eq!((verdicts(&lab), lab.node.nft("list tables").as_str()), ([true; 3], "table inet services\n"));
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}

#[test]
fn a_restored_policy_still_knows_the_tenants_own_pods() {
    let (folder, own_pod) = (tempfile::tempdir().unwrap(), "198.51.100.1:80");
    let deny = json!({"default": "Allow", "rules": [{"action": "Deny", "target": {"withinTenant": true}}]});
    let scenario = restricted().with_policy(deny);
    let mut tenant = scenario.tenant_state("acme");
    Arc::make_mut(&mut tenant.members).insert([198, 51, 100, 1].into());
    tenant.egress = None;
    save(folder.path(), [scenario.all_updates(), vec![Update::Tenant("acme".into(), Some(tenant.into()))]]);

    let lab = Lab::new();
    assert!(connects(&lab, 5000, own_pod));
    assert!(postern_node(&lab, "restore", folder.path()).status.success());
    assert!(!connects(&lab, 5000, own_pod) && connects(&lab, 5000, "198.51.100.2:80"));
}

#[test]
fn the_rules_that_release_0_2_0_saved_are_restored() {
    for node in ["web-1", "gateway-1"] {
        let saved = Path::new(env!("CARGO_MANIFEST_DIR")).join("../fixtures/0.2.0/nodes").join(node);
        let (folder, lab) = (tempfile::tempdir().unwrap(), Lab::new());
        std::fs::copy(saved.join("applied.json"), folder.path().join("applied.json")).unwrap();
        let _mail_server = lab.outside.run(|| TcpListener::bind("192.0.2.10:25").unwrap());
        let attempts =
            [(5000, "192.0.2.10:80"), (5000, "192.0.2.10:25"), (5000, "192.0.2.1:80"), (5001, "192.0.2.1:80")];
        let verdicts = || attempts.map(|(uid, to)| connects(&lab, uid, to));
        assert_eq!(verdicts(), [true; 4]);
        assert!(postern_node(&lab, "restore", folder.path()).status.success());
        assert_eq!(verdicts(), [true, false, false, true], "{node}");
    }
}

#[test]
fn a_damaged_file_is_reported_and_ignored_and_the_restore_fails() {
    let folder = tempfile::tempdir().unwrap();
    save_before_the_reboot(folder.path());
    let (file, lab) = (folder.path().join("applied.json"), Lab::new());
    let whole = std::fs::read_to_string(&file).unwrap();
    for damaged in [&whole[..whole.len() / 2], "", "\0\0\0\0", &whole.replace(r#""format":2"#, r#""format":3"#)] {
        std::fs::write(&file, damaged).unwrap();
        let output = postern_node(&lab, "restore", folder.path());
        assert!(
            !output.status.success() && String::from_utf8_lossy(&output.stderr).contains("applied.json is unusable")
        );
        assert_eq!(lab.node.nft("list tables"), "table inet services\n");
    }
}
