//! A laptop and a gateway, each in a network namespace, joined by a cable and to nothing else.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use nix::sched::{CloneFlags, setns, unshare};

pub const DEADLINE: Duration = Duration::from_secs(60);

/// The tenant's addresses behind the gateway.
pub const DATABASE: &str = "fd00:6d16:101::1388";
pub const SERVICE: &str = "10.96.0.20";

pub struct Host(File);

/// A process that is killed when this is dropped.
pub struct Process(pub Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Host {
    fn new() -> Self {
        let namespace = thread::spawn(|| {
            unshare(CloneFlags::CLONE_NEWNET).expect("these tests need root, to make network namespaces");
            File::open("/proc/thread-self/ns/net").unwrap()
        });
        let host = Self(namespace.join().unwrap());
        host.shell("ip link set lo up");
        host
    }

    /// The sockets, threads and processes that `work` makes belong to this host.
    pub fn within<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        thread::scope(|scope| {
            let entered = scope.spawn(|| {
                setns(&self.0, CloneFlags::CLONE_NEWNET).unwrap();
                work()
            });
            entered.join().unwrap()
        })
    }

    pub fn start(&self, command: &mut Command) -> Process {
        Process(self.within(|| command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}"))))
    }

    pub fn shell(&self, script: &str) -> String {
        self.within(|| shell(script, ""))
    }

    /// Starts Debian's wireguard-go with a `/run` of its own, for its control socket.
    pub fn wireguard(&self, settings: &str, addresses: &str) -> Process {
        let script = "mount -t tmpfs none /run && exec wireguard-go --foreground wg0";
        let mut command = Command::new("unshare");
        let daemon =
            self.start(command.args(["--mount", "sh", "-c", script]).stdout(Stdio::null()).stderr(Stdio::null()));
        let pid = daemon.0.id();
        wait_until("wireguard-go has started", || {
            fs::exists(format!("/proc/{pid}/root/run/wireguard/wg0.sock")).unwrap()
        });
        self.within(|| shell(&format!("nsenter --mount --target {pid} wg setconf wg0 /dev/stdin"), settings));
        self.shell(&format!("ip link set wg0 up; {addresses}"));
        daemon
    }
}

fn shell(script: &str, input: &str) -> String {
    let mut command = Command::new("sh");
    command.args(["-ec", script]).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < DEADLINE, "still waiting until {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

pub struct Network {
    pub laptop: Host,
    pub gateway: Host,
    /// The laptop's configuration, as `postern peer create` prints it.
    pub config: String,
    gateway_settings: String,
    daemon: Option<Process>,
}

impl Network {
    pub fn new() -> Self {
        let (laptop, gateway) = (Host::new(), Host::new());
        let far = format!("/proc/{}/fd/{}", std::process::id(), gateway.0.as_raw_fd());
        laptop.shell(&format!("ip link add eth0 type veth peer name eth0 netns {far}"));
        for (host, number) in [(&laptop, 2), (&gateway, 1)] {
            host.shell(&format!(
                "ip address add 192.0.2.{number}/24 dev eth0; ip address add 2001:db8::{number}/64 dev eth0 nodad
                 ip link set eth0 up"
            ));
        }
        let [own, theirs, preshared] = [(); 3].map(|()| shell("wg genkey", ""));
        let [own_public, their_public] = [&own, &theirs].map(|key| shell("wg pubkey", key));
        let config = format!(
            "[Interface]\nPrivateKey = {own}\nAddress = fd00:6d16:ffff::1/128, 10.250.0.1/32\n\n\
             [Peer]\nPublicKey = {their_public}\nPresharedKey = {preshared}\nEndpoint = 192.0.2.1:51820\n\
             AllowedIPs = fd00:6d16::/32, 10.96.0.0/16\nPersistentKeepalive = 25\n\n\
             # hosting-cli:services\n# mysql={DATABASE}\n# web={SERVICE}:80\n"
        );
        let gateway_settings = format!(
            "[Interface]\nPrivateKey = {theirs}\nListenPort = 51820\n\
             [Peer]\nPublicKey = {own_public}\nPresharedKey = {preshared}\nAllowedIPs = fd00:6d16:ffff::1, 10.250.0.1\n"
        );
        let mut network = Self { laptop, gateway, config, gateway_settings, daemon: None };
        network.restart_gateway();
        network
    }

    pub fn restart_gateway(&mut self) {
        self.daemon = None;
        let addresses = format!(
            "ip address add {DATABASE} dev wg0 nodad; ip route add fd00:6d16:ffff::/64 dev wg0
             ip address add {SERVICE} dev wg0; ip route add 10.250.0.0/16 dev wg0"
        );
        self.daemon = Some(self.gateway.wireguard(&self.gateway_settings, &addresses));
    }
}
