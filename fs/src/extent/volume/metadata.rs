//! The metadata in memory. Records are the only way to change what the log must know, so a running
//! volume and a replay cannot disagree.

use std::collections::BTreeMap;
use std::ops::Range;

use moneta_abi::BLOCK_BYTES;
use rustix::fs::FileType;

use super::directory::Directory;
use super::extents::Extents;
use super::limits::{MAX_FILE_BYTES, MAX_NAME_BYTES, MAX_TARGET_BYTES, MAX_XATTR_BYTES};
use crate::extent::format::{Attributes, Record};
use crate::store::{Ino, ROOT};
use crate::{Fault, Outcome};

#[derive(Debug, Default)]
pub struct Inode {
    pub attributes: Attributes,
    /// The directory entries that name it.
    pub names: u32,
    pub extents: Extents,
    /// Blocks that `fallocate` has set aside for holes. They may hold an earlier owner's data, so
    /// nothing reads them and no channel is granted them.
    pub unwritten: Extents,
    pub xattrs: BTreeMap<Box<[u8]>, Box<[u8]>>,
    /// Of a directory.
    pub entries: Option<Box<Directory>>,
    pub subdirectories: u32,
    pub parent: Ino,
    /// Of a symbolic link.
    pub target: Box<[u8]>,
}

impl Inode {
    /// All the blocks that it owns, written or not.
    pub fn runs(&self) -> impl Iterator<Item = Range<u32>> {
        self.extents.iter().chain(self.unwritten.iter()).map(|(_, run)| run)
    }

    pub fn blocks(&self) -> u64 {
        self.extents.blocks() + self.unwritten.blocks()
    }

    /// The most bytes that it takes in a checkpoint, apart from its entries.
    fn weight(&self) -> u64 {
        let target = if self.target.is_empty() {
            0
        } else {
            Record::TARGET_BYTES + self.target.len() as u64
        };
        let extents = (self.extents.count() + self.unwritten.count()) as u64;
        let xattrs: u64 = self.xattrs.iter().map(|(name, value)| xattr_weight(name, value)).sum();
        Record::INODE_BYTES + extents * Record::MAP_BYTES + target + xattrs
    }
}

pub fn xattr_weight(name: &[u8], value: &[u8]) -> u64 {
    Record::XATTR_BYTES + (name.len() + value.len()) as u64
}

#[derive(Debug, Default)]
pub struct Metadata {
    inodes: BTreeMap<Ino, Inode>,
    weight: u64,
}

impl Metadata {
    pub fn get(&self, ino: Ino) -> Outcome<&Inode> {
        self.inodes.get(&ino).ok_or(Fault::NOENT)
    }

    /// For the size and times that a write changes, which reach the log later.
    pub fn attributes_mut(&mut self, ino: Ino) -> Outcome<&mut Attributes> {
        Ok(&mut self.inodes.get_mut(&ino).ok_or(Fault::NOENT)?.attributes)
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (Ino, &Inode)> + ExactSizeIterator {
        self.inodes.iter().map(|(&ino, inode)| (ino, inode))
    }

    /// The most bytes that the records of a checkpoint would take.
    pub fn weight(&self) -> u64 {
        self.weight
    }

    /// Returns the array's blocks that the record frees, or what is wrong with it.
    pub fn apply(&mut self, record: &Record) -> Result<Vec<Range<u32>>, &'static str> {
        const LAST_BLOCK: u64 = MAX_FILE_BYTES / BLOCK_BYTES;
        let mut freed = Vec::new();
        match *record {
            Record::Inode { ino, attributes } => self.set_attributes(ino, attributes)?,
            Record::Forget { ino } => {
                let inode = self.inodes.remove(&ino).ok_or("an inode is missing")?;
                if ino == ROOT
                    || inode.names > 0
                    || inode.entries.as_ref().is_some_and(|entries| !entries.is_empty())
                {
                    return Err("an inode in use is removed");
                }
                self.weight -= inode.weight();
                freed.extend(inode.runs());
            }
            Record::Link { directory, ref name, ino } => self.link(directory, name, ino)?,
            Record::Unlink { directory, ref name } => {
                let ino = self.entries_mut(directory)?.remove(name).ok_or("a name is missing")?;
                let inode = self.inode_mut(ino)?;
                inode.names -= 1;
                let is_directory = inode.attributes.is_directory();
                self.inode_mut(directory)?.subdirectories -= u32::from(is_directory);
                self.weight -= Record::LINK_BYTES + name.len() as u64;
            }
            Record::Map { ino, file_block, array_block, blocks }
            | Record::Preallocate { ino, file_block, array_block, blocks } => {
                let end = file_block.saturating_add(blocks.into());
                let fits =
                    blocks > 0 && end <= LAST_BLOCK && array_block.checked_add(blocks).is_some();
                let place = |file: &mut Inode| {
                    if matches!(record, Record::Preallocate { .. }) {
                        return !file.extents.overlaps(&(file_block..end))
                            && file.unwritten.map(file_block..end, array_block);
                    }
                    let taken = file.unwritten.unmap(file_block..end);
                    taken.iter().all(|run| *run == (array_block..array_block + blocks))
                        && file.extents.map(file_block..end, array_block)
                };
                if !self.change(ino, FileType::RegularFile, |file| fits && place(file))? {
                    return Err("an extent does not fit its file");
                }
            }
            Record::Unmap { ino, file_block, blocks } => {
                let end = file_block.saturating_add(blocks).min(LAST_BLOCK);
                if file_block < end {
                    freed = self.change(ino, FileType::RegularFile, |file| {
                        [&mut file.extents, &mut file.unwritten]
                            .map(|it| it.unmap(file_block..end))
                            .concat()
                    })?;
                }
            }
            Record::Target { ino, ref target } if target.len() <= MAX_TARGET_BYTES => {
                self.change(ino, FileType::Symlink, |link| link.target = target[..].into())?;
            }
            Record::Target { .. } => return Err("a link's target is too long"),
            Record::Xattr { ino, ref name, ref value } => {
                let fits = (1..=MAX_NAME_BYTES).contains(&name.len())
                    && !name.contains(&0)
                    && value.as_ref().is_none_or(|value| value.len() <= MAX_XATTR_BYTES);
                if !fits {
                    return Err("an extended attribute is impossible");
                }
                let kind = self.inode_mut(ino)?.attributes.kind();
                self.change(ino, kind, |inode| match value {
                    Some(value) => inode.xattrs.insert(name[..].into(), value[..].into()),
                    None => inode.xattrs.remove(&name[..]),
                })?;
            }
        }
        Ok(freed)
    }

