//! A socket on which programs ask for channels of their own, with a thread for each.

use std::fmt::Display;
use std::net::Shutdown;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use moneta_abi::control::{MESSAGE_BYTES, Message};
use rustix::net::{self, RecvFlags};
use socket2::Socket;

use crate::listener::next_client;

/// Further programs are turned away.
const MAX_CLIENTS: usize = 64;
/// A client that takes no answer for this long is dropped.
const SEND_TIMEOUT: Duration = Duration::from_secs(2);

/// Returns once the socket has been shut down, and every client's `serve` has returned.
pub fn serve_programs<E: Display>(
    listening: &Socket,
    serve: impl Fn(&Socket) -> Result<(), E> + Sync,
) {
    thread::scope(|threads| {
        let mut clients: Vec<Arc<Socket>> = Vec::new();
        while let Some(socket) = next_client(listening) {
            clients.retain(|client| Arc::strong_count(client) > 1);
            if clients.len() < MAX_CLIENTS && socket.set_write_timeout(Some(SEND_TIMEOUT)).is_ok() {
                let (client, serve) = (Arc::new(socket), &serve);
                clients.push(Arc::clone(&client));
                let work = move || {
                    if let Err(error) = serve(&client) {
                        log::warn!("a program has been dropped: {error}");
                    }
                    client.shutdown(Shutdown::Both).ok();
                };
                // Without a thread the client is turned away.
                thread::Builder::new().name("program".into()).spawn_scoped(threads, work).ok();
            }
        }
        clients.iter().for_each(|client| drop(client.shutdown(Shutdown::Both)));
    });
}

/// `None` once the client has gone, or has sent something of another length.
pub fn receive(socket: &Socket) -> Option<Message> {
    let mut message = [0; MESSAGE_BYTES];
    let (_, length) =
        rustix::io::retry_on_intr(|| net::recv(socket, &mut message, RecvFlags::TRUNC)).ok()?;
    (length == MESSAGE_BYTES).then_some(message)
}
