//! What one DNS message teaches.

use std::collections::BTreeMap;
use std::net::IpAddr;

use hickory_proto::op::{Message, MessageType, ResponseCode};
use hickory_proto::rr::rdata::HTTPS;
use hickory_proto::rr::rdata::svcb::{SVCB, SvcParamValue};
use hickory_proto::rr::{Name, RData, Record};
use postern_policy::{HostName, MAX_ALIAS_CHAIN};

/// Addresses, and the names that led to them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Resolution {
    /// Each name is an alias of the next, and the last has the addresses.
    pub chain: Vec<HostName>,
    /// The seconds for which a client may use each alias of the chain.
    pub alias_ttls: Vec<u32>,
    /// Each with the seconds for which a client may use it. There are none if the client must ask again for the last name.
    pub addresses: Vec<(IpAddr, u32)>,
}

/// The records of a message's answer and additional sections, by their owners.
struct Records<'a>(BTreeMap<HostName, Vec<&'a Record>>);

/// The question's resolution comes first. Then come those of the hosts that its records refer a client to, such as an
/// SRV record's target, whose addresses a resolver sends along. Other records teach nothing.
pub fn parse(message: &[u8]) -> Vec<Resolution> {
    let Ok(message) = Message::from_vec(message) else { return Vec::new() };
    let is_answer = message.metadata.message_type == MessageType::Response
        && message.metadata.response_code == ResponseCode::NoError;
    let ([question], true) = (message.queries.as_slice(), is_answer) else { return Vec::new() };
    let Some(name) = host_name(&question.name) else { return Vec::new() };
    let mut records = Records(BTreeMap::new());
    for of_one_owner in [&message.answers, &message.additionals].map(|it| it.chunk_by(|a, b| a.name == b.name)) {
        for same in of_one_owner {
            if let Some(owner) = host_name(&same[0].name) {
                records.0.entry(owner).or_default().extend(same);
            }
        }
    }

    let (asked, found) = records.resolve(vec![name], Vec::new());
    let mut resolutions = vec![asked.clone()];
    for record in found {
        let referral = match &record.data {
            RData::SRV(service) => host_name(&service.target).map(|target| (vec![target], Vec::new())),
            RData::MX(mail) => host_name(&mail.exchange).map(|target| (vec![target], Vec::new())),
            // A client connects to this target in the name of the host that it asked for, as with a CNAME.
            RData::HTTPS(HTTPS(binding)) | RData::SVCB(binding) if resolutions.len() < MAX_ALIAS_CHAIN => {
                host_name(&binding.target_name).map(|target| {
                    ([&asked.chain[..], &[target]].concat(), [&asked.alias_ttls[..], &[record.ttl]].concat())
                })
            }
            _ => None,
        };
        resolutions.extend(referral.map(|(chain, ttls)| records.resolve(chain, ttls).0));
    }
    resolutions
}

impl<'a> Records<'a> {
    /// Follows the aliases from the end of `chain`, and also returns the records at which that ends. Each record is
    /// used once, so a loop ends and a message costs no more than its length.
    fn resolve(&mut self, mut chain: Vec<HostName>, mut alias_ttls: Vec<u32>) -> (Resolution, Vec<&'a Record>) {
        let found = loop {
            let found = chain.last().and_then(|name| self.0.remove(name)).unwrap_or_default();
            let alias = found.iter().find_map(|record| match &record.data {
                RData::CNAME(target) => Some((host_name(&target.0), record.ttl)),
                _ => None,
            });
            match alias {
                None => break found,
                Some((Some(target), ttl)) if chain.len() <= MAX_ALIAS_CHAIN => {
                    chain.push(target);
                    alias_ttls.push(ttl);
                }
                Some(_) => break Vec::new(),
            }
        };
        let with_ttl = |record: &&Record| {
            addresses(&record.data).into_iter().map({
                let ttl = record.ttl;
                move |address: IpAddr| (address.to_canonical(), ttl)
            })
        };
        (Resolution { chain, alias_ttls, addresses: found.iter().flat_map(with_ttl).collect() }, found)
    }
}

fn addresses(data: &RData) -> Vec<IpAddr> {
    match data {
        RData::HTTPS(HTTPS(binding)) | RData::SVCB(binding) => hints(binding),
        other => Vec::from_iter(other.ip_addr()),
    }
}

