//! The tunnel client against wireguard-go and the kernel's TCP. It needs root to make its network namespaces, and
//! runs the client as `nobody`.
#![cfg(target_os = "linux")]
#![expect(clippy::unwrap_used, reason = "a helper that fails should fail its test")]

mod failures;
mod network;
mod streams;
mod user;

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::thread;

use network::{DEADLINE, Network};
use user::{Proxy, User};

const MIB: usize = 1024 * 1024;
/// The local ports of the two services.
const MYSQL: u16 = 3306;
const WEB: u16 = 8080;

impl Network {
    fn proxy(&self, flags: &str) -> Proxy {
        User::new(&self.laptop, &self.config).proxy(flags)
    }

    fn listen(&self, address: &str, port: u16) -> TcpListener {
        self.gateway.within(|| TcpListener::bind((address, port)).unwrap())
    }

    /// A server that sends back all that it gets, and closes once the client has.
    fn echo(&self, address: &str, port: u16) {
        let listener = self.listen(address, port);
        thread::spawn(move || {
            for stream in listener.incoming().map(Result::unwrap) {
                thread::spawn(move || io::copy(&mut &stream, &mut &stream));
            }
        });
    }

    fn connect(&self, port: u16) -> TcpStream {
        patient(self.laptop.within(|| TcpStream::connect(("127.0.0.1", port)).unwrap()))
    }

    /// The two ends of one connection through the proxy: the client's and the server's.
    fn pair(&self, server: &TcpListener) -> (TcpStream, TcpStream) {
        (self.connect(MYSQL), patient(server.accept().unwrap().0))
    }
}

fn patient(stream: TcpStream) -> TcpStream {
    stream.set_read_timeout(Some(DEADLINE)).unwrap();
    stream.set_write_timeout(Some(DEADLINE)).unwrap();
    stream
}

fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    std::fs::File::open("/dev/urandom").unwrap().read_exact(&mut bytes).unwrap();
    bytes
}

fn read_all(mut stream: &TcpStream) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    stream.read_to_end(&mut bytes).map(|_| bytes)
}

fn send_and_close(mut stream: &TcpStream, bytes: &[u8]) {
    stream.write_all(bytes).unwrap();
    stream.shutdown(Shutdown::Write).unwrap();
}

#[track_caller]
fn assert_echoes(stream: &TcpStream, length: usize) {
    let sent = noise(length);
    let received = thread::scope(|scope| {
        scope.spawn(|| send_and_close(stream, &sent));
        read_all(stream).unwrap()
    });
    assert!(received == sent, "sent {length} bytes, and got {} others back", received.len());
}
