//! The reads and writes that come through the kernel.

use fuser::{ReplyData, ReplyWrite, WriteFlags};
use moneta_abi::BLOCK_BYTES;
use rustix::io::Errno;

use super::Fuse;
use crate::Outcome;
use crate::daemon::accounts::Asked;
use crate::format::Ino;
use crate::open::{Files, HandleId, KernelReason, privilege_bits};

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
        asked: impl FnOnce(KernelReason, Option<u64>) -> Asked,
        work: impl FnOnce(&mut Files) -> Outcome<T>,
    ) -> Outcome<T> {
        let (process, mut why, mut latency_ns) =
            (self.process(handle, thread), KernelReason::Uncaught, None);
        let outcome = self.with_files(|files| {
            why = files.reason(handle, process)?;
            let outcome = work(files);
            latency_ns = files.volume.take_data_ns();
            outcome
        });
        self.account(|accounts| {
            accounts.count_kernel_request(handle, thread, asked(why, latency_ns))
        });
        outcome
    }

    pub(super) fn read_for_process(&self, transfer: Transfer, length: u64, reply: ReplyData) {
        let asked = |why, latency_ns| Asked::Read { why, latency_ns, fills_cache: false };
        let read = self.measured(transfer, asked, |files| {
            files.read(transfer.handle, transfer.offset, length)
        });
        send!(reply, read, |data| reply.data(&data));
    }

    pub(super) fn fill_cache(&self, transfer: Transfer, length: u64, reply: ReplyData) {
        let asked = |_, latency_ns| Asked::Read {
            why: KernelReason::PageCache,
            latency_ns,
            fills_cache: true,
        };
        let fill = move |fuse: &Self| {
            fuse.measured(transfer, asked, |files| {
                files.fill_cache(transfer.handle, transfer.offset, length)
            })
        };
        let filled = fill(self);
        // If reading ahead fails, the kernel asks for the one page that it needs.
        if filled != Err(Errno::NOSPC) || length > BLOCK_BYTES {
            return send!(reply, filled, |data| reply.data(&data));
        }
        self.later(move |fuse| {
            let _alone = fuse.dropping.lock();
            let dropped = fuse.with_files(|files| Ok(files.unbacked())).and_then(|pages| {
                pages
                    .runs
                    .iter()
                    .for_each(|(ino, bytes)| fuse.kernel.drop_pages(*ino, bytes.clone()));
                fuse.with_files(|files| {
                    files.note_dropped(&pages);
                    Ok(())
                })
            });
            send!(reply, dropped.and_then(|()| fill(fuse)), |data| reply.data(&data));
        });
    }

    pub(super) fn write_back(&self, transfer: Transfer, data: &[u8], reply: ReplyWrite) {
        let Transfer { ino, handle, offset, .. } = transfer;
        let asked = |_, latency_ns| Asked::Write { why: KernelReason::PageCache, latency_ns };
        let written =
            self.measured(transfer, asked, |files| files.write_back(handle, offset, data));
        if written.is_err() {
            let path = self.with_files(|files| Ok(files.volume.path(ino))).ok().flatten();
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
        let asked = |why, latency_ns| Asked::Write { why, latency_ns };
        let written = self.measured(transfer, asked, |files| {
            let privileges = privilege_bits(files.volume.inode(ino)?.attributes.mode);
            if privileges != 0 && how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
                files.set_attributes(ino, |attributes| attributes.mode &= !privileges)?;
            }
            files.volume.remove_capabilities(ino)?;
            files.note_appending(handle, open_flags & libc::O_APPEND != 0)?;
            let written = files.write(handle, offset, data)?;
            // The kernel sends no sync of its own after an uncached write.
            if open_flags & libc::O_DSYNC != 0 {
                files.sync(ino)?;
            }
            Ok(written)
        });
        let send = move || send!(reply, written, |(_, length)| reply.written(length as u32));
        match written {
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
