//! NAND flash. As in the gateware, the pipeline hands each admitted request over whole, and the request
//! waits in its die's queue.

mod engine;
mod lanes;
mod locator;
mod registers;
mod sequencer;

use moneta_abi::link::{TICKS_PER_CYCLE, Ticks};
use moneta_abi::registers::NAND_GEOMETRY;
use moneta_driver::BackendError;
use moneta_image::NandImage;

use crate::queues::{Core, Event, Index};
use locator::locate;
use registers::Registers;
use sequencer::{Sequencer, Shared};

/// The locator's time for one request, and from it to a controller's queue.
const LOCATE: Ticks = 16 * TICKS_PER_CYCLE;
const TO_QUEUE: Ticks = 4 * TICKS_PER_CYCLE;

pub struct Flash {
    pub image: NandImage,
    registers: Registers,
    channels: Vec<Sequencer>,
    locator_free_at: Ticks,
}

impl Flash {
    pub fn new(image: NandImage) -> Self {
        let mut flash =
            Self { image, registers: Registers::new(), channels: Vec::new(), locator_free_at: 0 };
        flash.reset();
        flash
    }

    /// Whatever was running is cut short, as by a loss of power.
    pub fn reset(&mut self) {
        let geometry = self.image.spec().geometry;
        self.registers = Registers::new();
        self.channels =
            (0..geometry.channels).map(|channel| Sequencer::new(channel, geometry.dies)).collect();
    }

    pub fn store(&mut self, offset: u64, value: u64) {
        self.registers.store(offset, value);
    }

    /// `None` if no register of the flash is there.
    pub fn load(&self, offset: u64) -> Option<u64> {
        let geometry =
            (offset == NAND_GEOMETRY.offset).then(|| self.image.spec().geometry.encode());
        geometry.or_else(|| self.registers.load(offset))
    }

    /// Takes all that the pipeline has admitted, and lets it admit what waited for that.
    pub fn take_admitted(&mut self, now: Ticks, core: &mut Core) {
        while let Some(index) = core.initiator.iter_mut().find_map(|queue| queue.pop_front()) {
            self.locator_free_at = self.locator_free_at.max(now) + LOCATE;
            core.schedule(self.locator_free_at + TO_QUEUE, Event::FlashArrival(index));
            core.admit(now);
        }
    }

    pub fn arrive(&mut self, now: Ticks, index: Index, core: &mut Core) {
        let request = *core.request(index);
        match locate(request.command, request.channel == 0, self.image.spec().geometry) {
            Ok(command) => {
                let mut shared =
                    Shared { core, image: &mut self.image, registers: &mut self.registers };
                self.channels[command.place.channel as usize].enqueue(
                    now,
                    index,
                    command,
                    &mut shared,
                );
                core.request(index).done = request.command.length();
                core.channels[request.channel].quota_used -= request.quota();
                core.serve(now, request.channel, None);
            }
            Err(outcome) => {
                core.request(index).flash_outcome = Some(outcome);
                core.finish(now, index);
            }
        }
    }

    pub fn step(&mut self, now: Ticks, channel: u32, core: &mut Core) -> Result<(), BackendError> {
        let mut shared = Shared { core, image: &mut self.image, registers: &mut self.registers };
        self.channels[channel as usize].wake(now, &mut shared)
    }
}
