//! The driver gives up a device that makes no progress, and not one that it was kept from watching.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use moneta_abi::media::Shape;
use moneta_driver::{Backend, BackendError, ChannelMemory, Clock, Device, Media, Progress};
use moneta_image::Image;
use moneta_model::Model;

const HOUR_NS: u64 = 3_600_000_000_000;

/// A model whose next `hours_left` polls each take an hour, and see nothing.
struct Delayed {
    model: Model,
    hours_left: Arc<AtomicU64>,
    lost_ns: u64,
}

impl Backend for Delayed {
    fn name(&self) -> &'static str {
        self.model.name()
    }

    fn clock(&self) -> Clock {
        Clock::Wall
    }

    fn now_ns(&self) -> u64 {
        self.model.now_ns() + self.lost_ns
    }

    fn store(&mut self, offset: u64, value: u64) {
        self.model.store(offset, value);
    }

    fn load(&mut self, offsets: &[u64]) -> Result<Vec<u64>, BackendError> {
        self.model.load(offsets)
    }

    fn map(&mut self, memory: Arc<ChannelMemory>) -> Result<u64, BackendError> {
        self.model.map(memory)
    }

    fn unmap(&mut self, bus_address: u64) {
        self.model.unmap(bus_address);
    }

    fn poll(&mut self) -> Result<Progress, BackendError> {
        if self.hours_left.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_err() {
            return self.model.poll();
        }
        self.lost_ns += HOUR_NS;
        Ok(Progress::default())
    }

    fn flush(&mut self) -> Result<(), BackendError> {
        self.model.flush()
    }
}

fn write_delayed_by(hours: u64) -> moneta_driver::Result<Device> {
    let image = Image::scratch(Shape { controllers: 1, lines: 24 }).unwrap();
    let (model, hours_left) = (Model::computing(image).unwrap(), Arc::default());
    let backend = Delayed { model, hours_left: Arc::clone(&hours_left), lost_ns: 0 };
    let mut device = Device::open(Box::new(backend), &Media::default()).unwrap();
    hours_left.store(hours, Relaxed);
    device.write(0, b"kept").map(|()| device)
}

#[test]
fn a_command_outlasts_a_pause_of_the_drivers_process() {
    let mut back = [0; 4];
    write_delayed_by(1).unwrap().read(0, &mut back).unwrap();
    assert_eq!(&back, b"kept");
}

#[test]
fn a_device_that_is_seen_to_do_nothing_is_given_up() {
    let reason = write_delayed_by(100).err().unwrap().to_string();
    assert!(reason.contains("did not finish a command"), "{reason}");
}
