//! A rule as the expressions of the kernel's virtual machine.

use std::sync::Arc;

use rustables::sys::*;

use super::Features;
use crate::netlink::{Writer, octets};
use crate::rules::nft::field::{Family, Field, Load};
use crate::rules::nft::rule::{Comparison, Rule, Step, Verdict};
use crate::rules::nft::table::{Chain, Table, TableFamily};

const ACCEPT: i32 = 1;
const DROP: i32 = 0;
const IPV6_FRAGMENT_HEADER: u8 = 44;
const ICMPV6_ADMIN_PROHIBITED: u8 = 1;
/// The first register that holds data, in the numbering that counts in 32 bits.
const FIRST: u32 = NFT_REG32_00;

fn expression(list: &mut Writer, name: &str, data: impl FnOnce(&mut Writer)) {
    list.nest(NFTA_LIST_ELEM, |element| named(element, name, data));
}

fn named(element: &mut Writer, name: &str, data: impl FnOnce(&mut Writer)) {
    element.text(NFTA_EXPR_NAME, name);
    element.nest(NFTA_EXPR_DATA, data);
}

/// An expression whose attributes are all numbers.
fn numbers(list: &mut Writer, name: &str, attributes: &[(u16, u32)]) {
    expression(list, name, |data| attributes.iter().for_each(|&(kind, value)| data.be32(kind, value)));
}

fn value(data: &mut Writer, kind: u16, bytes: &[u8]) {
    data.nest(kind, |value| value.put(NFTA_DATA_VALUE, bytes));
}

pub fn write_rule(list: &mut Writer, rule: &Rule, table: Table, features: Features) {
    match rule.family {
        Some(family) if table.family() == TableFamily::Bridge => {
            load(list, &Field::EtherType.into(), FIRST);
            compare(list, Comparison::Equal, &family.ether_type());
        }
        Some(family) => {
            numbers(list, "meta", &[(NFTA_META_KEY, NFT_META_NFPROTO), (NFTA_META_DREG, FIRST)]);
            compare(list, Comparison::Equal, &[family_number(family)]);
        }
        None => {}
    }
    let mut loaded = None;
    for step in &rule.steps {
        match step {
            Step::Compare(what, comparison, bytes) => {
                // Two comparisons of one load are what `nft list` shows as a range.
                if loaded != Some(what) {
                    load(list, what, FIRST);
                }
                compare(list, *comparison, bytes);
            }
            Step::Lookup { key, set } => {
                load_key(list, key.iter().cloned());
                lookup(list, &set.name, set.kind.jumps().then_some(NFT_REG_VERDICT));
            }
            Step::NotIn { key, set } => {
                load(list, &(*key).into(), FIRST);
                expression(list, "lookup", |data| {
                    data.text(NFTA_LOOKUP_SET, &set.name);
                    data.be32(NFTA_LOOKUP_SREG, FIRST);
                    data.be32(NFTA_LOOKUP_FLAGS, NFT_LOOKUP_F_INV);
                });
            }
            Step::Meter { key, set, per_second } => {
                load(list, &(*key).into(), FIRST);
                meter(list, &set.name, *per_second);
            }
            Step::Note { key, set } => {
                load(list, &(*key).into(), FIRST);
                add_to_set(list, &set.name, NFT_DYNSET_OP_ADD, |_| {});
            }
            Step::Remember { key, set, lifetime } => {
                load_key(list, key.iter().map(|&field| field.into()));
                let milliseconds = (lifetime.as_millis() as u64).to_be_bytes();
                add_to_set(list, &set.name, NFT_DYNSET_OP_UPDATE, |data| data.put(NFTA_DYNSET_TIMEOUT, &milliseconds));
            }
            Step::Limit(rate) => expression(list, "limit", |data| limit(data, *rate)),
            Step::Label(bits) => {
                immediate(list, FIRST, |data| data.put(NFTA_DATA_VALUE, &bits.to_ne_bytes()));
                numbers(list, "ct", &[(NFTA_CT_KEY, NFT_CT_LABELS), (NFTA_CT_SREG, FIRST)]);
            }
            Step::Log { group, prefix } => expression(list, "log", |data| {
                data.put(NFTA_LOG_GROUP, &group.to_be_bytes());
                data.text(NFTA_LOG_PREFIX, prefix);
            }),
            Step::Translate { key, map } => {
                load(list, &(*key).into(), FIRST);
                if let Some(map) = map {
                    lookup(list, &map.name, Some(FIRST));
                }
                source_nat(list, if map.is_some() { Family::V6 } else { rule.family.unwrap_or(Family::V4) });
            }
            Step::TranslateTo(source) => {
                immediate(list, FIRST, |data| data.put(NFTA_DATA_VALUE, &octets(*source)));
                source_nat(list, Family::of(*source));
            }
            Step::ClampSegments => clamp_segments(list),
            Step::RestoreDestination(family) if features.header_writes => restore_destination(list, *family),
            Step::RestoreDestination(_) => {}
            Step::Verdict(decided) => verdict(list, decided, table, features),
        }
        loaded = if let Step::Compare(what, ..) = step { Some(what) } else { None };
    }
}

