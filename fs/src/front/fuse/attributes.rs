//! `getattr` and `setattr`.

use std::thread;
use std::time::{Duration, Instant};

use fuser::ReplyAttr;

use super::context::Fuse;
use super::describe::describe;
use crate::front::accounts::KernelRequest;
use crate::store::{AttributeChange, HandleId, Ino};

/// The writer that a seek waits for may itself be waiting for the seek, to move the offset. It gets
/// no further token, so this happens in only one write to an open.
const SEEK_TIMEOUT: Duration = Duration::from_millis(500);
const SEEK_POLL: Duration = Duration::from_micros(200);

impl Fuse {
    pub(super) fn describe(&self, ino: Ino, reply: ReplyAttr) {
        let described = self.with_store(|store| describe(store, ino));
        send!(reply, described, |(keep, attributes)| reply.attr(&keep, &attributes));
    }

    /// The kernel names an open when it needs the size for a seek to the end.
    pub(super) fn describe_open(&self, ino: Ino, handle: HandleId, thread: u32, reply: ReplyAttr) {
        self.account(|accounts| accounts.count_kernel_request(handle, thread, KernelRequest::Call));
        let process = self.process(handle, thread);
        let must_wait = self.with_direct_path(|direct| direct.begin_seek(handle, process));
        if must_wait != Ok(true) {
            return self.describe(ino, reply);
        }
        self.later(move |fuse| {
            let started = Instant::now();
            let must_wait =
                || fuse.with_direct_path(|direct| Ok(direct.must_seek_still_wait(handle)));
            while must_wait() == Ok(true) && started.elapsed() < SEEK_TIMEOUT {
                thread::sleep(SEEK_POLL);
            }
            fuse.describe(ino, reply);
        });
    }

    pub(super) fn change(&self, ino: Ino, change: AttributeChange, reply: ReplyAttr) {
        let changed = self.with_store(|store| {
            store.set_attributes(ino, change)?;
            describe(store, ino)
        });
        self.after_growth(move || {
            send!(reply, changed, |(keep, attributes)| reply.attr(&keep, &attributes))
        });
    }
}
