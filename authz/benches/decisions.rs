//! Decisions per second, against the same server's `/healthz` and against a server with few grants.
//!
//! Each server has one worker thread, and the client has another. The loads take turns in short rounds and in changing
//! order, and each ratio is the median of the rounds' ratios, so that a disturbance on the machine cannot favour one of
//! them. A second server with few grants shows how far two that are alike differ.

#[expect(dead_code, reason = "the tests use the rest")]
#[path = "../tests/service/fixture.rs"]
mod fixture;

use std::net::SocketAddr;
use std::time::Instant;

use anyhow::{Result, ensure};
use futures::future::try_join_all;
use rand::seq::SliceRandom;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::fixture::{INSTANCE, NETWORK, Running};

/// As in the program.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const CONNECTIONS: usize = 16;
const ROUNDS: usize = if cfg!(debug_assertions) { 11 } else { 1001 };
/// Each round goes on where the last one ended, so every grant is asked about before any is again.
const REQUESTS_A_ROUND: usize = 1_024;
const MANY: usize = 10_000;
const FEW: usize = 10;
const GRANTS_A_PEER: usize = 10;

struct Load {
    address: SocketAddr,
    requests: Vec<String>,
    /// How an answer ends.
    end: &'static [u8],
}

/// A server with this many grants that restrict every axis, and a request for each of them.
fn serve(grants: usize) -> (Running, Load) {
    let mut service = Running::start(json!({}));
    for peer in 0..grants / GRANTS_A_PEER {
        service.bridge(&format!("bridge-{peer}"), json!({"peer": format!("peer-{peer:04}")}));
    }
    let request = |number: usize| {
        let spec = json!({
            "peer": format!("peer-{:04}", number / GRANTS_A_PEER), "resourceId": format!("skill-{number:05}"),
            "nodeInstanceIds": [INSTANCE], "sdwanNetworkIds": [NETWORK], "sourceCidrs": ["192.0.2.0/24"],
        });
        let token = service.grant(&format!("{number:05}"), spec);
        format!(
            "GET /v1/federation HTTP/1.1\r\nhost: authz\r\nauthorization: Bearer {token}\r\n\
             x-forwarded-method: GET\r\nx-forwarded-uri: /api/acme/skill/skill-{number:05}\r\n\
             x-forwarded-for: 192.0.2.7\r\nx-calling-instance: {INSTANCE}\r\nx-sdwan-network: {NETWORK}\r\n\r\n"
        )
    };
    // The client reads as much memory for few grants as for many.
    let requests = Vec::from_iter((0..grants).map(request)).into_iter().cycle().take(MANY).collect();
    let load = Load { address: service.address, requests, end: b"\r\n\r\n" };
    (service, load)
}

impl Load {
    async fn connect(&self) -> Result<Vec<TcpStream>> {
        Ok(try_join_all((0..CONNECTIONS).map(|_| TcpStream::connect(self.address))).await?)
    }

    /// Answers per second. Each must be a 200.
    async fn rate(&self, round: usize, streams: &mut [TcpStream]) -> Result<f64> {
        let (first, started) = (round * REQUESTS_A_ROUND, Instant::now());
        let numbers = |lane: usize| (first + lane..first + REQUESTS_A_ROUND).step_by(CONNECTIONS);
        try_join_all(streams.iter_mut().enumerate().map(|(lane, stream)| self.drive(numbers(lane), stream))).await?;
        Ok(REQUESTS_A_ROUND as f64 / started.elapsed().as_secs_f64())
    }

    async fn drive(&self, numbers: impl Iterator<Item = usize>, stream: &mut TcpStream) -> Result<()> {
        let mut answer = Vec::with_capacity(1024);
        for number in numbers {
            stream.write_all(self.requests[number % self.requests.len()].as_bytes()).await?;
            answer.clear();
            while !answer.ends_with(self.end) {
                let read = stream.read_buf(&mut answer).await?;
                let fine = read > 0 && answer.iter().zip(b"HTTP/1.1 200").all(|(got, wanted)| got == wanted);
                ensure!(fine, "unexpected answer: {}", String::from_utf8_lossy(&answer));
            }
        }
        Ok(())
    }
}

/// Each load's rate in each round.
async fn take_turns<const N: usize>(loads: [Load; N]) -> Result<Vec<[f64; N]>> {
    let mut streams = try_join_all(loads.iter().map(Load::connect)).await?;
    let (mut rounds, mut order) = (vec![[0.0; N]; ROUNDS], Vec::from_iter(0..N));
    for (round, rates) in rounds.iter_mut().enumerate() {
        order.shuffle(&mut rand::rng());
        for &load in &order {
            rates[load] = loads[load].rate(round, &mut streams[load]).await?;
        }
    }
    Ok(rounds)
}

fn main() -> Result<()> {
    let [(_large, many), (_small, few), (_twin, twin)] = [MANY, FEW, FEW].map(serve);
    let requests = vec!["GET /healthz HTTP/1.1\r\nhost: authz\r\n\r\n".into()];
    let health = Load { address: many.address, requests, end: b"ok\n" };

    let client = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let rounds = client.block_on(take_turns([health, many, few, twin]))?;
    let quartiles = |figure: fn(&[f64; 4]) -> f64| {
        let mut sorted: Vec<f64> = rounds.iter().map(figure).collect();
        sorted.sort_by(f64::total_cmp);
        [1, 2, 3].map(|quarter| sorted[ROUNDS * quarter / 4])
    };

    let [healthz, with_many, with_few] =
        [quartiles(|it| it[0]), quartiles(|it| it[1]), quartiles(|it| it[2])].map(|it| it[1]);
    let (to_healthz, to_few) = (quartiles(|it| it[1] / it[0]), quartiles(|it| it[1] / it[2]));
    println!("/healthz                 {healthz:>8.0} a second");
    println!("decisions, {MANY:>5} grants  {with_many:>8.0} a second");
    println!("decisions, {FEW:>5} grants  {with_few:>8.0} a second");
    for (baseline, [low, median, high]) in [("/healthz".into(), to_healthz), (format!("{FEW} grants"), to_few)] {
        println!("{MANY} grants against {baseline}: {median:.2} (quartiles {low:.2} and {high:.2})");
    }
    let [low, alike, high] = quartiles(|it| it[3] / it[2]);
    println!("two servers with {FEW} grants each: {alike:.2} (quartiles {low:.2} and {high:.2})");
    let summary = json!({
        "benchmark": "decisions", "optimised": !cfg!(debug_assertions), "grants": MANY,
        "healthzPerSecond": healthz.round(), "decisionsPerSecond": with_many.round(),
        "decisionsPerSecondWithFewGrants": with_few.round(), "ratioToHealthz": to_healthz[1], "ratioToFewGrants": to_few[1],
        "ratioOfTwoAlike": alike,
    });
    println!("{summary}");
    Ok(())
}
