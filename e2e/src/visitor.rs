//! A machine on the nodes' network that is no part of the cluster: a developer's laptop, or the far side of a bridge.

use std::fs;
use std::net::{IpAddr, Ipv4Addr};
use std::process::Command;
use std::sync::atomic::{AtomicU8, Ordering};

use anyhow::{Result, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::cluster::{host_command, on_host, repository, run, state_dir};
use crate::{Background, Caller, eventually};

static NEXT_NUMBER: AtomicU8 = AtomicU8::new(100);

/// It ends on drop, with all that runs on it.
pub struct Visitor {
    /// The host's name, wherever the suite asks for one.
    pub name: String,
    /// No other visitor has it.
    pub number: u8,
    pub address: Ipv4Addr,
    _keeper: Background,
}

fn next_address() -> (u8, Ipv4Addr) {
    let number = NEXT_NUMBER.fetch_add(1, Ordering::Relaxed);
    (number, Ipv4Addr::new(172, 30, 0, number))
}

impl Visitor {
    pub fn new() -> Result<Self> {
        let (number, address) = next_address();
        let (name, state) = (format!("visitor-{number}"), state_dir().canonicalize()?);
        let booted = state.join("run").join(&name).join("pid");
        if booted.exists() {
            fs::remove_file(&booted)?;
        }
        let script = repository().join("e2e/cluster/visitor.sh");
        let arguments = [&*script.to_string_lossy(), &state.to_string_lossy(), &number.to_string()];
        let keeper = Background::start("switch", &arguments)?;
        eventually(|| {
            ensure!(fs::read_to_string(&booted)?.ends_with('\n'), "{name} has not booted");
            Ok(())
        })?;
        Ok(Self { name, number, address, _keeper: keeper })
    }

    pub fn ipv6_address(&self) -> Result<IpAddr> {
        Ok(format!("fc00:30::{}", self.number).parse()?)
    }

    pub fn caller(&self) -> Result<Caller> {
        Caller::on_host(&self.name, 0)
    }

    pub fn shell(&self, script: &str) -> Result<String> {
        on_host(&self.name, &["bash", "-euo", "pipefail", "-c", script])
    }

    /// Writes a file that only its owner can read. The content stays out of command lines, and so out of errors.
    pub fn write(&self, path: &str, content: &str) -> Result<()> {
        run(&mut host_command(&self.name, &["install", "-m", "600", "/dev/stdin", path]), content).map(drop)
    }

    /// Gives a configuration, as it is, to the distribution's `wg-quick`. The device is `wg0`.
    pub fn wg_quick(&self, config: &str) -> Result<()> {
        self.write("/run/wg0.conf", config)?;
        // Through a file, because wireguard-go stays behind and could hold a pipe open.
        self.shell("wg-quick up /run/wg0.conf &>/run/wg0.log || { cat /run/wg0.log >&2; false; }").map(drop)
    }

    /// Sends these into the tunnel too, as a user can who edits the configuration.
    pub fn route_into_tunnel(&self, addresses: impl IntoIterator<Item = IpAddr>) -> Result<()> {
        let routes = String::from_iter(addresses.into_iter().map(|to| format!("; ip route replace {to} dev wg0")));
        self.shell(&format!("wg set wg0 peer $(wg show wg0 peers) allowed-ips 0.0.0.0/0,::/0{routes}")).map(drop)
    }

    /// Takes another address, as a laptop does on another network.
    pub fn roam(&self) -> Result<()> {
        let (_, address) = next_address();
        self.shell(&format!("ip -4 address flush dev eth0; ip address add {address}/24 dev eth0")).map(drop)
    }
}

/// WireGuard keys, in base64.
pub struct KeyPair {
    pub private: String,
    pub public: String,
}

impl KeyPair {
    /// For a peer that never connects.
    pub fn any_public() -> String {
        STANDARD.encode(rand::random::<[u8; 32]>())
    }

    pub fn new() -> Result<Self> {
        let private = run(Command::new("wg").arg("genkey"), "")?.trim().to_owned();
        let public = run(Command::new("wg").arg("pubkey"), &private)?.trim().to_owned();
        Ok(Self { private, public })
    }
}
