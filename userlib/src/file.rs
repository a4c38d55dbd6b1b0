use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::sync::{PoisonError, RwLock};

use crate::Client;
use crate::lease::{Detour, Lease};

/// A lease that ends this often during one call is not worth taking again.
const MOST_LEASES: usize = 3;

/// An open file whose [`FileExt`] reads and writes go straight to the device. What cannot, such as
/// reading a hole or a file that is mapped, goes through the kernel, with the same result.
pub struct File {
    file: std::fs::File,
    client: Client,
    lease: RwLock<Option<Lease>>,
}

impl File {
    pub(crate) fn new(client: Client, file: std::fs::File) -> Self {
        Self { file, client, lease: RwLock::new(None) }
    }

    /// The ordinary file, for everything else: `sync_all`, `set_len`, `metadata`.
    pub fn get_ref(&self) -> &std::fs::File {
        &self.file
    }

    /// `None` leaves the call to the kernel.
    fn directly(
        &self,
        mut transfer: impl FnMut(&Lease) -> Result<usize, Detour>,
    ) -> Option<io::Result<usize>> {
        for _ in 0..=MOST_LEASES {
            let attempt = self
                .lease
                .read()
                .unwrap_or_else(PoisonError::into_inner)
                .as_ref()
                .map(&mut transfer);
            match attempt.unwrap_or(Err(Detour::Stale)) {
                Ok(moved) => return Some(Ok(moved)),
                Err(Detour::Kernel) => return None,
                Err(Detour::Failed) => return Some(Err(rustix::io::Errno::IO.into())),
                Err(Detour::Stale) => {
                    let lease = Lease::take_if_served(&self.client, self.as_fd())?;
                    *self.lease.write().unwrap_or_else(PoisonError::into_inner) = Some(lease);
                }
            }
        }
        None
    }
}

impl FileExt for File {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.directly(|lease| lease.read(self.as_fd(), &mut [IoSliceMut::new(buffer)], offset))
            .unwrap_or_else(|| self.file.read_at(buffer, offset))
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<usize> {
        self.directly(|lease| lease.write(self.as_fd(), &[IoSlice::new(data)], offset))
            .unwrap_or_else(|| self.file.write_at(data, offset))
    }
}

impl AsFd for File {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}
