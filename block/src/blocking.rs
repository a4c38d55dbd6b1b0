use std::ops::Range;

use crate::{BlockDevice, Operation, Request, Result};

/// One request at a time, for a caller that has no other in flight.
pub trait BlockingIo: BlockDevice {
    /// Returns a read's data, and the device's latency in nanoseconds.
    fn execute(&mut self, request: Request) -> Result<(Vec<u8>, u64)> {
        self.submit(request)?;
        let mut ended = Vec::new();
        loop {
            self.poll(&mut ended)?;
            if let Some(completion) = ended.pop() {
                return Ok((completion.result?, completion.latency_ns));
            }
        }
    }

    fn read(&mut self, address: u64, into: &mut [u8]) -> Result<()> {
        let range = address..address + into.len() as u64;
        into.copy_from_slice(&self.execute(Request::new(Operation::Read, range))?.0);
        Ok(())
    }

    fn write(&mut self, address: u64, data: &[u8]) -> Result<()> {
        self.execute(Request::write(address, data.into())).map(drop)
    }

    fn zero(&mut self, range: Range<u64>) -> Result<()> {
        self.execute(Request::new(Operation::Zero, range)).map(drop)
    }

    fn flush(&mut self) -> Result<()> {
        self.execute(Request::new(Operation::Flush, 0..0)).map(drop)
    }
}

impl<D: BlockDevice + ?Sized> BlockingIo for D {}
