//! The command line.

use std::path::PathBuf;

use clap::ArgAction;
use postern_policy::Cidr;

use crate::network::wireguard::Implementation;
use crate::rules::applied::DEFAULT_ANSWERS_PER_SECOND;

/// Enforces Postern's Plans in this node's kernel, and reports what is in force.
#[derive(Debug, clap::Parser)]
#[command(name = "postern-node", version, args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
#[command(mut_arg("listen", |listen| listen.default_value("[::]:9642")))]
pub struct CommandLine {
    #[command(subcommand)]
    pub command: Option<Command>,
    #[command(flatten)]
    pub settings: Settings,
}

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Put the rules that were last in force back after a reboot, with no API server
    Restore(Folders),
    /// Remove all that Postern has made on this node, whose daemon must have stopped
    Cleanup(Folders),
}

#[derive(Debug, clap::Args)]
pub struct Folders {
    /// A folder that outlives the daemon and is empty after a reboot
    #[arg(long, value_name = "DIR", default_value = "/run/postern")]
    pub state_dir: PathBuf,
    /// A folder that outlives a reboot
    #[arg(long, value_name = "DIR", default_value = "/var/lib/postern")]
    pub data_dir: PathBuf,
    /// The folder of pods' network namespaces, usually /var/run/netns, to put rules into those that bypass the node
    #[arg(long, value_name = "DIR")]
    pub pod_namespaces: Option<PathBuf>,
}

impl Folders {
    pub fn attachments(&self) -> PathBuf {
        self.state_dir.join("attachments.jsonl")
    }

    pub fn unclaimed(&self) -> PathBuf {
        self.state_dir.join("links.jsonl")
    }

    pub fn routes(&self) -> PathBuf {
        self.state_dir.join("routes.jsonl")
    }

    /// A folder.
    pub fn names(&self) -> PathBuf {
        self.state_dir.join("names")
    }

    /// Where release 0.2.0 kept what is now in [`Self::names`].
    pub fn former_names(&self) -> PathBuf {
        self.state_dir.join("names.jsonl")
    }

    pub fn saved(&self) -> PathBuf {
        self.data_dir.join("applied.json")
    }

    pub fn transit_key(&self) -> PathBuf {
        self.data_dir.join("transit.key")
    }

    pub fn ways(&self) -> PathBuf {
        self.data_dir.join("ways.jsonl")
    }

    pub fn last_endpoints(&self) -> [PathBuf; 2] {
        ["peers.jsonl", "bridges.jsonl"].map(|name| self.state_dir.join(name))
    }

    pub fn files(&self) -> impl Iterator<Item = PathBuf> {
        [self.attachments(), self.unclaimed(), self.routes(), self.former_names(), self.saved()]
            .into_iter()
            .chain([self.transit_key(), self.ways()])
            .chain(self.last_endpoints())
    }
}

#[derive(Debug, clap::Args)]
pub struct Settings {
    /// The name of this node
    #[arg(long, env = "POSTERN_NODE_NAME", required = true, default_value = "", hide_default_value = true)]
    pub node_name: String,
    /// The UID of this daemon's pod, by which the operator knows that a report is current
    #[arg(long, env = "POSTERN_POD_UID", required = true, default_value = "", hide_default_value = true)]
    pub pod_uid: String,
    /// The folder in which the container runtime keeps its CNI `results`, usually /var/lib/cni
    #[arg(long, value_name = "DIR")]
    pub cni_cache: Option<PathBuf>,
    /// The container runtime's NRI socket, for --pod-namespaces
    #[arg(long, value_name = "FILE", default_value = "/var/run/nri/nri.sock")]
    pub nri_socket: PathBuf,
    /// Take the tc and XDP programs on pods' links to do no more than observe or drop
    #[arg(long)]
    pub trust_link_programs: bool,
    /// A namespace whose pods are let through even while no Plan can be read, besides kube-system [repeatable]
    #[arg(long = "exempt-namespace", value_name = "NAMESPACE")]
    pub exempt_namespaces: Vec<String>,
    /// A range that only pods have addresses in, which is held on any link until its pod is known [repeatable]
    #[arg(long = "pod-cidr", value_name = "CIDR")]
    pub pod_cidrs: Vec<Cidr>,
    /// While any restriction exists, let a new pod open no connection until its tenant is known
    #[arg(long, default_value_t = true, action = ArgAction::Set)]
    pub hold_unclassified_pods: bool,
    /// Have the kernel refuse others' changes to Postern's tables, where it can; if not, they are repaired
    #[arg(long, default_value_t = true, action = ArgAction::Set)]
    pub lock_tables: bool,
    /// A resolv.conf whose servers every caller may ask, as it then may those that the kubelet gives pods
    #[arg(long, value_name = "FILE")]
    pub resolv_conf: Option<PathBuf>,
    /// How long past its TTL a learnt address stays open
    #[arg(long, default_value_t = 30)]
    pub dns_grace_seconds: u32,
    /// How many pairs of name and address one tenant can have on this node
    #[arg(long, default_value_t = 4096, value_parser = clap::value_parser!(u32).range(1..))]
    pub dns_max_addresses_per_tenant: u32,
    /// How many DNS answers a second are learnt from for one tenant's pods, and how many for its user
    #[arg(long, default_value_t = DEFAULT_ANSWERS_PER_SECOND, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    pub dns_max_answers_per_second: u32,
    /// The number of the netfilter queue, and of the first of three log groups, which nothing else may use
    #[arg(long, default_value_t = 9642)]
    pub netfilter_channel: u16,
    /// The file with the gateway's key, which only a gateway node has
    #[arg(long, value_name = "FILE")]
    pub gateway_key: Option<PathBuf>,
    /// Which WireGuard the node's tunnels use
    #[arg(long, default_value = "auto")]
    pub wireguard: Implementation,
    /// A writable mount of /proc/sys/net, through which to set the sysctls that features need
    #[arg(long, value_name = "DIR")]
    pub set_sysctls: Option<PathBuf>,
    #[command(flatten)]
    pub folders: Folders,
    #[command(flatten)]
    pub process: postern_runtime::Options,
}
