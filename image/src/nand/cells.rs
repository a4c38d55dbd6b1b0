//! What each operation does to the media, word for word as the gateware does it. A program and an erase
//! each have a beginning and an end, and a power cut between the two leaves torn pages.

use std::ops::Range;

use moneta_abi::media::WORD_BYTES;
use moneta_abi::nand::aging::Purpose;
use moneta_abi::nand::ecc::{SECTOR_BYTES, SECTOR_WORDS};
use moneta_abi::nand::{Fault, Layout, Owner, Place};

use super::{NandImage, sector};
use crate::ImageError;

/// The outer error is the image's, and the inner one the flash's.
type Outcome<T> = Result<Result<T, Fault>, ImageError>;

/// The errors that were found in one sector.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Correction {
    pub bits: usize,
    /// The words from the sector's first wrong one to its check word.
    pub reach: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EraseStart {
    Begun,
    /// The block was only to get a new owner, and holds nothing.
    NotNeeded,
}

impl NandImage {
    fn seal_word(&self, place: Place, page: u32) -> u64 {
        Layout(self.spec.geometry).seal_word(place, page)
    }

    /// Some bytes of a page and its spare area. `on_correction` hears of each sector that had errors.
    pub fn read(
        &mut self,
        place: Place,
        page: u32,
        columns: Range<u32>,
        mut on_correction: impl FnMut(Correction),
    ) -> Outcome<Vec<u8>> {
        let (state, seal) = (self.state(place)?, self.seal_word(place, page));
        if page >= state.write_pointer && !state.is_erasing {
            return Ok(if state.is_bad {
                Err(Fault::BadBlock)
            } else {
                Ok(vec![0xff; columns.len()])
            });
        }
        if state.is_erasing || self.read_word(place.channel, seal)? != state.seal() {
            return Ok(Err(Fault::Uncorrectable));
        }

        let (start, end) = (u64::from(columns.start), u64::from(columns.end));
        let page_words = u64::from(self.spec.geometry.raw_page_bytes()) / WORD_BYTES;
        let mut data = Vec::with_capacity(columns.len() + 2 * SECTOR_BYTES as usize);
        let mut room = [[0; 16]; SECTOR_WORDS as usize + 1];
        for index in start / SECTOR_BYTES..end.div_ceil(SECTOR_BYTES) {
            let words = SECTOR_WORDS.min(page_words - index * SECTOR_WORDS) as usize;
            let codeword = &mut room[..=words];
            self.read_words(place.channel, seal + Layout::sector_offset(index), codeword)?;
            let Some(errors) = sector::decode(codeword, state.erases) else {
                return Ok(Err(Fault::Uncorrectable));
            };
            if let Some(first) = errors.last() {
                on_correction(Correction { bits: errors.len(), reach: first / 128 + 1 });
            }
            data.extend(codeword[..words].as_flattened());
        }
        data.drain(..(start % SECTOR_BYTES) as usize);
        data.truncate(columns.len());
        Ok(Ok(data))
    }

    /// `data` is a page, with all or none of its spare area.
    pub fn begin_program(&mut self, place: Place, page: u32, data: &[u8]) -> Outcome<()> {
        let mut state = self.state(place)?;
        if state.is_bad {
            return Ok(Err(Fault::BadBlock));
        } else if state.is_erasing || page < state.write_pointer {
            return Ok(Err(Fault::NotErased));
        } else if page > state.write_pointer {
            return Ok(Err(Fault::OutOfOrder));
        }
        let seal = self.seal_word(place, page);
        self.write_word(place.channel, seal, 0)?;
        state.write_pointer += 1;
        self.set_state(place, state)?;

        let mut whole = data.to_vec();
        whole.resize(self.spec.geometry.raw_page_bytes() as usize, 0xff);
        let mut words = Vec::with_capacity(Layout(self.spec.geometry).page_words() as usize);
        for sector in whole.as_chunks().0.chunks(SECTOR_WORDS as usize) {
            let start = words.len();
            words.extend(sector.iter().chain([&[0; 16]]));
            sector::encode(&mut words[start..], state.erases);
        }
        let chance = self.aging.error_chance(state.erases);
        if chance != 0 {
            let mut noise = self.aging.noise(Purpose::BitErrors, place.channel, seal, state.erases);
            words.iter_mut().for_each(|word| sector::flip(word, noise.next_error(chance)));
        }
        self.write_words(place.channel, seal + 1, &words).map(Ok)
    }

    pub fn end_program(&mut self, place: Place, page: u32) -> Outcome<()> {
        let (mut state, seal) = (self.state(place)?, self.seal_word(place, page));
        if self.aging.fails(Purpose::Program, place.channel, seal, state.erases) {
            state.is_bad = true;
            return self.set_state(place, state).map(|()| Err(Fault::ProgramFailed));
        }
        self.write_word(place.channel, seal, state.seal()).map(Ok)
    }

    /// Both halves of a program.
    pub fn program(&mut self, place: Place, page: u32, data: &[u8]) -> Outcome<()> {
        match self.begin_program(place, page, data)? {
            Ok(()) => self.end_program(place, page),
            refused => Ok(refused),
        }
    }

    /// With `new_owner`, it is the driver's command to assign the block.
    pub fn begin_erase(
        &mut self,
        place: Place,
        new_owner: Option<Option<Owner>>,
    ) -> Outcome<EraseStart> {
        let mut state = self.state(place)?;
        let is_erased = state.write_pointer == 0 && !state.is_erasing;
        if state.is_bad || is_erased && new_owner.is_some() {
            state.write_pointer = 0;
            state.owner = new_owner.unwrap_or(state.owner);
            self.set_state(place, state)?;
            return Ok(if state.is_bad { Err(Fault::BadBlock) } else { Ok(EraseStart::NotNeeded) });
        }
        state.is_erasing = true;
        state.erases = moneta_abi::nand::block_state::ERASES.max() as u32 & (state.erases + 1);
        self.set_state(place, state).map(|()| Ok(EraseStart::Begun))
    }

    pub fn end_erase(&mut self, place: Place, new_owner: Option<Option<Owner>>) -> Outcome<()> {
        let mut state = self.state(place)?;
        state.write_pointer = 0;
        state.is_erasing = false;
        state.owner = new_owner.unwrap_or(state.owner);
        state.is_bad =
            self.aging.fails(Purpose::Erase, place.channel, self.seal_word(place, 0), state.erases);
        self.set_state(place, state)?;
        Ok(if state.is_bad { Err(Fault::EraseFailed) } else { Ok(()) })
    }
}
