//! What one DNS message teaches.

use std::net::IpAddr;

use hickory_proto::op::{Message, MessageType, ResponseCode};
use hickory_proto::rr::{Name, RData};
use postern_policy::HostName;

const LONGEST_ALIAS_CHAIN: usize = 16;

#[derive(Debug, PartialEq, Eq)]
pub struct Answer {
    /// The name that was asked for. The aliases on the way are the zone owner's choice, and stand for nothing.
    pub name: HostName,
    /// Each with the seconds for which a client may use it.
    pub addresses: Vec<(IpAddr, u32)>,
}

pub fn parse(message: &[u8]) -> Option<Answer> {
    let message = Message::from_vec(message).ok()?;
    let answers = message.metadata.message_type == MessageType::Response
        && message.metadata.response_code == ResponseCode::NoError;
    let ([question], true) = (message.queries.as_slice(), answers) else { return None };
    let records = |owner: &Name| Vec::from_iter(message.answers.iter().filter(|record| record.name == *owner));

    let mut found = records(&question.name);
    for _ in 0..LONGEST_ALIAS_CHAIN {
        let alias =
            found.iter().find_map(|record| if let RData::CNAME(alias) = &record.data { Some(&alias.0) } else { None });
        let Some(alias) = alias else { break };
        found = records(alias);
    }
    let addresses = found.iter().filter_map(|record| Some((record.data.ip_addr()?.to_canonical(), record.ttl)));
    Some(Answer { name: host_name(&question.name)?, addresses: addresses.collect() })
}

/// On the wire a label may hold a dot, and would then pass for two.
fn host_name(name: &Name) -> Option<HostName> {
    let labels = name.iter().map(|label| str::from_utf8(label).ok().filter(|label| !label.contains('.')));
    labels.collect::<Option<Vec<&str>>>()?.join(".").parse().ok()
}

#[cfg(test)]
mod tests {
    use hickory_proto::op::{OpCode, Query};
    use hickory_proto::rr::rdata::{A, CNAME};
    use hickory_proto::rr::{Record, RecordType};

    use super::*;

    fn name(text: &str) -> Name {
        Name::from_ascii(text).unwrap()
    }

    fn response(question: Name, records: &[(&str, &str)]) -> Vec<u8> {
        let mut message = Message::response(1, OpCode::Query);
        message.add_query(Query::query(question, RecordType::A));
        for (owner, value) in records {
            let data = value.parse().map_or_else(|_| RData::CNAME(CNAME(name(value))), |address| RData::A(A(address)));
            message.add_answer(Record::from_rdata(name(owner), 5, data));
        }
        message.to_vec().unwrap()
    }

    #[test]
    fn aliases_are_followed_in_any_order_and_unrelated_records_teach_nothing() {
        let records = [
            ("c.example.", "192.0.2.1"),
            ("x.example.", "192.0.2.2"),
            ("b.example.", "c.example."),
            ("a.example.", "B.example."),
        ];
        let expected =
            Answer { name: "a.example".parse().unwrap(), addresses: vec![("192.0.2.1".parse().unwrap(), 5)] };
        assert_eq!(parse(&response(name("A.Example."), &records)), Some(expected));
    }

    #[test]
    fn a_loop_of_aliases_a_label_with_a_dot_and_a_cut_message_teach_nothing() {
        let looped = response(name("a.example."), &[("a.example.", "b.example."), ("b.example.", "a.example.")]);
        assert_eq!(parse(&looped).unwrap().addresses, []);
        assert_eq!(parse(&response(Name::from_labels([&b"x.allowed"[..], b"example"]).unwrap(), &[])), None);
        assert!((0..looped.len()).all(|length| parse(&looped[..length]).is_none()));
    }
}
