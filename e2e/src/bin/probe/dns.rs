//! A DNS server whose answers a test sets by writing files.

use std::collections::hash_map::{Entry, HashMap};
use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::{fs, iter, thread};

use anyhow::{Context, Result};
use hickory_proto::op::{Message, OpCode, ResponseCode};
use hickory_proto::rr::rdata::CNAME;
use hickory_proto::rr::{Name, RData, Record, RecordType};
use postern_e2e::protocol::{DnsRecord, Protocol};

const LONGEST_ALIAS_CHAIN: usize = 8;

pub fn serve(listen: SocketAddr, records: PathBuf) -> Result<()> {
    let zone = Arc::new(Mutex::new(Zone { records, parsed: HashMap::new(), turns: HashMap::new() }));
    let (tcp, udp) = (TcpListener::bind(listen)?, UdpSocket::bind(listen)?);

    let tcp_zone = zone.clone();
    thread::spawn(move || {
        for stream in tcp.incoming().flatten() {
            let zone = tcp_zone.clone();
            thread::spawn(move || serve_stream(&zone, stream));
        }
    });

    let mut buffer = [0; 4096];
    loop {
        let (count, client) = udp.recv_from(&mut buffer)?;
        let sent =
            lock(&zone).respond(&buffer[..count], Protocol::Udp).and_then(|reply| Ok(udp.send_to(&reply, client)?));
        if let Err(error) = sent {
            eprintln!("cannot answer {client}: {error:#}");
        }
    }
}

fn serve_stream(zone: &Mutex<Zone>, mut stream: TcpStream) -> Result<()> {
    loop {
        let mut length = [0; 2];
        stream.read_exact(&mut length)?;
        let mut query = vec![0; u16::from_be_bytes(length).into()];
        stream.read_exact(&mut query)?;
        let reply = lock(zone).respond(&query, Protocol::Tcp)?;
        stream.write_all(&[&u16::try_from(reply.len())?.to_be_bytes()[..], &reply].concat())?;
    }
}

fn lock(zone: &Mutex<Zone>) -> MutexGuard<'_, Zone> {
    zone.lock().unwrap_or_else(PoisonError::into_inner)
}

struct Zone {
    records: PathBuf,
    /// Records by their JSON, since parsing a long one for every query would slow the tests down.
    parsed: HashMap<Vec<u8>, Arc<DnsRecord>>,
    /// How many answers each rotating file has given in each family.
    turns: HashMap<(String, RecordType), usize>,
}

impl Zone {
    fn respond(&mut self, query: &[u8], protocol: Protocol) -> Result<Vec<u8>> {
        let query = Message::from_vec(query)?;
        let question = query.queries.first().context("no question")?;
        let mut reply = Message::response(query.metadata.id, OpCode::Query);
        reply.metadata.authoritative = true;
        reply.metadata.recursion_desired = query.metadata.recursion_desired;
        reply.metadata.recursion_available = true;
        reply.add_query(question.clone());
        reply.metadata.response_code = self.answer(question.name.clone(), question.query_type, protocol, &mut reply)?;

        let bytes = reply.to_vec()?;
        if protocol == Protocol::Udp && bytes.len() > query.max_payload().into() {
            return Ok(reply.truncate().to_vec()?);
        }
        Ok(bytes)
    }

    fn answer(
        &mut self,
        mut name: Name,
        kind: RecordType,
        protocol: Protocol,
        reply: &mut Message,
    ) -> Result<ResponseCode> {
        for _ in 0..LONGEST_ALIAS_CHAIN {
            let Some((file, record)) = self.find(&name)? else { return Ok(ResponseCode::NXDomain) };
            if record.fail {
                return Ok(ResponseCode::ServFail);
            }
            if record.tcp_only && protocol == Protocol::Udp {
                reply.metadata.truncation = true;
                return Ok(ResponseCode::NoError);
            }
            if let Some(alias) = &record.cname {
                let alias = Name::from_ascii(format!("{alias}."))?;
                reply.add_answer(Record::from_rdata(name, record.ttl, RData::CNAME(CNAME(alias.clone()))));
                name = alias;
                continue;
            }

            let mut data: Vec<RData> = record.addresses.iter().filter_map(|&address| of_kind(address, kind)).collect();
            if record.rotate && !data.is_empty() {
                let turn = self.turns.entry((file, kind)).or_default();
                data = vec![data.swap_remove(*turn % data.len())];
                *turn += 1;
            }
            reply.add_answers(data.into_iter().map(|data| Record::from_rdata(name.clone(), record.ttl, data)));
            return Ok(ResponseCode::NoError);
        }
        Ok(ResponseCode::ServFail)
    }

    /// Finds the name's own file, or else that of the nearest wildcard above it.
    fn find(&mut self, name: &Name) -> Result<Option<(String, Arc<DnsRecord>)>> {
        let name = name.to_ascii().to_lowercase().replace('/', "");
        let name = name.trim_end_matches('.');
        let wildcards = name.match_indices('.').map(|(dot, _)| format!("*{}", &name[dot..]));
        for file in iter::once(name.to_owned()).chain(wildcards) {
            if let Ok(json) = fs::read(self.records.join(&file)) {
                let record = match self.parsed.entry(json) {
                    Entry::Occupied(known) => known.get().clone(),
                    Entry::Vacant(new) => {
                        let record = Arc::new(serde_json::from_slice(new.key())?);
                        new.insert(record).clone()
                    }
                };
                return Ok(Some((file, record)));
            }
        }
        Ok(None)
    }
}

fn of_kind(address: IpAddr, kind: RecordType) -> Option<RData> {
    match (address, kind) {
        (IpAddr::V4(address), RecordType::A) => Some(RData::A(address.into())),
        (IpAddr::V6(address), RecordType::AAAA) => Some(RData::AAAA(address.into())),
        _ => None,
    }
}
