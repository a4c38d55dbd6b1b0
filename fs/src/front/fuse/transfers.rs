//! The reads and writes that come through the kernel.

use fuser::{ReplyData, ReplyWrite, WriteFlags};
use moneta_abi::BLOCK_BYTES;

use super::context::Fuse;
use crate::front::accounts::KernelRequest;
use crate::store::{HandleId, Ino, KernelReason, WriteOptions};
use crate::{Fault, Outcome, Store};

/// Of a path in a report.
const MAX_PATH_BYTES: usize = 255;

#[derive(Clone, Copy)]
pub struct Transfer {
    pub ino: Ino,
    pub handle: HandleId,
    pub thread: u32,
    pub offset: u64,
}

impl Fuse {
    /// Does a request's work, and counts it with its reason and the device's latency.
    fn measured<T>(
        &self,
        Transfer { handle, thread, .. }: Transfer,
        request: impl FnOnce(KernelReason, Option<u64>) -> KernelRequest,
        work: impl FnOnce(&mut dyn Store) -> Outcome<T>,
    ) -> Outcome<T> {
        let (process, mut why, mut latency_ns) =
            (self.process(handle, thread), KernelReason::Uncaught, None);
        let outcome = self.with_store(|store| {
            if let Some(direct) = store.direct_path() {
                why = direct.kernel_reason(handle, process)?;
            }
            let outcome = work(store);
            latency_ns = store.take_latency_ns();
            outcome
        });
        self.account(|accounts| {
            accounts.count_kernel_request(handle, thread, request(why, latency_ns))
        });
        outcome
    }

    pub(super) fn read_for_process(&self, transfer: Transfer, length: u64, reply: ReplyData) {
        let request = |why, latency_ns| KernelRequest::Read { why, latency_ns, fills_cache: false };
        let read = self.measured(transfer, request, |store| {
            store.read(transfer.handle, transfer.offset, length)
        });
        send!(reply, read, |data| reply.data(&data));
    }

    pub(super) fn fill_cache(&self, transfer: Transfer, length: u64, reply: ReplyData) {
        let request = |_, latency_ns| KernelRequest::Read {
            why: KernelReason::PageCache,
            latency_ns,
            fills_cache: true,
        };
        let fill = move |fuse: &Self| {
            fuse.measured(transfer, request, |store| {
                store.fill_cache(transfer.handle, transfer.offset, length)
            })
        };
        let filled = fill(self);
        // If reading ahead fails, the kernel asks for the one page that it needs.
        if filled != Err(Fault::NOSPC) || length > BLOCK_BYTES {
            return send!(reply, filled, |data| reply.data(&data));
        }
        self.later(move |fuse| {
            let _alone = fuse.dropping.lock();
            let dropped = fuse.with_store(|store| Ok(store.unbacked())).and_then(|pages| {
                pages
                    .runs
                    .iter()
                    .for_each(|(ino, bytes)| fuse.kernel.drop_pages(*ino, bytes.clone()));
                fuse.with_store(|store| {
                    store.note_dropped(&pages);
                    Ok(())
                })
            });
            send!(reply, dropped.and_then(|()| fill(fuse)), |data| reply.data(&data));
        });
    }

    pub(super) fn write_back(&self, transfer: Transfer, data: &[u8], reply: ReplyWrite) {
        let Transfer { ino, handle, offset, .. } = transfer;
        let request =
            |_, latency_ns| KernelRequest::Write { why: KernelReason::PageCache, latency_ns };
        let written =
            self.measured(transfer, request, |store| store.write_back(handle, offset, data));
        if written.is_err() {
            let path = self.with_store(|store| Ok(store.path(ino))).ok().flatten();
            let name = path.map_or(format!("inode {ino}"), |path| {
                String::from_utf8_lossy(&path[path.len().saturating_sub(MAX_PATH_BYTES)..]).into()
            });
            self.account(|accounts| accounts.note_loss(handle, ino, &name));
        }
        send!(reply, written, |()| reply.written(data.len() as u32));
    }

    pub(super) fn write_for_process(
        &self,
        transfer: Transfer,
        data: &[u8],
        (how, open_flags): (WriteFlags, i32),
        reply: ReplyWrite,
    ) {
        let Transfer { ino, handle, offset, .. } = transfer;
        let request = |why, latency_ns| KernelRequest::Write { why, latency_ns };
        let written = self.measured(transfer, request, |store| {
            let options = WriteOptions {
                appends: open_flags & libc::O_APPEND != 0,
                drops_privileges: how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID),
            };
            let written = store.write(handle, offset, data, options)?;
            // The kernel sends no sync of its own after an uncached write.
            if open_flags & libc::O_DSYNC != 0 {
                store.sync(ino)?;
            }
            Ok(written)
        });
        let landed = written.clone();
        let send = move || send!(reply, written, |(_, length)| reply.written(length as u32));
        match landed {
            // An append has landed further on than the kernel thinks.
            Ok((start, length @ 1..)) if start > offset => {
                let last_byte = data[length - 1];
                self.later(move |fuse| {
                    fuse.kernel.raise_size(ino, start + length as u64, last_byte);
                    send();
                });
            }
            Ok((_, length)) if length == data.len() => send(),
            _ => self.after_growth(send),
        }
    }
}
