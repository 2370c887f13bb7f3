//! Reads a CiliumNetworkPolicy.

mod selectors;

use postern_crds::fields::HostText;
use postern_crds::v1alpha1::{LabelSelector, PodsTarget, Port, Protocol, ServiceTarget, TenantEgressRuleSpec};
use postern_policy::{Cidr, HostPattern};

use super::field::{Field, Read, everywhere, one_label_wildcard, opens_part_of, private_ranges, readable, texts};
use super::namespace::Namespace;
use crate::manifests::Remark;

const PEERS: [&str; 6] = ["toEndpoints", "toEntities", "toCIDR", "toCIDRSet", "toFQDNs", "toServices"];

struct Reader<'a, 'r> {
    /// Empty if they are not known.
    cluster_ranges: &'r [Cidr],
    /// The names and patterns that the policy's DNS rules let through. Empty if it has no such rule.
    resolvable: Vec<&'a str>,
    namespace: &'r mut Namespace<'a>,
    remarks: &'r mut Vec<Remark>,
}

pub fn read<'a>(root: &Field<'a>, cluster_ranges: &[Cidr], namespace: &mut Namespace<'a>, remarks: &mut Vec<Remark>) {
    let mut specs = readable([root.get("specs").items()], remarks).concat();
    specs.extend(Some(root.get("spec")).filter(|spec| !spec.is_absent()));
    let mut reader = Reader { cluster_ranges, resolvable: Vec::new(), namespace, remarks };
    for spec in specs {
        let outcome = reader.spec(&spec);
        reader.remarks.extend(outcome.err());
    }
}

