//! A plain Hardy CLA with one neighbour and one bundle per datagram, as `bpsafe run` expects.

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};

use hardy_bpa::cla::{Cla, ClaAddress, Error, ForwardBundleResult, Result, Sink};
use hardy_bpa::{Bytes, async_trait};
use hardy_bpv7::eid::NodeId;
use tokio::net::UdpSocket;
use tokio::task::JoinHandle;

pub(crate) struct UdpCla {
    socket: Arc<UdpSocket>,
    neighbour: NodeId,
    address: SocketAddr,
    /// Sees each datagram that is sent.
    watch: fn(&[u8]),
    reader: OnceLock<JoinHandle<()>>,
}

impl UdpCla {
    pub(crate) fn new(
        socket: UdpSocket,
        neighbour: NodeId,
        address: SocketAddr,
        watch: fn(&[u8]),
    ) -> Arc<Self> {
        Arc::new(Self {
            socket: Arc::new(socket),
            neighbour,
            address,
            watch,
            reader: OnceLock::new(),
        })
    }
}

#[async_trait]
impl Cla for UdpCla {
    async fn on_register(&self, sink: Box<dyn Sink>, _: &[NodeId]) {
        let address = ClaAddress::Private(self.address.to_string().into());
        let _ = sink
            .add_peer(address, std::slice::from_ref(&self.neighbour))
            .await;
        let socket = Arc::clone(&self.socket);
        let reading = async move {
            let mut buffer = vec![0; 1 << 16];
            while let Ok(len) = socket.recv(&mut buffer).await {
                let _ = sink
                    .dispatch(Bytes::copy_from_slice(&buffer[..len]), None, None)
                    .await;
            }
        };
        self.reader.get_or_init(|| tokio::spawn(reading));
    }

    async fn on_unregister(&self) {
        self.reader.get().inspect(|reader| reader.abort());
    }

    async fn forward(
        &self,
        _: Option<u32>,
        _: &ClaAddress,
        bundle: Bytes,
    ) -> Result<ForwardBundleResult> {
        (self.watch)(&bundle);
        match self.socket.send_to(&bundle, self.address).await {
            Ok(_) => Ok(ForwardBundleResult::Sent),
            Err(error) => Err(Error::Internal(error.into())),
        }
    }
}
