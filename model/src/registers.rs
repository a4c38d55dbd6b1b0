//! The registers that only hold a number: settings and counters.

use moneta_abi::counters::{CONTROLLER_STRIDE, COUNTER_BITS, ControllerCounter, Counter};
use moneta_abi::link::{TICKS_PER_CYCLE, Ticks};
use moneta_abi::media::MAX_CONTROLLERS;
use moneta_abi::registers::{self, Access, CONTROLLER_COUNTERS, COUNTERS, Register, SETTINGS};

/// The settings' values, and what follows from them.
#[derive(Clone, Copy, Default)]
pub struct Settings {
    values: [u64; SETTINGS.len()],
    pub ordered: bool,
    pub read_window: u64,
    pub read: Ticks,
    pub write: Ticks,
    pub row_bytes: u64,
    pub selective: bool,
    pub gap_interval: u64,
}

impl Settings {
    pub fn new() -> Self {
        let mut settings = Self::default();
        for register in SETTINGS {
            if let Access::Setting { initial, .. } = register.access {
                settings.store(register.offset, initial);
            }
        }
        settings
    }

    /// `None` if no setting is there.
    pub fn load(&self, offset: u64) -> Option<u64> {
        SETTINGS
            .iter()
            .position(|register| register.offset == offset)
            .map(|index| self.values[index])
    }

    pub fn store(&mut self, offset: u64, value: u64) {
        for (register, held) in SETTINGS.iter().zip(&mut self.values) {
            if let (Access::Setting { width, .. }, true) =
                (register.access, register.offset == offset)
            {
                *held = value % (1 << width);
            }
        }
        let value = |register: Register| self.load(register.offset).expect("it is a setting");
        *self = Self {
            values: self.values,
            ordered: value(registers::ORDERED) == 1,
            read_window: value(registers::READ_WINDOW),
            read: value(registers::MEDIA_READ_CYCLES) * TICKS_PER_CYCLE,
            write: value(registers::MEDIA_WRITE_CYCLES) * TICKS_PER_CYCLE,
            row_bytes: 1 << value(registers::MEDIA_ROW_BITS).clamp(4, 13),
            selective: value(registers::MEDIA_SELECTIVE) == 1,
            gap_interval: value(registers::GAP_INTERVAL),
        };
    }

    /// Media with no latency turns every other delay off too.
    pub fn is_instant(&self) -> bool {
        self.read == 0 && self.write == 0
    }
}

/// The model has no cycles to stall in, so the counters of stalls stay at 0.
#[derive(Default)]
pub struct Counters {
    device: [u64; COUNTERS.count],
    controllers: [[u64; CONTROLLER_STRIDE]; MAX_CONTROLLERS],
}

impl Counters {
    pub fn add(&mut self, counter: Counter, amount: u64) {
        self.device[counter as usize] += amount;
    }

    pub fn add_to(&mut self, controller: usize, counter: ControllerCounter, amount: u64) {
        self.controllers[controller][counter as usize] += amount;
    }

    /// `None` if no counter is there.
    pub fn load(&self, offset: u64) -> Option<u64> {
        let index = |first: Register| Some(offset.checked_sub(first.offset)? as usize / 8);
        let of_controller = || self.controllers.as_flattened().get(index(CONTROLLER_COUNTERS)?);
        Some(self.device.get(index(COUNTERS)?).or_else(of_controller)? % (1 << COUNTER_BITS))
    }
}
