//! Extended attributes. The kernel has already checked who may read or change each.

use rustix::fs::XattrFlags;

use super::acl::{self, Acl};
use super::limits::{MAX_NAME_BYTES, MAX_XATTR_BYTES};
use super::metadata::xattr_weight;
use super::{Inode, Volume};
use crate::extent::format::{Attributes, Record, Time};
use crate::store::Ino;
use crate::{Fault, Outcome};

const TRUSTED: &[u8] = b"trusted.";
const NAMESPACES: [&[u8]; 3] = [b"user.", TRUSTED, b"security."];
const CAPABILITIES: &[u8] = b"security.capability";
/// Linux returns no longer list of names.
const MAX_LIST_BYTES: usize = 64 << 10;

fn check_name(name: &[u8]) -> Outcome<()> {
    match NAMESPACES.iter().find_map(|namespace| name.strip_prefix(*namespace)) {
        _ if name.len() > MAX_NAME_BYTES => Err(Fault::RANGE),
        Some([]) => Err(Fault::INVAL),
        None if name != acl::ACCESS && name != acl::DEFAULT => Err(Fault::OPNOTSUPP),
        _ => Ok(()),
    }
}

impl Inode {
    pub fn xattr(&self, name: &[u8]) -> Outcome<&[u8]> {
        check_name(name)?;
        self.xattrs.get(name).map(|value| &**value).ok_or(Fault::NODATA)
    }

    /// Each name, ended by a zero.
    pub fn xattr_names(&self, with_trusted: bool) -> Vec<u8> {
        let shown = self.xattrs.keys().filter(|name| with_trusted || !name.starts_with(TRUSTED));
        shown.flat_map(|name| name.iter().copied().chain([0])).collect()
    }

    pub fn has_capabilities(&self) -> bool {
        self.xattrs.contains_key(CAPABILITIES)
    }
}

impl Volume {
    pub fn set_xattr(
        &mut self,
        ino: Ino,
        name: &[u8],
        value: &[u8],
        flags: XattrFlags,
        is_in_group: impl FnOnce(u32) -> bool,
    ) -> Outcome<()> {
        check_name(name)?;
        let inode = self.inode(ino)?;
        let (old, mut mode) = (inode.xattrs.get(name), inode.attributes.mode);
        match old {
            Some(_) if flags.contains(XattrFlags::CREATE) => return Err(Fault::EXIST),
            None if flags.contains(XattrFlags::REPLACE) => return Err(Fault::NODATA),
            None if inode.xattr_names(true).len() + name.len() >= MAX_LIST_BYTES => {
                return Err(Fault::NOSPC);
            }
            _ if value.len() > MAX_XATTR_BYTES => return Err(Fault::NOSPC),
            _ => {}
        }
        let mut is_kept = true;
        if name == acl::ACCESS {
            let acl = Acl::parse(value)?;
            (mode, is_kept) = (acl.applied_to(mode), !acl.is_minimal());
            if mode & libc::S_ISGID != 0 && !is_in_group(inode.attributes.gid) {
                mode &= !libc::S_ISGID;
            }
        } else if name == acl::DEFAULT {
            Acl::parse(value)?;
        }
        let freed = old.map_or(0, |old| xattr_weight(name, old));
        if is_kept && xattr_weight(name, value) > freed {
            self.make_room_for(xattr_weight(name, value) - freed)?;
        }
        self.commit_xattr(ino, mode, name, is_kept.then_some(value))
    }

    pub fn remove_xattr(&mut self, ino: Ino, name: &[u8]) -> Outcome<()> {
        let inode = self.inode(ino)?;
        match inode.xattr(name) {
            Err(Fault::NODATA) if name == acl::ACCESS || name == acl::DEFAULT => Ok(()),
            Err(error) => Err(error),
            Ok(_) => self.commit_xattr(ino, inode.attributes.mode, name, None),
        }
    }

    /// A write by anyone takes a program's capabilities away.
    pub fn remove_capabilities(&mut self, ino: Ino) -> Outcome<()> {
        if self.inode(ino)?.has_capabilities() {
            self.remove_xattr(ino, CAPABILITIES)
        } else {
            Ok(())
        }
    }

    fn commit_xattr(
        &mut self,
        ino: Ino,
        mode: u32,
        name: &[u8],
        value: Option<&[u8]>,
    ) -> Outcome<()> {
        let attributes = Attributes { mode, changed: Time::now(), ..self.attributes(ino)? };
        let xattr = Record::Xattr { ino, name: name.into(), value: value.map(Vec::from) };
        self.commit(&[Record::Inode { ino, attributes }, xattr])
    }
}
