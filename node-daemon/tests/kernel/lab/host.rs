//! A network namespace that lasts as long as its value.

use std::fs::File;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::process::{Command, Stdio};
use std::thread;

use nix::sched::{CloneFlags, setns, unshare};
use postern_node::place::Netns;

pub struct Host(File);

impl Host {
    pub fn new() -> Self {
        let namespace = thread::spawn(|| {
            unshare(CloneFlags::CLONE_NEWNET).expect("the kernel tests need root");
            File::open("/proc/thread-self/ns/net").unwrap()
        });
        let host = Self(namespace.join().unwrap());
        host.ip("link set lo up");
        host.sysctl("ipv6/conf/default/accept_dad", "0");
        host
    }

    /// Runs `work` on a thread inside the namespace. Sockets that it opens stay there.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let inside = || {
            setns(&self.0, CloneFlags::CLONE_NEWNET).unwrap();
            work()
        };
        thread::scope(|scope| scope.spawn(inside).join().unwrap())
    }

    /// As the daemon would get it from the runtime.
    pub fn netns(&self) -> Netns {
        Netns::open(format!("/proc/self/fd/{}", self.0.as_raw_fd()).as_ref()).unwrap()
    }

    /// Runs a program, which must succeed, and returns what it printed.
    pub fn command(&self, program: &str, arguments: &[&str], input: &str) -> String {
        let output = self.run(|| {
            let mut command = Command::new(program);
            command.args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
            let mut child = command.spawn().unwrap();
            child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
            child.wait_with_output().unwrap()
        });
        let complaints = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.success() && !complaints.contains("Error"),
            "{program} {arguments:?} {input}: {complaints}"
        );
        String::from_utf8(output.stdout).unwrap()
    }

    /// One command on each line.
    pub fn ip(&self, commands: &str) {
        self.command("ip", &["-batch", "-"], &format!("{commands}\n"));
    }

    pub fn nft(&self, commands: &str) -> String {
        self.command("nft", &["-f", "-"], commands)
    }

    /// A setting under `net`, each of which belongs to this namespace alone.
    pub fn sysctl(&self, name: &str, value: &str) {
        self.run(|| std::fs::write(format!("/proc/sys/net/{name}"), value).unwrap());
    }

    /// Joins `other` by a link with this index, which is `eth0` at its other end.
    pub fn attach(&self, other: &Self, link: u32) {
        self.attach_as(other, link, "eth0");
    }

    pub fn attach_as(&self, other: &Self, link: u32, far_name: &str) {
        let path = format!("/proc/{}/fd/{}", std::process::id(), other.0.as_raw_fd());
        self.ip(&format!("link add link{link} index {link} up type veth peer name {far_name} netns {path}"));
        other.ip(&format!("link set {far_name} up"));
    }

    /// Postern's tables as `nft` lists them, with their blocks sorted and without what the kernel has counted.
    pub fn listing(&self) -> Vec<String> {
        let text = self.command("nft", &["list", "ruleset"], "");
        let mut blocks = Vec::new();
        for table in text.split("\ntable ").filter(|table| !table.is_empty() && !table.contains("inet services {")) {
            let name = table.trim_start_matches("table ").split(" {").next().unwrap();
            for block in table.split("\n\n").map(|block| &block[block.find('\t').unwrap_or(0)..]) {
                let block = block.trim_end().trim_end_matches("\n}");
                let (definition, elements) = block.split_once("\t\telements = {").unwrap_or((block, ""));
                let mut elements =
                    Vec::from_iter(elements.split([',', '}']).map(str::trim).filter(|it| !it.is_empty()));
                elements.retain(|_| !definition.contains("dynamic"));
                elements.sort_unstable();
                blocks.push(format!("{name}: {} {elements:?}", definition.trim_end_matches(['}', '\t', '\n'])));
            }
        }
        blocks.sort();
        blocks
    }
}