/// The addresses that a client may connect to without asking for them (RFC 9460).
fn hints(binding: &SVCB) -> Vec<IpAddr> {
    let mut hints = Vec::new();
    for (_, value) in &binding.svc_params {
        match value {
            SvcParamValue::Ipv4Hint(listed) => hints.extend(listed.0.iter().map(|it| IpAddr::from(it.0))),
            SvcParamValue::Ipv6Hint(listed) => hints.extend(listed.0.iter().map(|it| IpAddr::from(it.0))),
            _ => {}
        }
    }
    hints
}

/// On the wire a label may hold a dot, and would then pass for two.
fn host_name(name: &Name) -> Option<HostName> {
    let labels = name.iter().map(|label| str::from_utf8(label).ok().filter(|label| !label.contains('.')));
    labels.collect::<Option<Vec<&str>>>()?.join(".").parse().ok()
}

#[cfg(test)]
mod tests {
    use hickory_proto::op::{OpCode, Query};
    use hickory_proto::rr::RecordType;
    use hickory_proto::rr::rdata::svcb::{IpHint, SvcParamKey};
    use hickory_proto::rr::rdata::{A, CNAME, SRV};

    use super::*;

    fn name(text: &str) -> Name {
        Name::from_ascii(text).unwrap()
    }

    /// An address, or an alias of a name.
    fn data(value: &str) -> RData {
        value.parse().map_or_else(|_| RData::CNAME(CNAME(name(value))), |address| RData::A(A(address)))
    }

    fn response(question: Name, answers: &[(&str, RData)], additionals: &[(&str, RData)]) -> Vec<u8> {
        let record = |(owner, data): &(&str, RData)| Record::from_rdata(name(owner), 5, data.clone());
        let mut message = Message::response(1, OpCode::Query);
        message.add_query(Query::query(question, RecordType::A));
        message.add_answers(answers.iter().map(record)).add_additionals(additionals.iter().map(record));
        message.to_vec().unwrap()
    }

    /// Each resolution as its names and then its addresses.
    fn taught(message: &[u8]) -> Vec<String> {
        let words = |it: Resolution| {
            let addresses = it.addresses.iter().map(|(address, _)| address.to_string());
            Vec::from_iter(it.chain.iter().map(ToString::to_string).chain(addresses)).join(" ")
        };
        parse(message).into_iter().map(words).collect()
    }

    #[test]
    fn aliases_are_followed_in_any_order_and_unrelated_records_teach_nothing() {
        let records = [("c.", "192.0.2.1"), ("x.", "192.0.2.2"), ("b.", "c."), ("a.", "B.")];
        let message = response(name("A."), &records.map(|(owner, value)| (owner, data(value))), &[]);
        assert_eq!(taught(&message), ["a b c 192.0.2.1"]);
    }

    #[test]
    fn the_address_that_comes_with_a_service_record_stands_for_its_target_alone() {
        let service = [("_db._tcp.a.", RData::SRV(SRV::new(0, 0, 5432, name("db-0.a."))))];
        let sent_along = [("db-0.a.", data("192.0.2.1")), ("x.", data("192.0.2.2"))];
        assert_eq!(taught(&response(name("_db._tcp.a."), &service, &sent_along)), ["_db._tcp.a", "db-0.a 192.0.2.1"]);
    }

    #[test]
    fn an_https_record_gives_its_hints_and_its_target() {
        let hint = (SvcParamKey::Ipv4Hint, SvcParamValue::Ipv4Hint(IpHint(vec![A::new(192, 0, 2, 1)])));
        let binding = [("a.", RData::HTTPS(HTTPS(SVCB::new(1, name("edge."), vec![hint]))))];
        let message = response(name("a."), &binding, &[("edge.", data("192.0.2.2"))]);
        assert_eq!(taught(&message), ["a 192.0.2.1", "a edge 192.0.2.2"]);
    }

    #[test]
    fn a_loop_of_aliases_a_label_with_a_dot_and_a_cut_message_teach_no_address() {
        let looped = response(name("a."), &[("a.", data("b.")), ("b.", data("a."))], &[]);
        assert_eq!(taught(&looped), ["a b a"]);
        assert_eq!(parse(&response(Name::from_labels([&b"x.allowed"[..], b"example"]).unwrap(), &[], &[])), []);
        assert!((0..looped.len()).all(|length| parse(&looped[..length]).is_empty()));
    }
}
