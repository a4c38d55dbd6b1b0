//! Open directories. A listing leaves out the names that were added after it began, so it ends.

use rustix::io::Errno;

use super::{Files, HandleId};
use crate::Outcome;
use crate::format::Ino;

/// `.` and `..` come first.
const DOTS: u64 = 2;

impl Files {
    pub fn open_directory(&mut self, ino: Ino) -> Outcome<HandleId> {
        let (end, handle) = (self.volume.entries(ino)?.end(), self.next_number());
        self.listings.insert(handle, end);
        Ok(handle)
    }

    pub fn release_directory(&mut self, handle: HandleId) {
        self.listings.remove(&handle);
    }

    /// Call when a listing starts, or starts again.
    pub fn rewind(&mut self, ino: Ino, handle: HandleId) -> Outcome<()> {
        *self.listings.get_mut(&handle).ok_or(Errno::BADF)? = self.volume.entries(ino)?.end();
        Ok(())
    }

    /// The entries from an offset on, each with the offset of the next.
    pub fn list(
        &self,
        ino: Ino,
        handle: HandleId,
        offset: u64,
    ) -> Outcome<impl Iterator<Item = (u64, &[u8], Ino)>> {
        let &end = self.listings.get(&handle).ok_or(Errno::BADF)?;
        let dots = [(1, &b"."[..], ino), (2, &b".."[..], self.volume.inode(ino)?.parent)];
        let entries = self.volume.entries(ino)?.starting_at(offset.saturating_sub(DOTS));
        let entries = entries
            .take_while(move |&(position, ..)| position < end)
            .map(|(position, name, ino)| (position + DOTS + 1, name, ino));
        Ok(dots.into_iter().filter(move |dot| dot.0 > offset).chain(entries))
    }
}