/// The first register holds the new source.
fn source_nat(list: &mut Writer, family: Family) {
    let family = family_number(family).into();
    numbers(list, "nat", &[(NFTA_NAT_TYPE, NFT_NAT_SNAT), (NFTA_NAT_FAMILY, family), (NFTA_NAT_REG_ADDR_MIN, FIRST)]);
}

fn family_number(family: Family) -> u8 {
    if family == Family::V4 { 2 } else { 10 }
}

/// Loads the parts into registers that follow each other.
fn load_key(list: &mut Writer, parts: impl Iterator<Item = Load>) {
    let mut register = FIRST;
    for part in parts {
        load(list, &part, register);
        register += part.field.length().div_ceil(4) as u32;
    }
}

fn lookup(list: &mut Writer, set: &str, result_register: Option<u32>) {
    expression(list, "lookup", |data| {
        data.text(NFTA_LOOKUP_SET, set);
        data.be32(NFTA_LOOKUP_SREG, FIRST);
        if let Some(register) = result_register {
            data.be32(NFTA_LOOKUP_DREG, register);
        }
    });
}

fn to_network_order(list: &mut Writer, register: u32, bytes: u32) {
    let in_place =
        [(NFTA_BYTEORDER_SREG, register), (NFTA_BYTEORDER_DREG, register), (NFTA_BYTEORDER_OP, NFT_BYTEORDER_HTON)];
    numbers(list, "byteorder", &[&in_place[..], &[(NFTA_BYTEORDER_LEN, bytes), (NFTA_BYTEORDER_SIZE, bytes)]].concat());
}

fn clamp_segments(list: &mut Writer) {
    const MAXIMUM_SEGMENT_SIZE: u8 = 2;
    numbers(list, "rt", &[(NFTA_RT_KEY, NFT_RT_TCPMSS), (NFTA_RT_DREG, FIRST)]);
    to_network_order(list, FIRST, 2);
    expression(list, "exthdr", |data| {
        data.put(NFTA_EXTHDR_TYPE, &[MAXIMUM_SEGMENT_SIZE]);
        data.be32(NFTA_EXTHDR_OP, NFT_EXTHDR_OP_TCPOPT);
        data.be32(NFTA_EXTHDR_OFFSET, 2);
        data.be32(NFTA_EXTHDR_LEN, 2);
        data.be32(NFTA_EXTHDR_SREG, FIRST);
    });
}

