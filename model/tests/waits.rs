//! The driver gives up a device that makes no progress, and not one that it was kept from watching.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use moneta_abi::media::Shape;
use moneta_abi::table::Rights;
use moneta_abi::{Command, Operation, Status, Tag};
use moneta_driver::{
    Backend, BackendError, ChannelMemory, Clock, Device, Doorbells, Media, Progress,
};
use moneta_image::Image;
use moneta_model::Model;

/// Enough that the command outlasts the driver's looks at the registers, which also run the model.
const BYTES: u64 = 128 << 10;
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

    /// As on a board.
    fn sees_idleness(&self) -> bool {
        false
    }
}

/// A device, and the hours for which its next polls are delayed.
fn delayed() -> (Device, Arc<AtomicU64>) {
    let image = Image::scratch(Shape { controllers: 1, lines: 24 }).unwrap();
    let (model, hours_left) = (Model::computing(image).unwrap(), Arc::default());
    let backend = Delayed { model, hours_left: Arc::clone(&hours_left), lost_ns: 0 };
    (Device::open(Box::new(backend), &Media::default()).unwrap(), hours_left)
}

fn own_command_delayed_by(hours: u64) -> moneta_driver::Result<()> {
    let (mut device, hours_left) = delayed();
    hours_left.store(hours, Relaxed);
    device.zero(0..BYTES)
}

fn clients_command_delayed_by(hours: u64) -> moneta_driver::Result<Status> {
    let (mut device, hours_left) = delayed();
    let channel = device.open_channel(Doorbells::Local)?;
    device.grant(channel.id, Some(0..(BYTES / 4096) as u32), Rights::READ_WRITE)?;
    device.ring(channel.id, Tag::FIRST, Command::new(Operation::Zero, 0, BYTES).unwrap());
    device.step()?;
    hours_left.store(hours, Relaxed);
    for _ in 0..100_000 {
        device.step()?;
        if let Some(done) = device.take_done().pop() {
            return Ok(done.status);
        }
    }
    panic!("the command did not end");
}

#[test]
fn commands_outlast_a_pause_of_the_drivers_process() {
    own_command_delayed_by(1).unwrap();
    assert_eq!(clients_command_delayed_by(1).unwrap(), Status::Ok);
}

#[test]
fn a_device_that_is_seen_to_do_nothing_is_given_up() {
    let reason = own_command_delayed_by(100).unwrap_err().to_string();
    assert!(reason.contains("did not finish a command"), "{reason}");
    let reason = clients_command_delayed_by(100).unwrap_err().to_string();
    assert!(reason.contains("stopped ending commands"), "{reason}");
}
