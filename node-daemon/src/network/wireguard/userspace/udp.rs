//! A UDP socket that hands the kernel each run of equal datagrams for one endpoint as one.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;

use gotatun::packet::Packet;
use gotatun::udp::socket::{UdpSocket, UdpSocketFactory};
use gotatun::udp::{UdpSend, UdpTransportFactory, UdpTransportFactoryParams};
use nix::sys::socket::{ControlMessage, MsgFlags, SockaddrStorage, sendmsg};
use tokio::io::Interest;

/// The kernel's default holds a few milliseconds of a fast tunnel.
const SOCKET_BUFFER: usize = 7 << 20;
const BATCH: usize = 256;
/// The kernel's limits for one call.
const MAX_SEGMENTS: usize = 64;
const MAX_BYTES: usize = 65_000;

type Datagram = (Packet, SocketAddr);

pub struct Sockets;

#[derive(Clone)]
pub struct Sender(UdpSocket);

impl UdpTransportFactory for Sockets {
    type Send = Sender;
    type Recv = UdpSocket;

    async fn bind(&mut self, params: &UdpTransportFactoryParams) -> io::Result<(Sender, UdpSocket)> {
        let size = Some(SOCKET_BUFFER);
        let (send, receive) = UdpSocketFactory { recv_buffer_size: size, send_buffer_size: size }.bind(params).await?;
        Ok((Sender(send), receive))
    }
}

impl Sender {
    async fn send_joined(&self, run: &[Datagram]) -> io::Result<usize> {
        let (socket, (first, endpoint)) = (self.0.socket(), &run[0]);
        let size = u16::try_from(first.len()).map_err(io::Error::other)?;
        let parts: Vec<IoSlice<'_>> = run.iter().map(|(packet, _)| IoSlice::new(packet)).collect();
        let send = || {
            let (control, endpoint) = ([ControlMessage::UdpGsoSegments(&size)], SockaddrStorage::from(*endpoint));
            Ok(sendmsg(socket.as_raw_fd(), &parts, &control, MsgFlags::MSG_DONTWAIT, Some(&endpoint))?)
        };
        socket.async_io(Interest::WRITABLE, send).await
    }
}

impl UdpSend for Sender {
    type SendManyBuf = ();

    async fn send_to(&self, packet: Packet, endpoint: SocketAddr) -> io::Result<()> {
        self.0.send_to(packet, endpoint).await
    }

    fn max_number_of_packets_to_send(&self) -> usize {
        BATCH
    }

    /// An endpoint that cannot be reached costs the others no datagram.
    async fn send_many_to(&self, (): &mut (), datagrams: &mut Vec<Datagram>) -> io::Result<()> {
        let mut result = Ok(());
        for run in runs(datagrams) {
            // The kernel refuses to segment for some devices, and beyond the path's MTU.
            if run.len() == 1 || self.send_joined(run).await.is_err() {
                for (packet, endpoint) in run {
                    result = result.and(self.0.socket().send_to(packet, endpoint).await.map(drop));
                }
            }
        }
        datagrams.clear();
        result
    }

    fn local_addr(&self) -> io::Result<Option<SocketAddr>> {
        self.0.local_addr().map(Some)
    }
}

fn runs(datagrams: &[Datagram]) -> impl Iterator<Item = &[Datagram]> {
    let alike = datagrams.chunk_by(|(one, to), (next, next_to)| to == next_to && one.len() == next.len());
    alike.flat_map(|run| run.chunks((MAX_BYTES / run[0].0.len().max(1)).clamp(1, MAX_SEGMENTS)))
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;
    use std::time::Duration;

    use super::*;

    #[tokio::test]
    async fn each_endpoint_gets_its_own_datagrams_whole_and_in_order() {
        let params = UdpTransportFactoryParams { addr: Some(Ipv4Addr::LOCALHOST.into()), port: 0, fwmark: None };
        let (sender, _) = Sockets.bind(&params).await.unwrap();
        let ends = [(); 2].map(|()| std::net::UdpSocket::bind("127.0.0.1:0").unwrap());
        let shapes = [(0, 1400, 50), (1, 1400, 3), (0, 1400, 1), (0, 32, 2), (1, 100, 70), (1, 1400, 2)];
        let sent: Vec<(usize, Vec<u8>)> = (shapes.into_iter())
            .flat_map(|(end, size, count)| (0..count).map(move |number| (end, vec![number; size])))
            .collect();
        let mut datagrams: Vec<Datagram> =
            sent.iter().map(|(end, bytes)| (Packet::copy_from(&bytes[..]), ends[*end].local_addr().unwrap())).collect();
        // Port 0 cannot be sent to.
        datagrams.insert(0, (Packet::copy_from(&[0_u8][..]), (Ipv4Addr::LOCALHOST, 0).into()));

        assert!(sender.send_many_to(&mut (), &mut datagrams).await.is_err());

        for (end, bytes) in sent {
            let mut buffer = [0; 2048];
            ends[end].set_read_timeout(Some(Duration::from_secs(5))).unwrap();
            let size = ends[end].recv(&mut buffer).unwrap();
            assert_eq!(buffer[..size], bytes);
        }
    }
}
