//! What the old release has handed out to people: a profile of the command line's, and a grant's token.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;

use anyhow::{Result, ensure};
use postern_e2e::cluster::{self, host_command, program, state_dir};
use postern_e2e::postern::{Instance, system_kubectl};
use postern_e2e::{Background, Caller, Tenant, Visitor, eventually};

const HOME: &str = "XDG_CONFIG_HOME=/run/config";
pub const PROFILES: &str = "/run/config/postern/profiles";

/// `postern proxy` on a host of its own, with a profile that the installed release's command line has imported.
pub struct Proxy {
    process: Option<Background>,
    pub caller: Caller,
    /// Where it serves the tenant's service.
    pub address: SocketAddr,
    pub host: Visitor,
}

impl Proxy {
    pub fn new(tenant: &Tenant, port: u16) -> Result<Self> {
        let (host, cli) = (Visitor::new()?, state_dir().join("bin/postern"));
        let create = ["peer", "create", "notebook", "--namespace", &tenant.name];
        host.write("/run/notebook.conf", &cluster::run(program("postern").args(create), "")?)?;
        host.shell(&format!("{HOME} '{}' import /run/notebook.conf --tenant {}", cli.display(), tenant.name))?;
        let mut proxy =
            Self { process: None, caller: host.caller()?, address: (Ipv4Addr::LOCALHOST, port).into(), host };
        proxy.restart_with(&cli)?;
        Ok(proxy)
    }

    /// Returns once that program carries a connection to the service.
    pub fn restart_with(&mut self, cli: &Path) -> Result<()> {
        self.process = None;
        eventually(|| self.caller.is_refused([self.address]))?;
        self.process = Some(Background::start(&self.host.name, &["env", HOME, &cli.to_string_lossy(), "proxy"])?);
        self.caller.comes_to_reach([self.address])
    }
}

/// The status with which a replica of the decision service answers a request for acme's `skill-x`.
fn decision(replica: &Instance, token: &str) -> Result<String> {
    let address = system_kubectl(&["get", "pod", &replica.name, "--output=jsonpath={.status.podIP}"])?;
    // The options go in by standard input, which keeps the token out of error messages.
    let options = format!(
        r#"url = "http://{address}:8181/v1/federation"
           oauth2-bearer = "{token}"
           header = "X-Forwarded-Method: GET"
           header = "X-Forwarded-Uri: /federation/acme/skill/skill-x"
           output = "/dev/null"
           write-out = "%{{http_code}}"
        "#
    );
    let curl = ["curl", "--disable", "-sS", "--noproxy", "*", "--max-time", "10", "--config", "-"];
    cluster::run(&mut host_command("outside", &curl), &options)
}

/// Both replicas accept the token, and refuse a damaged copy of it.
pub fn token_is_accepted(token: &str) -> Result<()> {
    eventually(|| {
        let replicas = Instance::decision_services()?;
        ensure!(replicas.len() == 2, "{} replicas of the decision service are ready", replicas.len());
        for replica in &replicas {
            let answers = [decision(replica, token)?, decision(replica, &format!("{token}A"))?];
            ensure!(answers == ["200", "401"], "{} answers {answers:?}", replica.name);
        }
        Ok(())
    })
}
