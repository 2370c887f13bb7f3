//! Traffic that goes on in the background while a test changes the rules.

use std::io::{self, ErrorKind, Read};
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};
use std::thread;

use postern_e2e::protocol::{ATTEMPT_TIMEOUT, Progress, Protocol, Style, TICK};
use socket2::Socket;

use crate::client::{self, SHORT_TIMEOUT};
use crate::queries;

const FLOOD_WINDOW: usize = 8;

#[derive(Default)]
pub struct Flow {
    sent: AtomicU64,
    answered: AtomicU64,
    first_error: OnceLock<String>,
    stopped: AtomicBool,
}

impl Flow {
    pub fn start(protocol: Protocol, style: Style, target: SocketAddr) -> io::Result<Arc<Self>> {
        let flow = Arc::new(Self::default());
        let sender = flow.clone();
        if style == Style::Reconnecting {
            thread::spawn(move || sender.repeat(|| sender.reconnect(protocol, target)));
            return Ok(flow);
        }

        let socket = client::open(protocol, target, ATTEMPT_TIMEOUT)?;
        let (reader, incoming) = (flow.clone(), socket.try_clone()?);
        thread::spawn(move || reader.count_answers(incoming));
        if style == Style::Steady {
            thread::spawn(move || sender.repeat(|| socket.send(b".").map(drop)));
        } else {
            socket.send(b".")?;
            flow.sent.store(1, SeqCst);
        }
        Ok(flow)
    }

    /// Keeps [`FLOOD_WINDOW`] queries under way, and replaces them all when the answers stop.
    pub fn flood(resolver: IpAddr, domain: String) -> anyhow::Result<Arc<Self>> {
        let (flow, mut socket) = (Arc::new(Self::default()), queries::open(resolver)?);
        let flooder = flow.clone();
        thread::spawn(move || {
            let mut missing = FLOOD_WINDOW;
            while !flooder.stopped.load(SeqCst) {
                for _ in 0..missing {
                    let name = format!("n{}.{domain}", flooder.sent.fetch_add(1, SeqCst));
                    // A query that cannot be sent counts as one that is not answered.
                    queries::question(&name).map(|question| socket.send(&question)).ok();
                }
                let is_answered = socket.read(&mut [0; 4096]).is_ok();
                flooder.answered.fetch_add(is_answered.into(), SeqCst);
                missing = if is_answered { 1 } else { FLOOD_WINDOW };
            }
        });
        Ok(flow)
    }

    pub fn progress(&self) -> Progress {
        Progress {
            answered: self.answered.load(SeqCst),
            sent: self.sent.load(SeqCst),
            first_error: self.first_error.get().cloned(),
        }
    }

    pub fn stop(&self) {
        self.stopped.store(true, SeqCst);
    }

    /// Goes on after an error, since a test must see that later packets do not pass either.
    fn repeat(&self, send: impl Fn() -> io::Result<()>) {
        while !self.stopped.load(SeqCst) {
            self.sent.fetch_add(1, SeqCst);
            if let Err(error) = send() {
                self.note(&error);
            }
            thread::sleep(TICK);
        }
    }

    fn reconnect(&self, protocol: Protocol, target: SocketAddr) -> io::Result<()> {
        client::exchange(protocol, target, SHORT_TIMEOUT)?;
        self.answered.fetch_add(1, SeqCst);
        Ok(())
    }

    fn count_answers(&self, mut socket: Socket) {
        loop {
            match socket.read(&mut [0; 1024]) {
                Ok(0) => return self.note(&ErrorKind::UnexpectedEof.into()),
                Ok(count) => drop(self.answered.fetch_add(count as u64, SeqCst)),
                Err(error) => {
                    self.note(&error);
                    thread::sleep(TICK);
                }
            }
        }
    }

    fn note(&self, error: &io::Error) {
        self.first_error.get_or_init(|| error.to_string());
    }
}
