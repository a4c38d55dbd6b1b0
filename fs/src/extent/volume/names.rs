//! Operations on names. Each is one transaction. The kernel has already checked permissions.

use rustix::fs::FileType;

use super::Volume;
use super::acl::Inherited;
use super::directory::Directory;
use super::limits::{MAX_NAME_BYTES, MAX_TARGET_BYTES};
use super::metadata::xattr_weight;
use crate::extent::format::{Attributes, Record, Time};
use crate::store::{Ino, NewInode, ROOT, Rename};
use crate::{Fault, Outcome};

/// As on ext4.
const MAX_LINKS: u32 = 65_000;

/// What overlayfs leaves in place of a name, to hide the file of that name in a lower layer.
const WHITEOUT_MODE: u32 = libc::S_IFCHR;

impl Volume {
    pub fn entries(&self, directory: Ino) -> Outcome<&Directory> {
        self.metadata.get(directory)?.entries.as_deref().ok_or(Fault::NOTDIR)
    }

    fn find(&self, directory: Ino, name: &[u8]) -> Outcome<Option<Ino>> {
        if name.len() > MAX_NAME_BYTES {
            Err(Fault::NAMETOOLONG)
        } else {
            Ok(self.entries(directory)?.get(name))
        }
    }

    pub fn lookup(&self, directory: Ino, name: &[u8]) -> Outcome<Ino> {
        self.find(directory, name)?.ok_or(Fault::NOENT)
    }

    /// Makes an inode. Without a name it lasts only while it is pinned.
    pub fn create(&mut self, directory: Ino, name: Option<&[u8]>, new: NewInode) -> Outcome<Ino> {
        let (ino, now) = (self.next_ino, Time::now());
        let (mut records, weight) = self.new_inode(directory, new, now)?;
        if let Some(name) = name {
            records.extend(self.new_entry(directory, name, ino, now)?);
        }
        self.make_room_for(weight + Record::LINK_BYTES + name.map_or(0, <[u8]>::len) as u64)?;
        self.commit(&records)?;
        self.next_ino += 1;
        Ok(ino)
    }

    /// The records that make the next inode, and the most that they weigh.
    fn new_inode(&self, directory: Ino, new: NewInode, now: Time) -> Outcome<(Vec<Record>, u64)> {
        let NewInode { mode, umask, uid, gid, rdev, target } = new;
        let (ino, parent, size) = (self.next_ino, self.attributes(directory)?, target.len() as u64);
        let Inherited { mode, acls } = self.inherit(directory, mode & 0xffff, umask)?;
        let mut attributes =
            Attributes { mode, uid, gid, rdev, size, accessed: now, ..Default::default() }
                .touched(now);
        if attributes.kind() == FileType::Unknown {
            return Err(Fault::INVAL);
        }
        if target.len() > MAX_TARGET_BYTES {
            return Err(Fault::NAMETOOLONG);
        }
        if parent.mode & libc::S_ISGID != 0 {
            attributes.gid = parent.gid;
            attributes.mode |= if attributes.is_directory() { libc::S_ISGID } else { 0 };
        }

        let mut records = vec![Record::Inode { ino, attributes }];
        records
            .extend((!target.is_empty()).then(|| Record::Target { ino, target: target.to_vec() }));
        let mut weight = Record::INODE_BYTES + Record::TARGET_BYTES + size;
        for (name, acl) in acls {
            weight += xattr_weight(name, &acl);
            records.push(Record::Xattr { ino, name: name.into(), value: Some(acl) });
        }
        Ok((records, weight))
    }

    pub fn link(&mut self, ino: Ino, directory: Ino, name: &[u8]) -> Outcome<()> {
        let (inode, now) = (self.metadata.get(ino)?, Time::now());
        if inode.attributes.is_directory() {
            return Err(Fault::PERM);
        }
        if inode.names >= MAX_LINKS {
            return Err(Fault::MLINK);
        }
        let mut records = vec![self.changed(ino, now)?];
        records.extend(self.new_entry(directory, name, ino, now)?);
        self.make_room_for(Record::LINK_BYTES + name.len() as u64)?;
        self.commit(&records)
    }

    /// `unlink`, or with `is_directory`, `rmdir`.
    pub fn remove(&mut self, directory: Ino, name: &[u8], is_directory: bool) -> Outcome<()> {
        let (ino, now) = (self.lookup(directory, name)?, Time::now());
        let unlink = Record::Unlink { directory, name: name.to_vec() };
        self.commit(&[
            unlink,
            self.lost_name(ino, is_directory, now)?,
            self.touched(directory, now)?,
        ])
    }

