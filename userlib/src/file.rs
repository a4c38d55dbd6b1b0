use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::sync::{Arc, PoisonError, RwLock};

use crate::Client;
use crate::lease::{Fallback, Lease};

/// A lease that ends this often during one call is not worth taking again.
const MAX_LEASES: usize = 3;

/// An open file whose [`FileExt`] reads and writes go straight to the device. What cannot, such as
/// appending, or reading a file that is mapped, goes through the kernel, with the same result.
///
/// It is closed when it has been dropped and its requests in any [`Queue`](crate::Queue) have ended.
pub struct File(Arc<Shared>);

struct Shared {
    file: std::fs::File,
    client: Client,
    lease: RwLock<Option<Lease>>,
}

impl Client {
    /// Puts an open file on the direct path.
    pub fn wrap(&self, file: std::fs::File) -> File {
        File::new(self.clone(), file)
    }
}

impl File {
    fn new(client: Client, file: std::fs::File) -> Self {
        Self(Arc::new(Shared { file, client, lease: RwLock::new(None) }))
    }

    pub(crate) fn share(&self) -> Self {
        Self(Arc::clone(&self.0))
    }

    /// The ordinary file, for everything else: `sync_all`, `set_len`, `metadata`.
    pub fn get_ref(&self) -> &std::fs::File {
        &self.0.file
    }

    pub(crate) fn with_current_lease<T>(&self, work: impl FnOnce(&Lease) -> T) -> Option<T> {
        self.0.lease.read().unwrap_or_else(PoisonError::into_inner).as_ref().map(work)
    }

    /// Runs `work` under the file's lease, taking a new one whenever it has ended.
    pub(crate) fn directly<T>(
        &self,
        mut work: impl FnMut(&Lease) -> Result<T, Fallback>,
    ) -> Result<T, Fallback> {
        for _ in 0..=MAX_LEASES {
            match self.with_current_lease(&mut work) {
                None | Some(Err(Fallback::Stale)) => {}
                Some(outcome) => return outcome,
            }
            let lease =
                Lease::take_if_served(&self.0.client, self.as_fd()).ok_or(Fallback::UNSURE)?;
            *self.0.lease.write().unwrap_or_else(PoisonError::into_inner) = Some(lease);
        }
        Err(Fallback::UNSURE)
    }
}

impl File {
    fn by_kernel(
        &self,
        fallback: Fallback,
        call: impl FnOnce() -> io::Result<usize>,
    ) -> io::Result<usize> {
        let Fallback::Kernel(reason) = fallback else { return Err(rustix::io::Errno::IO.into()) };
        let _why = self.with_current_lease(|lease| lease.explain(reason));
        call()
    }
}

impl FileExt for File {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.directly(|lease| {
            lease.read(self.as_fd(), &mut [IoSliceMut::new(buffer)], offset, usize::MAX)
        })
        .or_else(|fallback| self.by_kernel(fallback, || self.get_ref().read_at(buffer, offset)))
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<usize> {
        self.directly(|lease| lease.write(self.as_fd(), &[IoSlice::new(data)], offset))
            .or_else(|fallback| self.by_kernel(fallback, || self.get_ref().write_at(data, offset)))
    }
}

impl AsFd for File {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.file.as_fd()
    }
}
