//! Requests from `outside`.

use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use postern_e2e::cluster::{host_command, run};
use postern_e2e::eventually;
use serde_json::Value;

/// The options of one `curl`. They go in by standard input, which keeps
/// tokens out of error messages.
#[derive(Clone)]
pub struct Curl(Vec<(&'static str, String)>);

#[derive(Debug)]
pub struct Reply {
    /// `200`, or the status and the code of `X-Postern-Error`.
    pub outcome: String,
    pub body: String,
}

impl Curl {
    pub fn new(url: &str) -> Self {
        Self(vec![("url", url.into())])
    }

    /// What a proxy would ask one replica about a `GET`.
    pub fn forwarded(replica: SocketAddr, token: &str, path: &str) -> Self {
        let ask = Self::new(&format!("http://{replica}/v1/federation")).token(token);
        ask.header("X-Forwarded-Method", "GET").header("X-Forwarded-Uri", path)
    }

    pub fn set(&self, option: &'static str, value: impl ToString) -> Self {
        Self([self.without(option).0, vec![(option, value.to_string())]].concat())
    }

    pub fn without(&self, option: &str) -> Self {
        Self(self.0.iter().filter(|(own, _)| *own != option).cloned().collect())
    }

    pub fn header(&self, name: &str, value: &str) -> Self {
        Self([self.0.clone(), vec![("header", format!("{name}: {value}"))]].concat())
    }

    pub fn token(&self, token: &str) -> Self {
        self.set("oauth2-bearer", token)
    }

    pub fn send(&self) -> Result<Reply> {
        let options: String = self.0.iter().map(|(option, value)| format!("{option} = {value:?}\n")).collect();
        let curl =
            ["curl", "--disable", "-sSi", "--noproxy", "*", "--http1.1", "--path-as-is", "-m", "30", "--config", "-"];
        let answer = run(&mut host_command("outside", &curl), &options)?;
        let (head, body) = answer.split_once("\r\n\r\n").context("no answer")?;
        let head = head.to_ascii_lowercase();
        let code = head.lines().find_map(|line| line.strip_prefix("x-postern-error: "));
        let outcome = head.split(' ').nth(1).into_iter().chain(code).collect::<Vec<_>>().join(" ");
        Ok(Reply { outcome, body: body.into() })
    }

    pub fn gets(&self, outcome: &str) -> Result<Reply> {
        let reply = self.send()?;
        let shown: Vec<_> = self.0.iter().filter(|(option, _)| *option != "oauth2-bearer").collect();
        ensure!(reply.outcome == outcome, "expected {outcome}, got {reply:?} for {shown:?}");
        Ok(reply)
    }

    pub fn comes_to_get(&self, outcome: &str) -> Result<Reply> {
        eventually(|| self.gets(outcome))
    }
}

impl Reply {
    pub fn json(&self) -> Result<Value> {
        serde_json::from_str(&self.body).with_context(|| format!("not JSON: {}", self.body))
    }
}