/// `ip daddr set ct original ip daddr tcp dport set ct original proto-dst`
fn restore_destination(list: &mut Writer, family: Family) {
    const IPV4_CHECKSUM: u32 = 10;
    const TCP_CHECKSUM: u32 = 16;
    let mut write = |field: Field, base: u32, offset: u32, checksum: Option<u32>, flags: u32| {
        load(list, &field.into(), FIRST);
        let attributes = [
            (NFTA_PAYLOAD_SREG, FIRST),
            (NFTA_PAYLOAD_BASE, base),
            (NFTA_PAYLOAD_OFFSET, offset),
            (NFTA_PAYLOAD_LEN, field.length() as u32),
            (NFTA_PAYLOAD_CSUM_TYPE, if checksum.is_some() { NFT_PAYLOAD_CSUM_INET } else { NFT_PAYLOAD_CSUM_NONE }),
            (NFTA_PAYLOAD_CSUM_OFFSET, checksum.unwrap_or(0)),
            (NFTA_PAYLOAD_CSUM_FLAGS, flags),
        ];
        numbers(list, "payload", &attributes);
    };
    let (offset, checksum) = if family == Family::V4 { (16, Some(IPV4_CHECKSUM)) } else { (24, None) };
    write(Field::Dialled(family), NFT_PAYLOAD_NETWORK_HEADER, offset, checksum, NFT_PAYLOAD_L4CSUM_PSEUDOHDR);
    write(Field::DialledPort, NFT_PAYLOAD_TRANSPORT_HEADER, 2, Some(TCP_CHECKSUM), 0);
}