    fn set_attributes(&mut self, ino: Ino, attributes: Attributes) -> Result<(), &'static str> {
        let Attributes { size, reserved_end, unsettled_end, accessed, modified, changed, .. } =
            attributes;
        let possible = (ROOT..1 << 62).contains(&ino)
            && attributes.mode <= 0xffff
            && attributes.kind() != FileType::Unknown
            && [size, reserved_end, unsettled_end].iter().all(|&end| end <= MAX_FILE_BYTES)
            && (attributes.kind() == FileType::RegularFile || reserved_end | unsettled_end == 0)
            && [accessed, modified, changed].iter().all(|time| time.nanoseconds < 1_000_000_000);
        if !possible {
            return Err("an inode's attributes are impossible");
        }
        if self.inodes.contains_key(&ino) {
            return self.change(ino, attributes.kind(), |inode| inode.attributes = attributes);
        }
        let entries = attributes.is_directory().then(Box::default);
        self.inodes.insert(ino, Inode { attributes, entries, parent: ino, ..Inode::default() });
        self.weight += Record::INODE_BYTES;
        Ok(())
    }

    fn link(&mut self, directory: Ino, name: &[u8], ino: Ino) -> Result<(), &'static str> {
        let is_name = (1..=MAX_NAME_BYTES).contains(&name.len())
            && !matches!(name, b"." | b"..")
            && !name.iter().any(|&byte| byte == b'/' || byte == 0);
        let inode = self.inode_mut(ino)?;
        let is_directory = inode.attributes.is_directory();
        if is_directory && (inode.names > 0 || ino == ROOT) {
            return Err("a directory has two names");
        }
        if !is_name || self.entries_mut(directory)?.get(name).is_some() {
            return Err("a name is impossible, or taken");
        }
        self.entries_mut(directory)?.insert(name, ino);
        self.inode_mut(directory)?.subdirectories += u32::from(is_directory);
        let inode = self.inode_mut(ino)?;
        (inode.names, inode.parent) = (inode.names + 1, directory);
        self.weight += Record::LINK_BYTES + name.len() as u64;
        Ok(())
    }

    fn inode_mut(&mut self, ino: Ino) -> Result<&mut Inode, &'static str> {
        self.inodes.get_mut(&ino).ok_or("an inode is missing")
    }

    fn entries_mut(&mut self, directory: Ino) -> Result<&mut Directory, &'static str> {
        self.inode_mut(directory)?
            .entries
            .as_deref_mut()
            .ok_or("an entry is in something that is no directory")
    }

    /// Changes an inode of one kind, and keeps the weight right.
    fn change<T>(
        &mut self,
        ino: Ino,
        kind: FileType,
        change: impl FnOnce(&mut Inode) -> T,
    ) -> Result<T, &'static str> {
        let inode = self.inode_mut(ino)?;
        if inode.attributes.kind() != kind {
            return Err("a record does not suit its inode's type");
        }
        let (before, result, after) = (inode.weight(), change(inode), inode.weight());
        self.weight = self.weight - before + after;
        Ok(result)
    }

    /// Records that build all this from nothing.
    pub fn snapshot(&self) -> impl Iterator<Item = Record> {
        let inodes = self.iter().flat_map(|(ino, inode)| {
            let extents = inode.extents.iter().map(move |(file_block, run)| Record::Map {
                ino,
                file_block,
                array_block: run.start,
                blocks: run.len() as u32,
            });
            let unwritten =
                inode.unwritten.iter().map(move |(file_block, run)| Record::Preallocate {
                    ino,
                    file_block,
                    array_block: run.start,
                    blocks: run.len() as u32,
                });
            let xattrs = inode.xattrs.iter().map(move |(name, value)| Record::Xattr {
                ino,
                name: name.to_vec(),
                value: Some(value.to_vec()),
            });
            let target = (!inode.target.is_empty())
                .then(|| Record::Target { ino, target: inode.target.to_vec() });
            [Record::Inode { ino, attributes: inode.attributes }]
                .into_iter()
                .chain(extents)
                .chain(unwritten)
                .chain(target)
                .chain(xattrs)
        });
        let links = self.iter().flat_map(|(directory, inode)| {
            let entries = inode.entries.iter().flat_map(|entries| entries.starting_at(0));
            entries.map(move |(_, name, ino)| Record::Link { directory, name: name.to_vec(), ino })
        });
        inodes.chain(links)
    }
}
