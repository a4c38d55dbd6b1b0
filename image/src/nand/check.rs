//! Verifies the state of an image's flash.

use moneta_abi::nand::{BlockState, Layout, Place};

use super::NandImage;
use crate::ImageError;

/// Further problems are only counted.
const MAX_LISTED: usize = 20;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct NandFindings {
    pub states: Vec<BlockState>,
    /// Pages that read right, and the bits that the ECC corrected in them.
    pub sound_pages: u64,
    pub corrected_bits: u64,
    /// What a power cut or a failed program has left. Neither was ever acknowledged, so it is no damage.
    pub torn_pages: u64,
    pub torn_blocks: u64,
    /// The first few problems, and how many there are.
    pub problems: Vec<String>,
    pub problem_count: u64,
}

impl NandFindings {
    fn add_problem(&mut self, problem: impl FnOnce() -> String) {
        self.problem_count += 1;
        if self.problems.len() < MAX_LISTED {
            self.problems.push(problem());
        }
    }
}

impl NandImage {
    /// Every block's state, in the order of their numbers.
    pub fn states(&mut self) -> Result<Vec<BlockState>, ImageError> {
        let geometry = self.spec.geometry;
        (0..geometry.all_blocks()).map(|block| self.state(geometry.place(block))).collect()
    }

    /// Checks each block's state against its pages' seals, and reads every programmed page through the ECC.
    pub fn check(&mut self) -> Result<NandFindings, ImageError> {
        let mut findings = NandFindings { states: self.states()?, ..NandFindings::default() };
        let geometry = self.spec.geometry;
        for block in 0..geometry.all_blocks() {
            let (place, state) = (geometry.place(block), findings.states[block as usize]);
            let word = self.read_word(place.channel, Layout(geometry).state_word(place))?;
            if word != state.encode() || state.write_pointer > geometry.pages {
                findings.add_problem(|| {
                    format!("block {block} has a state that is not possible: {word:#x}")
                });
            } else if state.is_erasing {
                findings.torn_blocks += 1;
            } else {
                self.check_pages(block, place, state, &mut findings)?;
            }
        }
        Ok(findings)
    }

    fn check_pages(
        &mut self,
        block: u32,
        place: Place,
        state: BlockState,
        findings: &mut NandFindings,
    ) -> Result<(), ImageError> {
        let geometry = self.spec.geometry;
        for page in 0..geometry.pages.min(state.write_pointer + 1) {
            let seal = self.read_word(place.channel, Layout(geometry).seal_word(place, page))?;
            if page == state.write_pointer {
                // A bad block gives up its pages without an erase.
                if seal == state.seal() && !state.is_bad {
                    findings.add_problem(|| {
                        format!("block {block} has a programmed page beyond its write pointer")
                    });
                }
            } else if seal == state.seal() {
                let count = |correction: super::Correction| {
                    findings.corrected_bits += correction.bits as u64
                };
                match self.read(place, page, 0..geometry.raw_page_bytes(), count)? {
                    Ok(_) => findings.sound_pages += 1,
                    Err(_) => findings.add_problem(|| {
                        format!(
                            "page {page} of block {block} has more errors than the ECC corrects"
                        )
                    }),
                }
            } else if seal == 0 || (BlockState::default().seal()..state.seal()).contains(&seal) {
                findings.torn_pages += 1;
            } else {
                findings.add_problem(|| {
                    format!("page {page} of block {block} has a seal that its block never gave")
                });
            }
        }
        Ok(())
    }
}
