use std::os::fd::OwnedFd;
use std::sync::Arc;

use moneta_abi::control::{Answer, Call};
use moneta_block::{ChannelOptions, DirectAccess};
use moneta_driver::{Growth, Usage};

use super::reasons::KernelReason;
use super::types::{HandleId, Ino};
use crate::Outcome;

/// A secret that only a channel's owner is told. Without it nobody can change that channel's grants.
pub type ClientKey = u64;

/// What a client has done on the direct path.
#[derive(Clone, Debug, Default)]
pub struct ClientUsage {
    pub channel: Usage,
    /// The direct reads that met only holes, by the client's own count.
    pub hole_reads: u64,
}

/// What a store adds so that programs can reach its files through channels of their own. Whatever comes
/// from a client may be hostile.
pub trait DirectPath {
    fn access(&self) -> Arc<dyn DirectAccess>;

    /// Opens a channel for a process. Returns its key, and the descriptors to send it.
    fn attach(
        &mut self,
        pid: u32,
        options: ChannelOptions,
    ) -> moneta_block::Result<(ClientKey, Vec<OwnedFd>)>;

    /// Ends a client's leases, which keeps the growth of its files, and frees its channel.
    fn detach(&mut self, key: ClientKey) -> Outcome<ClientUsage>;

    /// Whether a client has said that it is done with its channel.
    fn is_abandoned(&self, key: ClientKey) -> bool;

    fn usage(&self, key: ClientKey) -> Option<ClientUsage>;

    /// Answers a client's ioctl. `ino` and `handle` come from the kernel, and may be a directory's.
    fn call(&mut self, ino: Ino, handle: HandleId, call: Call) -> Outcome<Answer>;

    /// Why a process's read or write has come through the kernel.
    fn kernel_reason(&self, handle: HandleId, process: Option<u32>) -> Outcome<KernelReason>;

    /// Takes in a client's growth for the relay, and returns the file whose size the kernel must be told.
    /// On `None` the client parks the request, and seeks to the end.
    fn grow(&mut self, growth: &Growth) -> Option<Ino>;

    /// The kernel has locked an inode, to seek to the end through this handle. Takes in parked growth, and
    /// returns whether the seek must wait for another process's write.
    fn begin_seek(&mut self, handle: HandleId, process: Option<u32>) -> Outcome<bool>;

    /// As `begin_seek`, while that seek waits.
    fn must_seek_still_wait(&mut self, handle: HandleId) -> bool;
}
