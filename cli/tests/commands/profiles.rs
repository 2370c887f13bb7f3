use serde_json::json;

use crate::{Desk, utf16_with_crlf};

const KEY: &str = "AQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQE=";
const OTHER_KEY: &str = "AwMDAwMDAwMDAwMDAwMDAwMDAwMDAwMDAwMDAwMDAwM=";

#[test]
fn profiles_are_imported_switched_and_deleted() {
    let desk = Desk::new();
    desk.postern("active").gives(2, "run `postern import FILE`");
    desk.postern("import laptop.conf").gives(0, "Imported laptop, which is the active profile");
    desk.postern("import laptop.conf -tenant acme -name=work").gives(0, "`postern use work`");
    desk.postern("use acme").gives(0, "work is the active profile");
    desk.postern("profiles").gives(0, "*       work    acme    gw.example:51820  mysql, valkey, web, admin");
    desk.postern("profiles delete work").gives(0, "Deleted work");
    desk.postern("active").gives(2, "no profile is active: `postern use` one of laptop");
    desk.postern("profiles delete work").gives(2, "there is no profile work");
}

#[test]
fn a_file_saved_on_windows_gives_the_same_profile_and_no_listing_shows_a_key() {
    let desk = Desk::new();
    desk.write("windows.conf", utf16_with_crlf(&desk.read("laptop.conf")));
    desk.postern("import laptop.conf").gives(0, "");
    desk.postern("import windows.conf").gives(0, "");
    desk.write("with-code-page.conf", [b"# Bj\xf6rn\n", desk.read("laptop.conf").as_bytes()].concat());
    desk.postern("import with-code-page.conf").gives(0, "");
    let listing = desk.postern("profiles -o json").gives(0, "");
    assert_eq!(listing.json()[1]["addresses"], json!(["fd00:6d16:ffff::1", "10.250.0.1"]));
    assert_eq!(listing.json()[1]["services"], listing.json()[0]["services"]);
    assert!(!listing.out.contains(KEY) && !desk.postern("active").gives(0, "laptop").out.contains(KEY));
}

#[test]
fn a_profile_with_another_key_is_replaced_only_by_force() {
    let desk = Desk::new();
    desk.write("new.conf", desk.read("laptop.conf").replace(KEY, OTHER_KEY));
    desk.postern("import laptop.conf --tenant acme").gives(0, "");
    desk.postern("import laptop.conf --tenant acme").gives(0, "");
    desk.postern("import new.conf --tenant acme").gives(2, "has another key");
    assert!(desk.read(".config/postern/profiles/acme.json").contains(KEY));
    desk.postern("import new.conf --tenant acme --force").gives(0, "");
    assert!(desk.read(".config/postern/profiles/acme.json").contains(OTHER_KEY));
}

#[test]
fn a_name_cannot_lead_out_of_the_profiles_folder() {
    let desk = Desk::new();
    desk.postern("import laptop.conf --name ../../escaped").gives(2, "cannot be a profile's name");
    desk.postern("profiles delete ../other").gives(2, "cannot be a profile's name");
}

#[cfg(unix)]
#[test]
fn only_the_user_can_read_a_profile() {
    use std::os::unix::fs::PermissionsExt;
    let desk = Desk::new();
    desk.postern("import laptop.conf").gives(0, "");
    let mode = |name: &str| desk.path(name).metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!((mode(".config/postern/profiles"), mode(".config/postern/profiles/laptop.json")), (0o700, 0o600));
}