fn load(list: &mut Writer, load: &Load, register: u32) {
    let length = load.field.length() as u32;
    let meta = |list: &mut Writer, key: u32| numbers(list, "meta", &[(NFTA_META_KEY, key), (NFTA_META_DREG, register)]);
    let header = |list: &mut Writer, base: u32, offset: u32| {
        let place = [(NFTA_PAYLOAD_BASE, base), (NFTA_PAYLOAD_OFFSET, offset)];
        numbers(list, "payload", &[place, [(NFTA_PAYLOAD_LEN, length), (NFTA_PAYLOAD_DREG, register)]].concat());
    };
    let tracked = |list: &mut Writer, key: u32, original: bool| {
        expression(list, "ct", |data| {
            data.be32(NFTA_CT_KEY, key);
            data.be32(NFTA_CT_DREG, register);
            if original {
                data.put(NFTA_CT_DIRECTION, &[0]);
            }
        });
    };
    match load.field {
        Field::Uid => meta(list, NFT_META_SKUID),
        Field::InputLink => meta(list, NFT_META_IIF),
        Field::OutputLink => meta(list, NFT_META_OIF),
        Field::Mark => meta(list, NFT_META_MARK),
        Field::OutputKind => meta(list, NFT_META_OIFKIND),
        Field::InputKind => meta(list, NFT_META_IIFKIND),
        Field::Time => {
            meta(list, NFT_META_TIME_NS);
            to_network_order(list, register, length);
        }
        Field::InputName => meta(list, NFT_META_IIFNAME),
        Field::OutputName => meta(list, NFT_META_OIFNAME),
        Field::TcpFlags => header(list, NFT_PAYLOAD_TRANSPORT_HEADER, 13),
        Field::Opener(Family::V4) => tracked(list, NFT_CT_SRC_IP, true),
        Field::Opener(Family::V6) => tracked(list, NFT_CT_SRC_IP6, true),
        Field::Protocol => meta(list, NFT_META_L4PROTO),
        Field::Source(Family::V4) => header(list, NFT_PAYLOAD_NETWORK_HEADER, 12),
        Field::Source(Family::V6) => header(list, NFT_PAYLOAD_NETWORK_HEADER, 8),
        Field::Destination(Family::V4) => header(list, NFT_PAYLOAD_NETWORK_HEADER, 16),
        Field::Destination(Family::V6) => header(list, NFT_PAYLOAD_NETWORK_HEADER, 24),
        Field::HopLimit => header(list, NFT_PAYLOAD_NETWORK_HEADER, 7),
        Field::FragmentOffset => header(list, NFT_PAYLOAD_NETWORK_HEADER, 6),
        Field::HasFragmentHeader => expression(list, "exthdr", |data| {
            data.put(NFTA_EXTHDR_TYPE, &[IPV6_FRAGMENT_HEADER]);
            data.be32(NFTA_EXTHDR_OFFSET, 0);
            data.be32(NFTA_EXTHDR_LEN, length);
            data.be32(NFTA_EXTHDR_FLAGS, NFT_EXTHDR_F_PRESENT);
            data.be32(NFTA_EXTHDR_DREG, register);
        }),
        Field::Port => header(list, NFT_PAYLOAD_TRANSPORT_HEADER, 2),
        Field::SourcePort => header(list, NFT_PAYLOAD_TRANSPORT_HEADER, 0),
        Field::DnsAnswerCount => header(list, NFT_PAYLOAD_TRANSPORT_HEADER, 14),
        Field::Icmp4Type | Field::IcmpType => header(list, NFT_PAYLOAD_TRANSPORT_HEADER, 0),
        Field::State => tracked(list, NFT_CT_STATE, false),
        Field::Status => tracked(list, NFT_CT_STATUS, false),
        Field::Direction => tracked(list, NFT_CT_DIRECTION, false),
        Field::TrackedProtocol => tracked(list, NFT_CT_PROTOCOL, false),
        Field::Labels => tracked(list, NFT_CT_LABELS, false),
        Field::Dialled(Family::V4) => tracked(list, NFT_CT_DST_IP, true),
        Field::Dialled(Family::V6) => tracked(list, NFT_CT_DST_IP6, true),
        Field::DialledPort => tracked(list, NFT_CT_PROTO_DST, true),
        Field::NextHop(family) => {
            let key = if family == Family::V4 { NFT_RT_NEXTHOP4 } else { NFT_RT_NEXTHOP6 };
            numbers(list, "rt", &[(NFTA_RT_KEY, key), (NFTA_RT_DREG, register)]);
        }
        Field::RouteClass => meta(list, NFT_META_RTCLASSID),
        Field::EtherType => header(list, NFT_PAYLOAD_LL_HEADER, 12),
        Field::ArpSender => header(list, NFT_PAYLOAD_NETWORK_HEADER, 14),
        Field::NeighbourTarget => header(list, NFT_PAYLOAD_TRANSPORT_HEADER, 8),
    }
    if let Some(mask) = &load.mask {
        expression(list, "bitwise", |data| {
            data.be32(NFTA_BITWISE_SREG, register);
            data.be32(NFTA_BITWISE_DREG, register);
            data.be32(NFTA_BITWISE_LEN, length);
            value(data, NFTA_BITWISE_MASK, mask);
            value(data, NFTA_BITWISE_XOR, &vec![0; mask.len()]);
        });
    }
}

fn compare(list: &mut Writer, comparison: Comparison, bytes: &[u8]) {
    let operator = match comparison {
        Comparison::Equal => NFT_CMP_EQ,
        Comparison::Unequal => NFT_CMP_NEQ,
        Comparison::AtLeast => NFT_CMP_GTE,
        Comparison::AtMost => NFT_CMP_LTE,
    };
    expression(list, "cmp", |data| {
        data.be32(NFTA_CMP_SREG, FIRST);
        data.be32(NFTA_CMP_OP, operator);
        value(data, NFTA_CMP_DATA, bytes);
    });
}

fn add_to_set(list: &mut Writer, set: &str, operation: u32, more: impl FnOnce(&mut Writer)) {
    expression(list, "dynset", |data| {
        data.text(NFTA_DYNSET_SET_NAME, set);
        data.be32(NFTA_DYNSET_OP, operation);
        data.be32(NFTA_DYNSET_SREG_KEY, FIRST);
        more(data);
    });
}

