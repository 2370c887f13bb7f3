//! An echo server that counts what reaches it, which is the only proof that a packet left its node.

use std::collections::HashMap;
use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Read, Write};
use std::net::{Ipv6Addr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, Weak};
use std::thread;

use nix::libc::in6_pktinfo;
use nix::sys::socket::{self, ControlMessage, ControlMessageOwned, MsgFlags, SockaddrIn6, sockopt};
use postern_e2e::protocol::Received;
use socket2::{Domain, Socket, Type};

pub struct Server {
    pub port: u16,
    udp: UdpSocket,
    state: Mutex<State>,
    resumed: Condvar,
}

#[derive(Default)]
struct State {
    received: Received,
    paused: bool,
    tcp_clients: Vec<Weak<TcpStream>>,
    /// Each client with the address that it dialled, from which its answers must come.
    udp_clients: HashMap<SockaddrIn6, in6_pktinfo>,
}

impl Server {
    /// Port 0 picks one that is free for both protocols.
    pub fn start(port: u16) -> io::Result<Arc<Self>> {
        let (tcp, udp) = loop {
            match bind_both(port) {
                Err(error) if port == 0 && error.kind() == ErrorKind::AddrInUse => continue,
                result => break result?,
            }
        };
        let port = tcp.local_addr()?.port();
        let server = Arc::new(Self { port, udp, state: Mutex::default(), resumed: Condvar::new() });

        let acceptor = server.clone();
        thread::spawn(move || {
            for stream in tcp.incoming().flatten() {
                let server = acceptor.clone();
                thread::spawn(move || server.echo_stream(&Arc::new(stream)));
            }
        });
        let datagrams = server.clone();
        thread::spawn(move || {
            loop {
                if let Err(error) = datagrams.echo_datagram() {
                    eprintln!("cannot echo a datagram: {error}");
                }
            }
        });
        Ok(server)
    }

    pub fn received(&self) -> Received {
        self.state().received
    }

    pub fn pause(&self, paused: bool) {
        self.state().paused = paused;
        self.resumed.notify_all();
    }

    /// A client that has been cut off makes its write fail, which is no fault of the server's.
    pub fn speak(&self) {
        let state = self.state();
        for stream in state.tcp_clients.iter().filter_map(Weak::upgrade) {
            let _ = (&*stream).write_all(b"!");
        }
        for (client, dialled) in &state.udp_clients {
            let _ = self.send_datagram(b"!", client, dialled);
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn echo_stream(&self, stream: &Arc<TcpStream>) -> io::Result<()> {
        // Data that reaches a closed socket resets it, so a client that was made to wait gets no echo.
        let echoes = {
            let mut state = self.state();
            state.received.connections += 1;
            state.tcp_clients.push(Arc::downgrade(stream));
            !state.paused
        };
        stream.set_nodelay(true)?;
        let mut buffer = [0; 16 * 1024];
        loop {
            drop(self.resumed.wait_while(self.state(), |state| state.paused));
            let count = (&**stream).read(&mut buffer)?;
            if count == 0 {
                return Ok(());
            }
            self.state().received.bytes += count as u64;
            if echoes {
                (&**stream).write_all(&buffer[..count])?;
            }
        }
    }

    fn echo_datagram(&self) -> io::Result<()> {
        let mut buffer = [0; 2048];
        let mut control = nix::cmsg_space!(in6_pktinfo);
        let mut parts = [IoSliceMut::new(&mut buffer)];
        let message =
            socket::recvmsg::<SockaddrIn6>(self.udp.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::empty())?;
        let dialled = message.cmsgs()?.find_map(|control| match control {
            ControlMessageOwned::Ipv6PacketInfo(info) => Some(in6_pktinfo { ipi6_ifindex: 0, ..info }),
            _ => None,
        });
        let count = message.bytes;
        let (client, dialled) = message.address.zip(dialled).ok_or(ErrorKind::InvalidData)?;

        let mut state = self.state();
        state.received.bytes += count as u64;
        state.udp_clients.insert(client, dialled);
        self.send_datagram(&buffer[..count], &client, &dialled)
    }

    fn send_datagram(&self, data: &[u8], client: &SockaddrIn6, from: &in6_pktinfo) -> io::Result<()> {
        let control = [ControlMessage::Ipv6PacketInfo(from)];
        socket::sendmsg(self.udp.as_raw_fd(), &[IoSlice::new(data)], &control, MsgFlags::empty(), Some(client))?;
        Ok(())
    }
}

fn bind_both(port: u16) -> io::Result<(TcpListener, UdpSocket)> {
    let bind = |kind, port| {
        let socket = Socket::new(Domain::IPV6, kind, None)?;
        socket.set_only_v6(false)?;
        socket.set_reuse_address(kind == Type::STREAM)?;
        socket.bind(&SocketAddr::from((Ipv6Addr::UNSPECIFIED, port)).into())?;
        io::Result::Ok(socket)
    };
    let tcp = bind(Type::STREAM, port)?;
    tcp.listen(1024)?;
    let tcp = TcpListener::from(tcp);
    let udp = UdpSocket::from(bind(Type::DGRAM, tcp.local_addr()?.port())?);
    socket::setsockopt(&udp, sockopt::Ipv6RecvPacketInfo, &true)?;
    Ok((tcp, udp))
}