    #[cfg(test)]
    pub fn rename(&mut self, from: (Ino, &[u8]), to: (Ino, &[u8]), how: Rename) -> Outcome<()> {
        self.rename_leaving(from, to, how, None)
    }

    /// With `whiteout`, a whiteout of that user and group takes the old name in the same transaction.
    pub fn rename_leaving(
        &mut self,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        how: Rename,
        whiteout: Option<(u32, u32)>,
    ) -> Outcome<()> {
        let (moved, displaced, now) =
            (self.lookup(from.0, from.1)?, self.find(to.0, to.1)?, Time::now());
        let unlink =
            |(directory, name): (Ino, &[u8])| Record::Unlink { directory, name: name.to_vec() };
        let link = |(directory, name): (Ino, &[u8]), ino| Record::Link {
            directory,
            name: name.to_vec(),
            ino,
        };
        if self.is_within(to.0, moved)? {
            return Err(Fault::INVAL);
        }

        let mut records = vec![unlink(from), self.changed(moved, now)?];
        match (displaced, how) {
            (Some(_), Rename::NoReplace) => return Err(Fault::EXIST),
            (None, Rename::Exchange) => return Err(Fault::NOENT),
            (Some(displaced), _) if displaced == moved => return Ok(()),
            (Some(displaced), Rename::Exchange) if self.is_within(from.0, displaced)? => {
                return Err(Fault::INVAL);
            }
            (Some(displaced), Rename::Exchange) => {
                records.extend([unlink(to), link(from, displaced), self.changed(displaced, now)?]);
            }
            (Some(displaced), Rename::Replace) => {
                records.extend([
                    unlink(to),
                    self.lost_name(displaced, self.attributes(moved)?.is_directory(), now)?,
                ]);
            }
            (None, _) if to.1.len() > from.1.len() => {
                self.make_room_for((to.1.len() - from.1.len()) as u64)?
            }
            (None, _) => {}
        }
        records.extend([link(to, moved), self.touched(from.0, now)?, self.touched(to.0, now)?]);
        if let Some((uid, gid)) = whiteout {
            let new = NewInode { mode: WHITEOUT_MODE, uid, gid, ..NewInode::default() };
            let (inode, weight) = self.new_inode(from.0, new, now)?;
            self.make_room_for(weight + Record::LINK_BYTES + to.1.len() as u64)?;
            records.extend(inode.into_iter().chain([link(from, self.next_ino)]));
            self.next_ino += 1;
        }
        self.commit(&records)
    }

    /// `None` if it has lost its latest name.
    pub fn path(&self, mut ino: Ino) -> Option<Vec<u8>> {
        let mut parts = Vec::new();
        while ino != ROOT {
            let parent = self.metadata.get(ino).ok()?.parent;
            parts.push(self.entries(parent).ok()?.starting_at(0).find(|entry| entry.2 == ino)?.1);
            ino = parent;
        }
        parts.reverse();
        Some(parts.join(&b'/'))
    }

    /// Whether a directory is `ancestor`, or lies below it.
    fn is_within(&self, mut directory: Ino, ancestor: Ino) -> Outcome<bool> {
        while directory != ancestor && directory != ROOT {
            directory = self.metadata.get(directory)?.parent;
        }
        Ok(directory == ancestor)
    }

    fn new_entry(&self, directory: Ino, name: &[u8], ino: Ino, now: Time) -> Outcome<[Record; 2]> {
        if self.find(directory, name)?.is_some() {
            return Err(Fault::EXIST);
        }
        Ok([Record::Link { directory, name: name.to_vec(), ino }, self.touched(directory, now)?])
    }

    /// What happens to an inode that is about to lose a name, if it may.
    fn lost_name(&self, ino: Ino, as_directory: bool, now: Time) -> Outcome<Record> {
        let inode = self.metadata.get(ino)?;
        match (&inode.entries, as_directory) {
            (Some(_), false) => Err(Fault::ISDIR),
            (None, true) => Err(Fault::NOTDIR),
            (Some(entries), true) if !entries.is_empty() => Err(Fault::NOTEMPTY),
            _ if inode.names == 1 && !self.pins.contains_key(&ino) => Ok(Record::Forget { ino }),
            _ => self.changed(ino, now),
        }
    }

    fn changed(&self, ino: Ino, now: Time) -> Outcome<Record> {
        Ok(Record::Inode { ino, attributes: Attributes { changed: now, ..self.attributes(ino)? } })
    }

    fn touched(&self, ino: Ino, now: Time) -> Outcome<Record> {
        Ok(Record::Inode { ino, attributes: self.attributes(ino)?.touched(now) })
    }
}
