//! A tun device with segmentation offload, so that a run of a flow's packets crosses the kernel as one.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use gotatun::packet::{Ip, Packet, PacketBufPool};
use gotatun::tun::{IpRecv, IpSend, MtuWatcher};
use tokio::sync::{mpsc, watch};
use tun_rs::{AsyncDevice, DeviceBuilder, GROTable, IDEAL_BATCH_SIZE as BATCH, VIRTIO_NET_HDR_LEN as HEADER};

/// Room for the largest IP packet, and for what the library puts around it.
const SLOT: usize = 0xffff + 2 * HEADER;
const MTU_POLL: Duration = Duration::from_secs(3);

pub struct Writer(mpsc::Sender<Packet<Ip>>);

pub struct Reader {
    device: Arc<AsyncDevice>,
    mtu: MtuWatcher,
    joined: Vec<u8>,
    /// One allocation, so that only the pages in use become resident.
    slots: Vec<u8>,
    sizes: [usize; BATCH],
}

/// The device lasts as long as the reader and the current runtime.
pub fn open(name: &str, mtu: u16) -> io::Result<(Writer, Reader)> {
    let device = Arc::new(DeviceBuilder::new().name(name).mtu(mtu).offload(true).enable(false).build_async()?);
    let (packets, queue) = mpsc::channel(2 * BATCH);
    let (changes, mtu) = watch::channel(mtu);
    tokio::spawn(write_batches(Arc::clone(&device), queue));
    tokio::spawn(follow_mtu(Arc::clone(&device), changes));
    let (joined, slots) = (vec![0; SLOT], vec![0; SLOT * BATCH]);
    Ok((Writer(packets), Reader { device, mtu: mtu.into(), joined, slots, sizes: [0; BATCH] }))
}

async fn follow_mtu(device: Arc<AsyncDevice>, changes: watch::Sender<u16>) {
    while device.mtu().is_ok_and(|mtu| changes.send(mtu).is_ok()) {
        tokio::time::sleep(MTU_POLL).await;
    }
}

async fn write_batches(device: Arc<AsyncDevice>, mut queue: mpsc::Receiver<Packet<Ip>>) {
    let (mut packets, mut flows) = (Vec::new(), GROTable::default());
    let mut slots: Vec<Vec<u8>> = (0..BATCH).map(|_| Vec::with_capacity(SLOT)).collect();
    while let count @ 1.. = queue.recv_many(&mut packets, BATCH).await {
        for (slot, packet) in slots.iter_mut().zip(packets.drain(..)) {
            slot.clear();
            slot.resize(HEADER, 0);
            slot.extend_from_slice(&packet.into_bytes());
        }
        if let Err(error) = device.send_multiple(&mut flows, &mut slots[..count], HEADER).await {
            tracing::debug!(%error, "the tunnel's device refused a packet");
        }
    }
}

impl IpSend for Writer {
    async fn send(&mut self, packet: Packet<Ip>) -> io::Result<()> {
        self.0.send(packet).await.map_err(|_| io::ErrorKind::BrokenPipe.into())
    }
}

impl IpRecv for Reader {
    async fn recv<'a>(&'a mut self, pool: &mut PacketBufPool) -> io::Result<impl Iterator<Item = Packet<Ip>> + 'a> {
        let mut slots: Vec<&mut [u8]> = self.slots.chunks_mut(SLOT).collect();
        let count = match self.device.recv_multiple(&mut self.joined, &mut slots, &mut self.sizes, 0).await {
            Ok(count) => count,
            Err(error) if error.raw_os_error().is_some() => return Err(error),
            // The engine would end every peer's tunnel over one packet that cannot be split.
            Err(error) => {
                tracing::debug!(%error, "dropped a packet for the tunnel");
                0
            }
        };
        let pool = pool.clone();
        Ok(slots.into_iter().zip(self.sizes).take(count).filter_map(move |(slot, size)| {
            let mut packet = pool.get();
            packet.buf_mut().clear();
            packet.buf_mut().extend_from_slice(&slot[..size]);
            packet.try_into_ip().ok()
        }))
    }

    fn mtu(&self) -> MtuWatcher {
        self.mtu.clone()
    }
}