impl<'a> Reader<'a, '_> {
    fn spec(&mut self, spec: &Field<'a>) -> Read<()> {
        for ingress in ["ingress", "ingressDeny"].map(|name| spec.get(name)).iter().filter(|it| !it.is_absent()) {
            self.remarks.push(ingress.remark("is not converted: keep this policy for its ingress"));
        }
        let [allows, denies] = ["egress", "egressDeny"].map(|name| spec.get(name).items());
        let (subjects, has_denies) = (spec.get("endpointSelector"), denies.as_ref().map_or(true, |it| !it.is_empty()));
        let isolates = match spec.get("enableDefaultDeny").get("egress").value.as_bool() {
            Some(isolates) => isolates,
            None => has_denies || allows.as_ref().map_or(true, |rules| !rules.is_empty()),
        };
        let pods = selectors::subjects(&subjects);
        if isolates || has_denies {
            self.namespace.isolate(&subjects, pods.as_ref().ok().filter(|_| isolates));
        }
        match denies {
            Ok(rules) => rules.iter().for_each(|rule| self.deny(rule)),
            Err(_) => self.deny(&spec.get("egressDeny")),
        }
        let rules = allows?;
        if rules.is_empty() {
            return Ok(());
        }
        // It narrows every other rule for the same pods, in any policy.
        if let Some(requires) = rules.iter().map(|rule| rule.get("toRequires")).find(|it| !it.is_absent()) {
            self.namespace.denies_more = true;
            return Err(
                requires.remark(format_args!("it narrows other rules, so all of {} stays closed", spec.namespace()))
            );
        }
        let pods = pods?;
        self.resolvable = resolvable(&rules);
        for rule in rules {
            let outcome = self.allow(&rule, &pods);
            self.remarks.extend(outcome.err());
        }
        Ok(())
    }

    /// A denial overrides every policy of the namespace, also Kubernetes' own.
    fn deny(&mut self, rule: &Field<'_>) {
        let namespace = rule.namespace();
        let message = match denied_ranges(rule) {
            Ok(ranges) if !ranges.is_empty() => {
                self.namespace.denied.extend(ranges);
                format!("its ranges are taken out of every rule of {namespace}, for all pods and on all ports")
            }
            _ => {
                self.namespace.denies_more = true;
                format!("only a denial of ranges can be carried over, so all of {namespace} stays closed")
            }
        };
        self.remarks.push(rule.remark(message));
    }

    fn allow(&mut self, rule: &Field<'a>, pods: &LabelSelector) -> Read<()> {
        rule.only(&[&PEERS[..], &["toPorts"]].concat())?;
        let listed = rule.get("toPorts").items()?;
        let by_entry = readable(listed.iter().map(ports), self.remarks);
        // No ports at all would be every port.
        if by_entry.is_empty() && !listed.is_empty() {
            return Ok(());
        }
        let ports = by_entry.concat();

        let mut specs = Vec::new();
        for name in PEERS {
            for item in rule.get(name).items()? {
                specs.push(self.peer(name, &item).and_then(|spec| self.with_ports(&item, spec, &ports)));
            }
        }
        // Ports alone are open to everything. A rule with neither peers nor ports opens nothing.
        if PEERS.iter().all(|name| rule.get(name).is_absent()) && !listed.is_empty() {
            specs.push(self.with_ports(rule, to_ranges(everywhere(), Vec::new()), &ports));
        }
        for spec in readable(specs, self.remarks) {
            self.namespace.allow(rule, pods, &spec.ports.clone(), spec);
        }
        Ok(())
    }

    /// Cilium's ports are those of a Service's endpoints, and Postern's the Service's own.
    fn with_ports(
        &mut self,
        peer: &Field<'_>,
        mut spec: TenantEgressRuleSpec,
        ports: &[Port],
    ) -> Read<TenantEgressRuleSpec> {
        let is_of_api = |it: &Port| it.protocol == Some(Protocol::Tcp) && matches!(it.port, Some(443 | 6443));
        if spec.services.is_empty() || ports.is_empty() {
            spec.ports = ports.to_vec();
        } else if peer.value == "kube-apiserver" && ports.iter().any(is_of_api) {
            self.remarks.push(peer.remark("opens the Service default/kubernetes, whichever port its endpoints have"));
        } else {
            return Err(peer.left_closed("its ports are the endpoints', so list the Service with its own"));
        }
        Ok(spec)
    }

    fn peer(&mut self, kind: &str, item: &Field<'_>) -> Read<TenantEgressRuleSpec> {
        let mut spec = TenantEgressRuleSpec::default();
        match (kind, item.value.as_str()) {
            ("toEndpoints", _) => spec.pods = vec![selectors::endpoints(item)?],
            ("toCIDR", _) => return self.outside_the_cluster(item, vec![item.cidr()?], Vec::new()),
            ("toCIDRSet", _) => {
                item.only(&["cidr", "except"])?;
                return self.outside_the_cluster(item, vec![item.get("cidr").cidr()?], item.get("except").cidrs()?);
            }
            ("toFQDNs", _) => return self.host(item),
            ("toServices", _) => {
                let service = item.get("k8sService");
                item.only(&["k8sService"]).and(service.only(&["serviceName", "namespace"]))?;
                spec.services =
                    vec![ServiceTarget::new(service.get("namespace").text()?, service.get("serviceName").text()?)];
            }
            (_, Some("all")) => return Ok(to_ranges(everywhere(), Vec::new())),
            (_, Some("world")) => return self.outside_the_cluster(item, everywhere(), Vec::new()),
            (_, Some("kube-apiserver")) => spec.services = vec![ServiceTarget::new("default", "kubernetes")],
            (_, Some("cluster")) => {
                self.remarks.push(item.remark("opens the cluster's pods, and its nodes stay closed: list their range"));
                spec.pods = vec![PodsTarget::new(LabelSelector::default(), None)];
            }
            _ => return Err(item.left_closed("Postern has nothing like this entity: list its range")),
        }
        Ok(spec)
    }

    fn own_ranges(&self) -> Vec<Cidr> {
        if self.cluster_ranges.is_empty() { private_ranges() } else { self.cluster_ranges.to_vec() }
    }

    /// Cilium's ranges match no pod and no node, and Postern's match any address.
    fn outside_the_cluster(
        &mut self,
        item: &Field<'_>,
        cidrs: Vec<Cidr>,
        except: Vec<Cidr>,
    ) -> Read<TenantEgressRuleSpec> {
        let own = Vec::from_iter(self.own_ranges().into_iter().filter(|&own| opens_part_of(own, &cidrs, &except)));
        if !own.is_empty() && self.cluster_ranges.is_empty() {
            self.remarks.push(
                item.remark("private addresses stay closed, since they may be the cluster's: give --cluster-cidr"),
            );
        }
        Ok(to_ranges(cidrs, [except, own].concat()))
    }

    fn host(&mut self, item: &Field<'_>) -> Read<TenantEgressRuleSpec> {
        let (name, pattern) = (item.get("matchName"), item.get("matchPattern"));
        item.only(&[if name.is_absent() { "matchPattern" } else { "matchName" }])?;
        let text = if name.is_absent() { pattern.text()? } else { name.text()? }.trim_end_matches('.');
        if text.contains(".svc") || text.ends_with("cluster.local") || (!name.is_absent() && text.contains('*')) {
            return Err(item.left_closed("in Cilium such a name opens nothing: list the Service or its pods"));
        }
        let covers = |listed: &&str| {
            let pattern = one_label_wildcard(listed).parse::<HostPattern>();
            ["*", text].contains(listed) || pattern.is_ok_and(|it| text.parse().is_ok_and(|name| it.matches(&name)))
        };
        if !self.resolvable.is_empty() && !self.resolvable.iter().any(covers) {
            return Err(item.left_closed("the policy's DNS rules do not let all of it be looked up"));
        }
        if text.starts_with("**.") {
            self.remarks.push(item.remark("opens one label here: write *. for any number"));
        }
        // A pattern that does not end in a fixed domain also matches Services' names.
        let is_open_ended = text.rsplit('.').take(2).any(|label| label.contains('*')) || !text.contains('.');
        let mut spec = TenantEgressRuleSpec::default();
        if is_open_ended || !self.cluster_ranges.is_empty() {
            spec.except = self.outside_the_cluster(item, everywhere(), Vec::new())?.except;
        }
        spec.hosts = vec![HostText(one_label_wildcard(text))];
        Ok(spec)
    }
}

