//! Sockets and clients that stay on this machine.

use std::net::{Ipv4Addr, SocketAddr};

use tokio::net::{TcpListener, TcpStream};

pub async fn listen() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

pub async fn connected_pair() -> (TcpStream, TcpStream) {
    let (listener, address) = listen().await;
    let (client, (server, _)) =
        tokio::try_join!(TcpStream::connect(address), listener.accept()).unwrap();
    client.set_nodelay(true).unwrap();
    server.set_nodelay(true).unwrap();
    (client, server)
}

/// A client that ignores the environment's proxy settings.
pub fn client() -> reqwest::ClientBuilder {
    reqwest::Client::builder().no_proxy()
}

/// More than a socket's buffer or an HTTP/2 window holds, in a pattern that shows reordering.
pub fn payload() -> Vec<u8> {
    (0..1 << 20).flat_map(u32::to_le_bytes).collect()
}
