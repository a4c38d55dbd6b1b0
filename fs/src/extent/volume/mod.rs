//! A mounted file system, as one caller at a time sees it. It knows nothing of channels: before it
//! is asked to free or zero a file's blocks, their grants must be gone.

mod acl;
mod allocation;
mod audit;
mod data;
mod directory;
mod extents;
mod limits;
mod metadata;
mod names;
mod space;
#[cfg(test)]
mod tests;
mod xattrs;

use std::collections::{HashMap, HashSet};

use moneta_block::BlockDevice;

pub use audit::{Findings, check};
pub use extents::blocks_of;
pub use metadata::Inode;

use crate::extent::format::{Attributes, Log, MAX_FRAME_BYTES, Record, Time};
use crate::store::Ino;
use crate::store::{ROOT, SpaceUsage};
use crate::{Error, Fault, Outcome};
use limits::weight_limit;
use metadata::Metadata;
use space::Space;

/// A log may be this much longer than twice its live records before a checkpoint.
const LOG_SLACK_BYTES: u64 = 256 << 10;
/// A clean stop leaves less, since the next mount reads it all.
const LOG_SLACK_AT_REST_BYTES: u64 = 16 << 10;

/// Writes an empty file system whose root belongs to this process's user.
pub fn format(device: &mut dyn BlockDevice) -> Result<(), Error> {
    let (uid, gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
    let now = Time::now();
    let attributes =
        Attributes { mode: libc::S_IFDIR | 0o755, uid, gid, accessed: now, ..Default::default() };
    let root = Record::Inode { ino: ROOT, attributes: attributes.touched(now) };
    Ok(Log::blank(&device.geometry().ranges).checkpoint(device, [root].into_iter())?)
}

pub struct Volume {
    device: Box<dyn BlockDevice>,
    log: Log,
    metadata: Metadata,
    space: Space,
    next_ino: Ino,
    /// Inodes whose size or times are ahead of the log, and whether the size is.
    unlogged: HashMap<Ino, bool>,
    is_sync_due: bool,
    /// The device's time for the file data moved since `take_data_ns`.
    data_ns: Option<u64>,
    /// How many times each inode is held. A held inode outlives its last name, as one of `orphans`.
    pins: HashMap<Ino, u64>,
    orphans: HashSet<Ino>,
}

impl Volume {
    /// Replays the log. Only if all of it is sound does it go on to finish what a crash left open.
    pub fn mount(mut device: Box<dyn BlockDevice>) -> Result<Self, Error> {
        let (log, metadata) = audit::replay(&mut *device)?;
        let data = log.superblock().data_blocks(&device.geometry().ranges);
        if let Some(problem) = audit::problems(&metadata, &data).into_iter().next() {
            return Err(Error::Damaged(problem));
        }
        let used = metadata.iter().flat_map(|(_, inode)| inode.runs());
        let space = Space::around(&data, used.collect());

        let next_ino = metadata.iter().next_back().map_or(ROOT, |(ino, _)| ino) + 1;
        let (unlogged, is_sync_due, data_ns, pins, orphans) = Default::default();
        let mut volume = Self {
            device,
            log,
            metadata,
            space,
            next_ino,
            unlogged,
            is_sync_due,
            data_ns,
            pins,
            orphans,
        };
        volume.recover()?;
        Ok(volume)
    }

    /// Mends and upgrades the superblock, removes files that were held without a name, and settles those that
    /// were being written.
    fn recover(&mut self) -> Outcome<()> {
        self.log.superblock().repair(&mut *self.device)?;
        self.log.upgrade(&mut *self.device)?;
        // After a crash, frames may have outlived a lost one. A new log cannot lead on to them.
        let has_dropped = self.log.dropped() > 0;
        self.shorten_log(if has_dropped { 0 } else { self.log.superblock().sealed_bytes })?;
        let is_unfinished = |&(ino, inode): &(Ino, &Inode)| {
            ino != ROOT && (inode.names == 0 || !inode.is_settled())
        };
        let unfinished: Vec<(Ino, u32)> = self
            .metadata
            .iter()
            .filter(is_unfinished)
            .map(|(ino, inode)| (ino, inode.names))
            .collect();
        for (ino, names) in unfinished {
            if names == 0 { self.commit(&[Record::Forget { ino }]) } else { self.settle(ino) }?;
        }
        Ok(())
    }

    /// Leaves the device with nothing to recover, and all of it stable. No file may be open.
    pub fn unmount(&mut self) -> Outcome<()> {
        self.orphans.clone().into_iter().try_for_each(|ino| self.unpin(ino, u64::MAX))?;
        self.log_all_attributes()?;
        self.shorten_log(self.metadata.weight() + LOG_SLACK_AT_REST_BYTES)?;
        Ok(self.log.seal(&mut *self.device)?)
    }

    pub fn device(&self) -> &dyn BlockDevice {
        &*self.device
    }

    pub fn inode(&self, ino: Ino) -> Outcome<&Inode> {
        self.metadata.get(ino)
    }

    #[cfg(test)]
    pub fn next_ino(&self) -> Ino {
        self.next_ino
    }

    fn attributes(&self, ino: Ino) -> Outcome<Attributes> {
        Ok(self.metadata.get(ino)?.attributes)
    }

    /// Keeps an inode, and its blocks, even if it loses its last name.
    pub fn pin(&mut self, ino: Ino) -> Outcome<()> {
        self.metadata.get(ino)?;
        *self.pins.entry(ino).or_default() += 1;
        Ok(())
    }

    pub fn is_pinned(&self, ino: Ino) -> bool {
        self.pins.contains_key(&ino)
    }

    /// Undoes `count` pins. An inode with no pin and no name left is removed.
    pub fn unpin(&mut self, ino: Ino, count: u64) -> Outcome<()> {
        match self.pins.remove(&ino).unwrap_or(0).saturating_sub(count) {
            0 if self.orphans.contains(&ino) => self.commit(&[Record::Forget { ino }])?,
            0 => {}
            left => _ = self.pins.insert(ino, left),
        }
        Ok(())
    }

    pub fn orphans(&self) -> impl Iterator<Item = Ino> {
        self.orphans.iter().copied()
    }

    /// Changes owner, mode or times, and sets the time of change.
    pub fn set_attributes(
        &mut self,
        ino: Ino,
        change: impl FnOnce(&mut Attributes),
    ) -> Outcome<()> {
        let mut attributes = Attributes { changed: Time::now(), ..self.attributes(ino)? };
        change(&mut attributes);
        let mut records = vec![Record::Inode { ino, attributes }];
        records.extend(self.acl_after_chmod(ino, attributes.mode)?);
        self.commit(&records)
    }

    /// Notes a write that ended at `end`. The log hears of it at `log_attributes`.
    pub fn note_written(&mut self, ino: Ino, end: u64, time: Option<Time>) -> Outcome<()> {
        let attributes = self.metadata.attributes_mut(ino)?;
        let grows = end > attributes.size;
        if grows || time.is_some() {
            attributes.size = attributes.size.max(end);
            if let Some(time) = time {
                (attributes.modified, attributes.changed) = (time, attributes.changed.max(time));
            }
            *self.unlogged.entry(ino).or_default() |= grows;
            self.is_sync_due |= grows;
        }
        Ok(())
    }

    /// Makes a file's size and times survive a power cut.
    pub fn log_attributes(&mut self, ino: Ino) -> Outcome<()> {
        if self.unlogged.contains_key(&ino) {
            self.commit(&[Record::Inode { ino, attributes: self.attributes(ino)? }])
        } else {
            Ok(())
        }
    }

    pub fn log_all_attributes(&mut self) -> Outcome<()> {
        self.unlogged.clone().into_keys().try_for_each(|ino| self.log_attributes(ino))
    }

    /// Whether a size, a name or an extent has changed since the last sync. A sync stalls the device,
    /// so overwriting a file is no reason for one.
    pub fn is_sync_due(&self) -> bool {
        self.is_sync_due
    }

    /// Makes all data, and all metadata that is in the log, survive a crash of the host.
    pub fn sync(&mut self) -> Outcome<()> {
        self.is_sync_due = self.unlogged.values().any(|&has_grown| has_grown);
        self.space.flush(&mut *self.device)?;
        Ok(self.log.note_stable(&mut *self.device)?)
    }

    pub fn space_usage(&self) -> SpaceUsage {
        const TYPICAL_FILE_BYTES: u64 =
            Record::INODE_BYTES + Record::LINK_BYTES + Record::MAP_BYTES + 16;
        let free_files = weight_limit(self.log.superblock()).saturating_sub(self.metadata.weight())
            / TYPICAL_FILE_BYTES;
        SpaceUsage {
            blocks: self.space.all_blocks().into(),
            free_blocks: self.space.free_blocks().into(),
            files: self.metadata.iter().len() as u64 + free_files,
            free_files,
        }
    }

    /// Refuses to let the metadata grow by `bytes` if a checkpoint might then not fit.
    fn make_room_for(&self, bytes: u64) -> Outcome<()> {
        if self.metadata.weight() + bytes <= weight_limit(self.log.superblock()) {
            Ok(())
        } else {
            Err(Fault::NOSPC)
        }
    }

    /// Logs a transaction, and then applies it. This never fails for want of room.
    fn commit(&mut self, records: &[Record]) -> Outcome<()> {
        let room = self.log.superblock().log_bytes() - MAX_FRAME_BYTES as u64;
        self.shorten_log(room.min(2 * self.metadata.weight() + LOG_SLACK_BYTES))?;
        self.log.append(&mut *self.device, records)?;
        for record in records {
            self.is_sync_due |= !matches!(*record, Record::Inode { ino, attributes }
                if self.attributes(ino).is_ok_and(|old| old.size == attributes.size));
            let freed = self.metadata.apply(record).expect("operations check what they log");
            freed.into_iter().for_each(|run| self.space.free(run));
        }
        // Whatever gains or loses a name has its time of change logged with that.
        for record in records {
            if let Record::Inode { ino, .. } | Record::Forget { ino } = *record {
                self.unlogged.remove(&ino);
                if ino != ROOT && self.metadata.get(ino).is_ok_and(|inode| inode.names == 0) {
                    self.orphans.insert(ino);
                } else {
                    self.orphans.remove(&ino);
                }
            }
        }
        Ok(())
    }

    fn shorten_log(&mut self, longest: u64) -> Outcome<()> {
        if self.log.length() > longest {
            self.log.checkpoint(&mut *self.device, self.metadata.snapshot())?;
        }
        Ok(())
    }
}