fn resolvable<'a>(rules: &[Field<'a>]) -> Vec<&'a str> {
    let entries = rules.iter().flat_map(|rule| rule.get("toPorts").items().unwrap_or_default());
    let dns = entries.flat_map(|entry| entry.get("rules").get("dns").items().unwrap_or_default());
    let texts = dns.filter_map(|it| it.get("matchName").text().or_else(|_| it.get("matchPattern").text()).ok());
    texts.map(|text| text.trim_end_matches('.')).collect()
}

fn to_ranges(cidrs: Vec<Cidr>, except: Vec<Cidr>) -> TenantEgressRuleSpec {
    let mut spec = TenantEgressRuleSpec::default();
    (spec.cidrs, spec.except) = (texts(cidrs), texts(except));
    spec
}

/// A range's own exceptions are denied too, which only closes more.
fn denied_ranges(rule: &Field<'_>) -> Read<Vec<Cidr>> {
    rule.only(&["toCIDR", "toCIDRSet", "toPorts"])?;
    let of_sets: Read<Vec<Cidr>> = rule.get("toCIDRSet").items()?.iter().map(|set| set.get("cidr").cidr()).collect();
    Ok([rule.get("toCIDR").cidrs()?, of_sets?].concat())
}

/// One item of `toPorts`.
fn ports(entry: &Field<'_>) -> Read<Vec<Port>> {
    if !entry.get("rules").is_absent() {
        let is_dns = entry.get("rules").only(&["dns"]).is_ok();
        return Err(entry.get("rules").remark(match is_dns {
            true => "is left out: the cluster's DNS is always open, and answers for any name",
            false => "stays closed: Postern does not look into requests, and the port alone would open more",
        }));
    }
    entry.only(&["ports"])?;
    if entry.get("ports").items()?.is_empty() {
        return Err(entry.left_closed("it lists no port"));
    }
    let mut ports = Vec::new();
    for item in entry.get("ports").items()? {
        item.only(&["port", "endPort", "protocol"])?;
        let protocol = item.get("protocol");
        let protocols = match if protocol.is_absent() { "ANY" } else { protocol.text()? } {
            "ANY" | "" => vec![Protocol::Tcp, Protocol::Udp],
            name => Vec::from_iter(Protocol::from_name(name).filter(|&it| it != Protocol::Icmp)),
        };
        if protocols.is_empty() {
            return Err(protocol.left_closed("it is not TCP, UDP, SCTP or ANY"));
        }
        let [first, last] =
            [item.get("port").number()?, item.get("endPort").number()?].map(|it| it.filter(|&it| it != 0));
        ports.extend(protocols.into_iter().map(|protocol| Port::new(Some(protocol), first, last)));
    }
    Ok(ports)
}
