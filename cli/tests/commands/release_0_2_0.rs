//! A profile that release 0.2.0 saved, from `fixtures/0.2.0`.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use crate::Desk;

const PROFILE: &str = ".config/postern/profiles/acme.json";

fn desk_with_the_old_profile() -> Desk {
    let (desk, old) = (Desk::new(), Path::new(env!("CARGO_MANIFEST_DIR")).join("../fixtures/0.2.0/profiles"));
    for name in ["acme.json", "active"] {
        desk.write(&format!(".config/postern/profiles/{name}"), fs::read(old.join(name)).unwrap());
    }
    desk
}

#[test]
fn the_old_profile_is_still_the_active_one_with_its_addresses_and_services() {
    let desk = desk_with_the_old_profile();
    desk.postern("active").gives(0, "acme");
    desk.postern("profiles").gives(0, "*       acme  acme    172.30.0.14:51820  mysql, valkey, vault");
    let listing = desk.postern("profiles -o json").gives(0, "").json();
    assert_eq!(listing[0]["addresses"], json!(["fd00:6d16:ffff::2", "10.250.0.2"]));
}

#[test]
fn the_old_profile_keeps_its_key() {
    let desk = desk_with_the_old_profile();
    desk.postern("import laptop.conf --tenant acme").gives(2, "has another key");
    let saved: Value = serde_json::from_str(&desk.read(PROFILE)).unwrap();
    desk.write("same.conf", saved["config"].as_str().unwrap());
    desk.postern("import same.conf --tenant acme").gives(0, "");
}
