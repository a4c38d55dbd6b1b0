//! Linux undoes a failed asynchronous write by cutting the file to the size that it knows. That would
//! cut off what direct writes have added since, and the request looks like any `ftruncate`.

use super::{Files, Handle, HandleId};
use crate::format::Ino;
use crate::{Outcome, process};

/// What tells a rollback from a truncation, and how far one may go.
#[derive(Default)]
pub(super) struct Sizes {
    /// The size that the kernel last heard of.
    known_to_kernel: u64,
    /// The furthest that a direct write has reached since the last cut.
    pub direct_end: u64,
    /// Whose write beyond `known_to_kernel` last failed. The kernel allows one such write at a time.
    failed_thread: Option<u32>,
}

impl Sizes {
    pub fn new(known_to_kernel: u64) -> Self {
        Self { known_to_kernel, ..Self::default() }
    }
}

impl Files {
    /// A reply is about to change the size that the kernel knows.
    pub fn note_kernel_size(&mut self, ino: Ino, change: impl FnOnce(u64) -> u64) {
        if let Some(file) = self.open.get_mut(&ino) {
            file.sizes.known_to_kernel = change(file.sizes.known_to_kernel);
        }
    }

    pub fn note_failed_write(&mut self, ino: Ino, end: u64, thread: u32) {
        if let Some(file) = self.open.get_mut(&ino).filter(|it| end > it.sizes.known_to_kernel) {
            file.sizes.failed_thread = Some(thread);
        }
    }

    /// A thread's `ftruncate`, or the rollback of its write.
    pub fn truncate_open(&mut self, handle: HandleId, size: u64, thread: u32) -> Outcome<()> {
        let Handle { ino, needs_size, .. } = self.handle(handle)?;
        // Others' writes move the kernel's size for such an open, perhaps since this request set out.
        let is_kept_informed = needs_size || !self.open[&ino].leases.any_through(handle);
        // Only now is `direct_end` final.
        self.end_leases(ino, |_| true)?;
        let sizes = &mut self.open.get_mut(&ino).expect("a handle's file is open").sizes;
        let has_failed = sizes.failed_thread.take() == Some(thread);
        // A write from a bad buffer fails unseen, and io_uring's workers also run real truncations.
        let is_rollback = size < sizes.direct_end
            && (has_failed || is_kept_informed || size == sizes.known_to_kernel)
            && if process::is_io_worker(thread) {
                has_failed || process::is_writing(thread)
            } else {
                process::is_submitting(thread)
            };
        let size = if is_rollback { sizes.direct_end } else { size };
        self.truncate(ino, size)
    }
}
