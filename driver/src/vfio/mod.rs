//! The `vfio` back end: a board, behind Linux's vfio-pci driver and an IOMMU.

mod address;
mod bar;
mod board;
mod error;
mod iova;

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Instant;

use moneta_abi::memory::DMA_BYTES;
use moneta_abi::registers::{self, geometry};
use pci_driver::backends::vfio::VfioPciDevice;
use pci_driver::device::PciDevice;
use pci_driver::regions::Permissions;
use rustix::event::{EventfdFlags, eventfd};
use rustix::process::{Resource, getrlimit};

pub use address::{Address, BadAddress};
pub use board::Board;
pub use error::VfioError;

use crate::{Backend, BackendError, ChannelMemory, Clock, Progress};
use bar::Bar;

/// Looking at the eventfd is a system call, which would slow the relay's answer to a doorbell.
const POLLS_PER_LOOK: u32 = 16;

pub struct Vfio {
    address: Address,
    bar: Bar,
    device: VfioPciDevice,
    interrupts: OwnedFd,
    /// Dropped after the device, whose closing ends the IOMMU's mappings.
    mapped: BTreeMap<u64, Arc<ChannelMemory>>,
    windows: iova::Allocator,
    started: Instant,
    polls: u32,
}

impl Vfio {
    pub fn open(address: Address) -> Result<Self, VfioError> {
        let found = Board::at(address)?;
        found.check_ready()?;
        // For a board that something else has bound. Only root can.
        found.keep_powered().ok();
        let device = VfioPciDevice::open(address.path()).map_err(address.failed("open"))?;
        let set_up = || {
            let command = device.config().command();
            command.memory_space_enable().write(true)?;
            let interrupts = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
            if device.interrupts().msi().max() == 0 {
                return Err(io::Error::other("it offers no MSI. Check the board's bitstream"));
            }
            device.interrupts().msi().enable(&[interrupts.as_raw_fd()])?;
            Ok((Bar::of_the_open_device()?, interrupts))
        };
        let (bar, interrupts) = set_up().map_err(address.failed("set up"))?;
        let claimed = iova::claimed_by_pci(&board::devices()).map_err(address.failed("set up"))?;
        let windows = iova::Allocator::new(device.iommu().valid_iova_ranges(), &claimed);
        let (mapped, started) = (BTreeMap::new(), Instant::now());
        let board = Self { address, bar, device, interrupts, mapped, windows, started, polls: 0 };

        // A board of another version gets no store, and the driver then refuses it.
        if crate::device::is_known(board.read(registers::ID.offset)?) {
            if geometry::CHANNELS.get(board.read(registers::GEOMETRY.offset)?)
                * registers::PAGE_BYTES
                > board.bar.len()
            {
                return Err(address.failed("use")(io::Error::other(
                    "its BAR0 is too small for its channels",
                )));
            }
            // What a killed daemon left in the core must not reach for its old mappings.
            board.halt();
            board.set_bus_master(true).map_err(address.failed("set up"))?;
        }
        Ok(board)
    }

    fn halt(&self) {
        self.bar.store(registers::RESET.offset, 1);
        self.bar.load(registers::READY.offset);
    }

    fn set_bus_master(&self, on: bool) -> io::Result<()> {
        self.device.config().command().bus_master_enable().write(on)
    }

    /// A read that nothing answers gives all ones. So can a set of tags, but never the ID.
    fn read(&self, offset: u64) -> Result<u64, VfioError> {
        match self.bar.load(offset) {
            u64::MAX if self.bar.load(registers::ID.offset) == u64::MAX => {
                Err(VfioError::NotAnswering(self.address))
            }
            value => Ok(value),
        }
    }
}

impl Backend for Vfio {
    fn name(&self) -> &'static str {
        "vfio"
    }

    fn clock(&self) -> Clock {
        Clock::Wall
    }

    fn now_ns(&self) -> u64 {
        self.started.elapsed().as_nanos() as u64
    }

    fn store(&mut self, offset: u64, value: u64) {
        self.bar.store(offset, value);
    }

    fn load(&mut self, offsets: &[u64]) -> Result<Vec<u64>, BackendError> {
        Ok(offsets.iter().map(|&offset| self.read(offset)).collect::<Result<_, _>>()?)
    }

    fn map(&mut self, memory: Arc<ChannelMemory>) -> Result<u64, BackendError> {
        let window = self.windows.allocate(|window| self.mapped.contains_key(&window));
        let window = window.ok_or("the IOMMU has no address left")?;
        let start = memory.bytes(0, DMA_BYTES).cast();
        // SAFETY: `mapped` keeps the memory until it is unmapped, and it is made for others to change.
        let mapped =
            unsafe { self.device.iommu().map(window, DMA_BYTES, start, Permissions::ReadWrite) };
        // The crate keeps only the text of the kernel's error.
        match (mapped, getrlimit(Resource::Memlock).current) {
            (Err(error), Some(limit))
                if error.to_string().ends_with(&format!(
                    "(os error {})",
                    rustix::io::Errno::NOMEM.raw_os_error()
                )) =>
            {
                Err(VfioError::Memlock { kib: limit >> 10, each: DMA_BYTES >> 10 })?
            }
            (mapped, _) => mapped.map_err(self.address.failed("map memory for"))?,
        }
        self.mapped.insert(window, memory);
        Ok(window)
    }

    fn unmap(&mut self, window: u64) {
        if self.device.iommu().unmap(window, DMA_BYTES).is_ok() {
            self.mapped.remove(&window);
        }
    }

    fn poll(&mut self) -> Result<Progress, BackendError> {
        self.polls = (self.polls + 1) % POLLS_PER_LOOK;
        let interrupt = self.polls == 0 && rustix::io::read(&self.interrupts, &mut [0; 8]).is_ok();
        Ok(Progress { statuses: true, interrupt, idle: false })
    }

    fn sees_idleness(&self) -> bool {
        false
    }

    /// A board's memory has nothing more stable behind it.
    fn flush(&mut self) -> Result<(), BackendError> {
        Ok(())
    }

    fn bar_place(&self, offset: u64) -> Option<(BorrowedFd<'_>, u64)> {
        Some(self.bar.place(offset))
    }
}

impl Drop for Vfio {
    fn drop(&mut self) {
        if crate::device::is_known(self.bar.load(registers::ID.offset)) {
            self.halt();
        }
        // A client with mapped doorbells may keep the device open after this.
        self.set_bus_master(false).ok();
    }
}
