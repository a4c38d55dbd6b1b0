//! Direct access: channels that the hardware keeps inside the blocks that they were granted.

use std::io::IoSlice;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use moneta_abi::table::Rights;
use moneta_abi::{BLOCK_BYTES, ChannelId};
use moneta_driver::{ChannelMemory, Growth, Relay, Usage};
use rustix::net::{self, SendAncillaryBuffer, SendAncillaryMessage, SendFlags};

use crate::Result;

/// A new channel has no grants. It serves either another process, or this one as a queue.
pub trait DirectAccess: Send + Sync {
    /// How many channels can be open at once.
    fn max_channels(&self) -> usize;

    /// Opens a channel whose doorbells another process rings.
    fn open_channel(&self, options: ChannelOptions) -> Result<ClientChannel>;

    /// Opens a channel for this process's own requests.
    fn open_queue(&self, options: QueueOptions) -> Result<QueueId>;

    /// Takes a channel back, with its grants, once its last command has ended.
    fn close_channel(&self, channel: ChannelId) -> Result<Usage>;

    /// Lets a channel reach ranges of 4 KiB blocks, in place of whatever rights it had there. A grant
    /// may be evicted at any time. A request then ends with `Status::Miss`, and needs the grant again.
    fn grant(&self, channel: ChannelId, blocks: &[Range<u32>], rights: Rights) -> Result<()>;

    /// When this returns, no request can still touch the blocks through those channels.
    fn revoke(&self, grants: &[(ChannelId, Range<u32>)]) -> Result<()>;

    /// Waits for the writes that a client has already rung.
    fn finish_writes(&self, channel: ChannelId) -> Result<()>;

    fn usage(&self, channel: ChannelId) -> Option<Usage>;

    /// Starts the thread that carries clients' doorbells to the device. `on_failure` is called once if
    /// the device stops, and `on_growth` for each client's request to make a file longer.
    fn start_relay(
        &self,
        on_failure: Box<dyn FnOnce() + Send>,
        on_growth: Box<dyn FnMut(Growth) + Send>,
    ) -> Result<Relay>;

    /// Makes a sleeping relay look at the doorbells again.
    fn wake_relay(&self);
}

#[derive(Clone, Copy, Debug, Default)]
pub struct ChannelOptions {
    /// Whom it works for. A full permission table is shared out among users.
    pub user: Option<u32>,
    /// It gets the larger layout of memory.
    pub is_extended: bool,
    /// On a board, its client may ring the device itself, and so control all of it.
    pub is_trusted: bool,
}

pub struct ClientChannel {
    pub id: ChannelId,
    pub memory: Arc<ChannelMemory>,
    /// What its client needs: the memory, and for a trusted client the board.
    pub descriptors: Vec<OwnedFd>,
}

/// A queue's channel.
pub type QueueId = ChannelId;

#[derive(Clone, Copy, Debug)]
pub struct QueueOptions {
    /// The most requests in flight. Their data must fit in a channel's buffer together.
    pub depth: usize,
    /// The longest read or write. Any other request may be as long as one command.
    pub max_transfer_bytes: u64,
    pub completion: moneta_abi::Completion,
}

/// The blocks that a range of addresses touches.
pub fn blocks_around(addresses: &Range<u64>) -> Range<u32> {
    (addresses.start / BLOCK_BYTES) as u32..addresses.end.div_ceil(BLOCK_BYTES) as u32
}

/// Sends a client a message on a Unix socket, with up to two descriptors of its channel.
pub fn send_with_descriptors(
    socket: impl AsFd,
    message: &[u8],
    descriptors: &[OwnedFd],
) -> rustix::io::Result<()> {
    let descriptors: Vec<_> = descriptors.iter().map(AsFd::as_fd).collect();
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if !descriptors.is_empty() {
        control.push(SendAncillaryMessage::ScmRights(&descriptors));
    }
    net::sendmsg(socket, &[IoSlice::new(message)], &mut control, SendFlags::NOSIGNAL).map(drop)
}
