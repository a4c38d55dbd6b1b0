//! What a command does to the image and to its channel's buffer, and the cycles that the gateware's
//! engine spends on that.

use moneta_abi::SharedMemory;
use moneta_abi::counters::NandCounter;
use moneta_abi::nand::ecc::SECTOR_BYTES;
use moneta_abi::nand::{Fault, Layout, Outcome};
use moneta_image::{Correction, EraseStart, ImageError, NandImage};

use super::locator::{FlashOperation, Located};
use super::registers::Registers;
use crate::request::pieces;

const STATE_CYCLES: u64 = 10;
const DRAW_CYCLES: u64 = 13;
const LOAD_SECTOR_CYCLES: u64 = 40;
const STORE_SECTOR_CYCLES: u64 = 36;
/// The decoder's fixed part, and its search through one word.
const SOLVE_CYCLES: u64 = 41;
const SEARCH_CYCLES: u64 = 8;

pub struct Served {
    /// `None` if the command goes on into the array.
    pub outcome: Option<Outcome>,
    /// Whether its data crosses the link, and the cycles before and after that.
    pub moves: bool,
    pub cycles: [u64; 2],
}

impl Served {
    fn at_once(outcome: Option<Outcome>, cycles: u64) -> Self {
        Self { outcome, moves: false, cycles: [cycles, 0] }
    }
}

fn outcome_of<T>(result: &Result<T, Fault>) -> Outcome {
    result.as_ref().map_or_else(|&fault| Outcome::Fault(fault), |_| Outcome::Ok)
}

pub struct Engine<'a> {
    pub image: &'a mut NandImage,
    pub registers: &'a mut Registers,
    /// The channel's memory, and where the command's data is in it.
    pub memory: &'a SharedMemory,
    pub offset: usize,
}

impl Engine<'_> {
    /// Before a program's or an erase's time in the array.
    pub fn begin(
        self,
        Located { operation, place, page, length, .. }: Located,
    ) -> Result<Served, ImageError> {
        let new_owner =
            if let FlashOperation::Assign(owner) = operation { Some(owner) } else { None };
        if operation != FlashOperation::Program {
            let start = self.image.begin_erase(place, new_owner)?;
            return Ok(Served::at_once(
                (start != Ok(EraseStart::Begun)).then(|| outcome_of(&start)),
                STATE_CYCLES,
            ));
        }
        let mut data = vec![0; length as usize];
        self.memory.read(self.offset, &mut data);
        let storing = Layout(self.image.spec().geometry).sectors() * STORE_SECTOR_CYCLES;
        Ok(match self.image.begin_program(place, page, &data)? {
            Ok(()) => Served { outcome: None, moves: true, cycles: [STATE_CYCLES, storing] },
            refused => Served::at_once(Some(outcome_of(&refused)), STATE_CYCLES),
        })
    }

    /// After any command's time there.
    pub fn end(self, command: Located) -> Result<Served, ImageError> {
        let Located { operation, place, page, .. } = command;
        let (counter, result) = match operation {
            FlashOperation::Read | FlashOperation::State => return self.read(command),
            FlashOperation::Program => {
                (NandCounter::PagePrograms, self.image.end_program(place, page)?)
            }
            FlashOperation::Erase => (NandCounter::BlockErases, self.image.end_erase(place, None)?),
            FlashOperation::Assign(owner) => {
                (NandCounter::BlockErases, self.image.end_erase(place, Some(owner))?)
            }
        };
        self.registers.count(place.channel, counter, 1);
        self.registers.count(place.channel, NandCounter::Failures, result.is_err().into());
        Ok(Served::at_once(Some(outcome_of(&result)), STATE_CYCLES + DRAW_CYCLES))
    }

    fn read(
        self,
        Located { operation, place, page, column, length }: Located,
    ) -> Result<Served, ImageError> {
        let mut cycles =
            STATE_CYCLES + pieces(column.into(), length.into(), SECTOR_BYTES) * LOAD_SECTOR_CYCLES;
        let data = if operation == FlashOperation::State {
            Ok(self.image.state(place)?.encode().to_le_bytes()[..length as usize].to_vec())
        } else {
            let note = |Correction { bits, reach, .. }| {
                self.registers.count(place.channel, NandCounter::CorrectedBits, bits as u64);
                cycles += SOLVE_CYCLES + reach as u64 * SEARCH_CYCLES + LOAD_SECTOR_CYCLES;
            };
            let data = self.image.read(place, page, column..column + length, note)?;
            let is_lost = data == Err(Fault::Uncorrectable);
            self.registers.count(place.channel, NandCounter::PageReads, 1);
            self.registers.count(place.channel, NandCounter::UncorrectableReads, is_lost.into());
            data
        };
        data.iter().for_each(|data| self.memory.write(self.offset, data));
        Ok(Served { outcome: Some(outcome_of(&data)), moves: data.is_ok(), cycles: [cycles, 0] })
    }
}
