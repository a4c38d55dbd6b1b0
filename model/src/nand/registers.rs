//! The settings and counters that only a device with NAND has.

use std::collections::BTreeMap;

use moneta_abi::counters::{COUNTER_BITS, NandCounter};
use moneta_abi::link::{TICKS_PER_CYCLE, Ticks};
use moneta_abi::nand::ecc::SECTOR_BYTES;
use moneta_abi::nand::{Geometry, MAX_LEVELS};
use moneta_abi::registers::*;

use super::locator::{FlashOperation, Located};

pub struct Registers {
    /// By offset: the value, and its width.
    settings: BTreeMap<u64, (u64, usize)>,
    counters: [u64; NAND_COUNTERS.count],
}

impl Registers {
    pub fn new() -> Self {
        let mut settings = BTreeMap::new();
        for register in NAND_SETTINGS {
            if let Access::Setting { width, initial } = register.access {
                settings.extend(
                    (0..register.count).map(|index| (register.at(index), (initial, width))),
                );
            }
        }
        Self { settings, counters: [0; _] }
    }

    pub fn store(&mut self, offset: u64, value: u64) {
        self.settings.entry(offset).and_modify(|(held, width)| *held = value % (1 << *width));
    }

    /// `None` if none of these is there.
    pub fn load(&self, offset: u64) -> Option<u64> {
        let counter = || self.counters.get(offset.checked_sub(NAND_COUNTERS.offset)? as usize / 8);
        self.settings
            .get(&offset)
            .map(|(value, _)| *value)
            .or_else(|| Some(counter()? % (1 << COUNTER_BITS)))
    }

    pub fn count(&mut self, channel: u32, counter: NandCounter, amount: u64) {
        self.counters[channel as usize * NandCounter::STRIDE + counter as usize] += amount;
    }

    fn setting(&self, register: Register, index: usize) -> u64 {
        self.settings[&register.at(index)].0
    }

    pub fn is_on(&self, register: Register) -> bool {
        self.setting(register, 0) == 1
    }

    pub fn array_time(&self, command: &Located) -> Ticks {
        let level =
            command.page as usize % (self.setting(NAND_LEVELS, 0) as usize).clamp(1, MAX_LEVELS);
        let cycles = match command.operation {
            FlashOperation::Read => self.setting(NAND_READ_CYCLES, level),
            FlashOperation::State => 0,
            FlashOperation::Program => self.setting(NAND_PROGRAM_CYCLES, level),
            FlashOperation::Erase | FlashOperation::Assign(_) => self.setting(NAND_ERASE_CYCLES, 0),
        };
        cycles * TICKS_PER_CYCLE
    }

    pub fn bus_time(&self, command: &Located, geometry: Geometry) -> Ticks {
        let sectors =
            crate::request::pieces(command.column.into(), command.length.into(), SECTOR_BYTES);
        let sectors = match command.operation {
            FlashOperation::Read | FlashOperation::Program => {
                sectors.min(u64::from(geometry.page_bytes) / SECTOR_BYTES)
            }
            _ => 0,
        };
        sectors * self.setting(NAND_SECTOR_CYCLES, 0) * TICKS_PER_CYCLE
    }
}
