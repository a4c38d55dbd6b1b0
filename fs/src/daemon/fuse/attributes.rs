//! `getattr` and `setattr`.

use std::thread;
use std::time::{Duration, Instant};

use fuser::{ReplyAttr, TimeOrNow};

use super::Fuse;
use crate::daemon::accounts::Asked;
use crate::daemon::describe::describe;
use crate::format::{Attributes, Ino, Time};
use crate::open::{Files, HandleId};

/// The writer that a seek waits for may itself be waiting for the seek, to move the offset. It gets
/// no further turn, so this happens in only one write to an open.
const SEEK_TIMEOUT: Duration = Duration::from_millis(500);
const SEEK_POLL: Duration = Duration::from_micros(200);

#[derive(Clone, Copy)]
pub struct Change {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<TimeOrNow>,
    pub mtime: Option<TimeOrNow>,
}

impl Change {
    fn is_only_size(&self) -> bool {
        let Self { mode, uid, gid, size, atime, mtime } = *self;
        size.is_some() && mode.or(uid).or(gid).is_none() && atime.or(mtime).is_none()
    }

    fn apply(&self, to: &mut Attributes) {
        let time = |time| match time {
            TimeOrNow::SpecificTime(time) => time.into(),
            TimeOrNow::Now => Time::now(),
        };
        to.mode = self.mode.map_or(to.mode, |mode| to.mode & libc::S_IFMT | mode & 0o7777);
        (to.uid, to.gid) = (self.uid.unwrap_or(to.uid), self.gid.unwrap_or(to.gid));
        to.accessed = self.atime.map_or(to.accessed, time);
        to.modified = self.mtime.map_or(to.modified, time);
    }
}

impl Fuse {
    pub(super) fn describe(&self, ino: Ino, reply: ReplyAttr) {
        let described = self.with_files(|files| describe(files, ino));
        send!(reply, described, |(keep, attributes)| reply.attr(&keep, &attributes));
    }

    /// The kernel names an open when it needs the size for a seek to the end.
    pub(super) fn describe_open(&self, ino: Ino, handle: HandleId, thread: u32, reply: ReplyAttr) {
        self.account(|accounts| accounts.count_kernel_request(handle, thread, Asked::Call));
        let process = self.process(handle, thread);
        let must_wait = self.with_files(|files| {
            files.grow_under_lock(handle);
            files.must_seek_wait(handle, process)
        });
        if must_wait != Ok(true) {
            return self.describe(ino, reply);
        }
        self.later(move |fuse| {
            let started = Instant::now();
            // The writer's own seek would wait for this one, which has the lock.
            let is_writing = |files: &mut Files| {
                files.grow_under_lock(handle);
                Ok(files.is_turn_in_use(handle))
            };
            while fuse.with_files(is_writing) == Ok(true) && started.elapsed() < SEEK_TIMEOUT {
                thread::sleep(SEEK_POLL);
            }
            fuse.describe(ino, reply);
        });
    }

    pub(super) fn change(&self, ino: Ino, change: Change, reply: ReplyAttr) {
        let changed = self.with_files(|files| {
            files.expect_size_reset(ino);
            change.size.into_iter().try_for_each(|size| files.truncate(ino, size))?;
            if !change.is_only_size() {
                files.set_attributes(ino, |attributes| change.apply(attributes))?;
            }
            describe(files, ino)
        });
        self.after_growth(move || {
            send!(reply, changed, |(keep, attributes)| reply.attr(&keep, &attributes))
        });
    }
}
