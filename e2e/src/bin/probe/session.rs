//! Carries out the suite's requests, one a line.

use std::io;
use std::sync::Arc;

use anyhow::{Context, Result};
use postern_e2e::protocol::Request;
use serde_json::{Value, json};

use crate::flow::Flow;
use crate::server::Server;
use crate::{client, queries};

pub fn run() -> Result<()> {
    let mut session = Session::default();
    for line in io::stdin().lines() {
        let reply = session.handle(serde_json::from_str(&line?)?).map_err(|error| format!("{error:#}"));
        println!("{}", serde_json::to_string(&reply)?);
    }
    Ok(())
}

#[derive(Default)]
struct Session {
    flows: Vec<Arc<Flow>>,
    server: Option<Arc<Server>>,
}

impl Session {
    fn handle(&mut self, request: Request) -> Result<Value> {
        Ok(match request {
            Request::Connect { protocol, target, patience } => json!(client::attempt(protocol, &target, patience)),
            Request::LookUp { name } => json!(client::look_up(&name)?),
            Request::Query { resolver, name } => json!(queries::ask(resolver, &name)?),
            Request::Flood { resolver, domain } => {
                self.flows.push(Flow::flood(resolver, domain)?);
                json!(self.flows.len() - 1)
            }
            Request::Spray { target, count } => json!(client::spray(target, count)?),
            Request::Forge { source, target } => json!(client::forge(source, target)?),
            Request::Abandon { target } => json!(client::abandon(target)?),
            Request::StartFlow { protocol, style, target } => {
                self.flows.push(Flow::start(protocol, style, target)?);
                json!(self.flows.len() - 1)
            }
            Request::Progress { flow } => json!(self.flow(flow)?.progress()),
            Request::StopFlow { flow } => json!(self.flow(flow)?.stop()),
            Request::Listen { port } => json!(self.server.insert(Server::start(port)?).port),
            Request::Received => json!(self.server()?.received()),
            Request::Speak => json!(self.server()?.speak()),
            Request::Pause { paused } => json!(self.server()?.pause(paused)),
        })
    }

    fn flow(&self, number: usize) -> Result<&Flow> {
        Ok(self.flows.get(number).context("no such flow")?)
    }

    fn server(&self) -> Result<&Server> {
        self.server.as_deref().context("this session is not listening")
    }
}
