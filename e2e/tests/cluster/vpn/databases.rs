//! Real servers and their real clients, by each of the three ways in.

use std::net::IpAddr;

use anyhow::{Result, ensure};
use postern_e2e::cluster::{self, on_host};
use postern_e2e::{Background, Tenant, Visitor, eventually};

use super::{Laptop, create_peer, expose, service};
use crate::private::{address_on, listed_address, spec};

const DEVELOPER: u32 = 1500;

/// The words that run a script as a user with no privileges.
fn as_user(uid: u32, script: &str) -> [String; 8] {
    let (user, group) = (format!("--reuid={uid}"), format!("--regid={uid}"));
    ["setpriv", &user, &group, "--clear-groups", "--pdeathsig=keep", "bash", "-ec", script].map(String::from)
}

fn run_as(host: &str, uid: u32, script: &str) -> Result<String> {
    on_host(host, &as_user(uid, script).each_ref().map(String::as_str))
}

fn start_as(host: &str, uid: u32, script: &str) -> Result<Background> {
    Background::start(host, &as_user(uid, script).each_ref().map(String::as_str))
}

/// It knows the user `tenant`, with no password.
pub fn start_mariadb(uid: u32, address: IpAddr) -> Result<Background> {
    let data = format!("/var/lib/mariadb-{uid}");
    on_host("db-1", &["install", "--directory", "--owner", &uid.to_string(), &data])?;
    let options = format!("--no-defaults --datadir={data}/data --tmpdir={data} --innodb-log-file-size=4M");
    let mariadb = format!(
        "mariadb-install-db {options} --skip-name-resolve --skip-test-db
         echo 'create user if not exists tenant;' >{data}/init.sql
         exec mariadbd {options} --socket={data}/socket --bind-address={address} --skip-name-resolve \
           --init-file={data}/init.sql 2>{data}/log"
    );
    start_as("db-1", uid, &mariadb)
}

fn start_servers(uid: u32, [mysql, valkey]: [IpAddr; 2]) -> Result<[Background; 2]> {
    // Debian's redis-server is a link to this program, in a package that would also install a system service.
    let redis = format!("exec -a redis-server redis-check-rdb --bind {valkey} --protected-mode no --save '' --dir /");
    Ok([start_mariadb(uid, mysql)?, start_as("cache-1", uid, &redis)?])
}

/// Each server must answer, and name `source` as its client.
fn query(host: &str, uid: u32, [mysql, valkey]: [IpAddr; 2], source: IpAddr) -> Result<()> {
    let commands = [
        format!("mariadb --no-defaults --connect-timeout=5 --protocol=tcp -h {mysql} -u tenant -e 'select user()'"),
        format!("timeout 5 redis-cli -h {valkey} client info"),
    ];
    for command in commands {
        let answer = run_as(host, uid, &command)?;
        ensure!(answer.contains(&source.to_string()), "`{command}` on {host} did not come from {source}: {answer}");
    }
    Ok(())
}

#[test]
fn mariadb_and_redis_answer_the_tenants_user_wg_quick_and_an_unprivileged_proxy() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("databases")?;
    let object = tenant.object();
    object.enforce(spec(&tenant, &[("mysql", "db-1", 3306), ("valkey", "cache-1", 6379)]))?;
    let addresses = [listed_address(&object, 0)?, listed_address(&object, 1)?];
    let _servers = start_servers(tenant.uid, addresses)?;
    let (_pod, web, cluster_ips) = service(&tenant, "web", "web-1")?;
    expose(&tenant, "web", true)?;

    let (on_web, on_gateway) = (address_on("web-1", &tenant)?, address_on("gateway-1", &tenant)?);
    eventually(|| query("web-1", tenant.uid, addresses, on_web))?;

    let laptop = Laptop::new(&tenant, "stock")?;
    query(&laptop.host.name, DEVELOPER, addresses, on_gateway)?;
    laptop.comes_to_reach(cluster_ips)?;

    let (host, home) = (Visitor::new()?, "export HOME=/run/home XDG_CONFIG_HOME=/run/home");
    host.shell("mkdir /run/home")?;
    host.write("/run/home/laptop.conf", &create_peer(&tenant, "rootless")?)?;
    host.shell(&format!("chown -R {DEVELOPER} /run/home"))?;
    run_as(&host.name, DEVELOPER, &format!("{home}; postern import ~/laptop.conf -tenant {}", tenant.name))?;
    let _proxy = start_as(&host.name, DEVELOPER, &format!("{home}; exec postern proxy"))?;
    eventually(|| query(&host.name, DEVELOPER, [[127, 0, 0, 1].into(); 2], on_gateway))?;
    assert!(laptop.config.contains(&format!("# web=[{}]:{}", cluster_ips[0].ip(), web.port)));
    host.caller()?.reaches([format!("127.0.0.1:{}", web.port)])
}
