use std::sync::{Arc, Mutex, MutexGuard};

use moneta_driver::{Backend, BackendError, ChannelMemory, Clock, Progress};

/// Lets a test reach a back end while the driver owns it.
pub struct Tap<B>(pub Arc<Mutex<B>>);

impl<B> Tap<B> {
    fn inner(&self) -> MutexGuard<'_, B> {
        self.0.lock().expect("no user of the back end has panicked")
    }
}

impl<B: Backend> Backend for Tap<B> {
    fn name(&self) -> &'static str {
        self.inner().name()
    }

    fn clock(&self) -> Clock {
        self.inner().clock()
    }

    fn now_ns(&self) -> u64 {
        self.inner().now_ns()
    }

    fn store(&mut self, offset: u64, value: u64) {
        self.inner().store(offset, value);
    }

    fn load(&mut self, offsets: &[u64]) -> Result<Vec<u64>, BackendError> {
        self.inner().load(offsets)
    }

    fn map(&mut self, memory: Arc<ChannelMemory>) -> Result<u64, BackendError> {
        self.inner().map(memory)
    }

    fn unmap(&mut self, bus_address: u64) {
        self.inner().unmap(bus_address);
    }

    fn poll(&mut self) -> Result<Progress, BackendError> {
        self.inner().poll()
    }

    fn set_alarm(&mut self, at_ns: Option<u64>) {
        self.inner().set_alarm(at_ns);
    }

    fn link(&self) -> Option<moneta_driver::Link> {
        self.inner().link()
    }

    fn block_states(&mut self) -> Option<Vec<moneta_abi::nand::BlockState>> {
        self.inner().block_states()
    }

    fn flush(&mut self) -> Result<(), BackendError> {
        self.inner().flush()
    }
}