fn meter(list: &mut Writer, set: &str, per_second: Option<u32>) {
    add_to_set(list, set, NFT_DYNSET_OP_UPDATE, |data| {
        data.nest(NFTA_DYNSET_EXPR, |state| match per_second {
            None => named(state, "counter", |_| {}),
            Some(rate) => named(state, "limit", |data| limit(data, rate)),
        });
    });
}

/// Two seconds' worth can be saved up.
fn limit(data: &mut Writer, per_second: u32) {
    data.put(NFTA_LIMIT_RATE, &u64::from(per_second).to_be_bytes());
    data.put(NFTA_LIMIT_UNIT, &1_u64.to_be_bytes());
    data.be32(NFTA_LIMIT_BURST, 2 * per_second);
}

fn immediate(list: &mut Writer, register: u32, content: impl FnOnce(&mut Writer)) {
    expression(list, "immediate", |data| {
        data.be32(NFTA_IMMEDIATE_DREG, register);
        data.nest(NFTA_IMMEDIATE_DATA, content);
    });
}

pub fn write_verdict(data: &mut Writer, code: i32, chain: Option<&Arc<Chain>>) {
    data.nest(NFTA_DATA_VERDICT, |verdict| {
        verdict.put(NFTA_VERDICT_CODE, &code.to_be_bytes());
        if let Some(chain) = chain {
            verdict.text(NFTA_VERDICT_CHAIN, &chain.name);
        }
    });
}

fn verdict(list: &mut Writer, verdict: &Verdict, table: Table, features: Features) {
    let decide = |list: &mut Writer, code: i32, chain: Option<&Arc<Chain>>| {
        immediate(list, NFT_REG_VERDICT, |data| write_verdict(data, code, chain));
    };
    match verdict {
        Verdict::Accept => decide(list, ACCEPT, None),
        Verdict::Drop => decide(list, DROP, None),
        Verdict::Return => decide(list, NFT_RETURN, None),
        Verdict::Jump(chain) => decide(list, NFT_JUMP, Some(chain)),
        Verdict::Goto(chain) => decide(list, NFT_GOTO, Some(chain)),
        Verdict::Masquerade => numbers(list, "masq", &[]),
        Verdict::Reset => numbers(list, "reject", &[(NFTA_REJECT_TYPE, NFT_REJECT_TCP_RST)]),
        // An ip6 table accepts the form for both families, and then drops the packet without a word.
        Verdict::Prohibit if table.family() == TableFamily::Ipv6 => expression(list, "reject", |data| {
            data.be32(NFTA_REJECT_TYPE, NFT_REJECT_ICMP_UNREACH);
            data.put(NFTA_REJECT_ICMP_CODE, &[ICMPV6_ADMIN_PROHIBITED]);
        }),
        Verdict::Prohibit => expression(list, "reject", |data| {
            data.be32(NFTA_REJECT_TYPE, NFT_REJECT_ICMPX_UNREACH);
            data.put(NFTA_REJECT_ICMP_CODE, &[NFT_REJECT_ICMPX_ADMIN_PROHIBITED as u8]);
        }),
        Verdict::Queue(number) if features.native_queue => expression(list, "queue", |data| {
            data.put(NFTA_QUEUE_NUM, &number.to_be_bytes());
            data.put(NFTA_QUEUE_FLAGS, &(NFT_QUEUE_FLAG_BYPASS as u16).to_be_bytes());
        }),
        // `NFTA_TARGET_NAME`, `_REV` and `_INFO`; the last is `struct xt_NFQ_info_v3`: queue, queues, bypass.
        Verdict::Queue(number) => expression(list, "target", |data| {
            data.text(1, "NFQUEUE");
            data.be32(2, 3);
            data.put(3, &[*number, 1, 1, 0].map(u16::to_ne_bytes).concat());
        }),
    }
}
