//! POSIX ACLs. The kernel enforces them. This keeps each in step with its file's mode, and hands a
//! directory's default one down.

use rustix::fs::FileType;

use super::Volume;
use crate::extent::format::Record;
use crate::store::Ino;
use crate::{Fault, Outcome};

pub const ACCESS: &[u8] = b"system.posix_acl_access";
pub const DEFAULT: &[u8] = b"system.posix_acl_default";

/// From `linux/posix_acl_xattr.h`: a version, then entries of a tag, permissions and an ID.
const HEADER: [u8; 4] = 2_u32.to_le_bytes();
const ENTRY_BYTES: usize = 8;
const PERMISSIONS: usize = 2;
const OWNER: u16 = 0x01;
const GROUP: u16 = 0x04;
const MASK: u16 = 0x10;
const OTHER: u16 = 0x20;

pub struct Acl {
    bytes: Vec<u8>,
    /// Where the permissions are that stand for the mode's owner, group and others.
    classes: [usize; 3],
}

impl Acl {
    pub fn parse(bytes: &[u8]) -> Outcome<Self> {
        let entries = bytes.strip_prefix(&HEADER).map(<[u8]>::as_chunks::<ENTRY_BYTES>);
        let Some((entries, [])) = entries else { return Err(Fault::INVAL) };
        let find = |tag: u16| {
            let index = entries.iter().position(|entry| entry.starts_with(&tag.to_le_bytes()));
            index.map(|index| HEADER.len() + index * ENTRY_BYTES + PERMISSIONS).ok_or(Fault::INVAL)
        };
        let classes = [find(OWNER)?, find(MASK).or(find(GROUP))?, find(OTHER)?];
        Ok(Self { bytes: bytes.into(), classes })
    }

    /// Whether it says no more than a mode can.
    pub fn is_minimal(&self) -> bool {
        self.bytes.len() == HEADER.len() + self.classes.len() * ENTRY_BYTES
    }

    /// `mode`, with this ACL's permissions.
    pub fn applied_to(&self, mode: u32) -> u32 {
        let bits = self.classes.iter().fold(0, |bits, &at| bits << 3 | self.bytes[at] as u32 & 7);
        mode & !0o777 | bits
    }

    fn set_mode(&mut self, mode: u32) {
        for (at, shift) in self.classes.into_iter().zip([6, 3, 0]) {
            self.bytes[at] = (mode >> shift & 7) as u8;
        }
    }
}

/// What a new inode gets from its directory.
pub struct Inherited {
    pub mode: u32,
    pub acls: Vec<(&'static [u8], Vec<u8>)>,
}

impl Volume {
    fn acl(&self, ino: Ino, name: &[u8]) -> Outcome<Option<Acl>> {
        self.inode(ino)?.xattrs.get(name).map(|bytes| Acl::parse(bytes)).transpose()
    }

    pub(super) fn inherit(&self, directory: Ino, mode: u32, umask: u32) -> Outcome<Inherited> {
        let (kind, mut acls) = (FileType::from_raw_mode(mode), Vec::new());
        let Some(mut acl) = self.acl(directory, DEFAULT)?.filter(|_| !kind.is_symlink()) else {
            return Ok(Inherited { mode: mode & !(umask & 0o777), acls });
        };
        acls.extend(kind.is_dir().then(|| (DEFAULT, acl.bytes.clone())));
        let mode = mode & acl.applied_to(mode);
        acl.set_mode(mode);
        acls.extend((!acl.is_minimal()).then_some((ACCESS, acl.bytes)));
        Ok(Inherited { mode, acls })
    }

    /// The record that brings a file's ACL into line with a new mode, if it needs one.
    pub(super) fn acl_after_chmod(&self, ino: Ino, mode: u32) -> Outcome<Option<Record>> {
        Ok(self.acl(ino, ACCESS)?.filter(|acl| acl.applied_to(mode) != mode).map(|mut acl| {
            acl.set_mode(mode);
            Record::Xattr { ino, name: ACCESS.into(), value: Some(acl.bytes) }
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_bytes_are_refused_or_carry_every_mode() {
        let (mut random, mut parsed) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..100_000 {
            let mut bytes = HEADER.to_vec();
            for _ in 0..random.usize(..9) {
                bytes.extend([1 << random.u8(..6), 0]);
                bytes.extend((0..6).map(|_| random.u8(..)));
            }
            if random.u8(..4) == 0 {
                let at = random.usize(..bytes.len());
                bytes.splice(at..=at, (0..random.usize(..3)).map(|_| random.u8(..)));
            }
            if let Ok(mut acl) = Acl::parse(&bytes) {
                let mode = random.u32(..0o1000);
                acl.set_mode(mode);
                assert_eq!(Acl::parse(&acl.bytes).unwrap().applied_to(0o4777), 0o4000 | mode);
                parsed += 1;
            }
        }
        assert!(parsed > 10_000, "{parsed}");
    }
}
