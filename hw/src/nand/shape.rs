//! Works out the fields of an address, and the layout behind a memory port, from the geometry.
//!
//! Latency: 4 cycles, long before the core is ready.

use moneta_abi::command::ADDRESS;

use super::messages::{Geometry, PageNumber, PageWord, PortWord};
use crate::prelude::*;

#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Derived {
    /// Where an address's page, block and die start.
    pub page_shift: Bits<6>,
    pub block_shift: Bits<6>,
    pub die_shift: Bits<6>,
    /// A page with its spare area, and the same with its seal and check words.
    pub page_words: PageWord,
    pub stored_words: PageWord,
    /// The first page follows the blocks' states.
    pub pages_at: PortWord,
}

block! {
    pub struct Shape() {
        pub clock: Signal<In, Clock>,
        pub geometry: Signal<In, Geometry>,
        pub derived: Signal<Out, Derived>,
        /// `counts[i]` is `i` + 1.
        counts: Vec<Constant<Bits<6>>> = (1..=PAGE_NUMBER_BITS).map(constant).collect(),
        address_bits: Constant<Bits<6>> = constant(ADDRESS.width),
        held: DFF<Derived>,
        states: MultiplyAdd,
        last_page: Signal<Local, PageNumber>,
        last_die: Signal<Local, PageNumber>,
        data_words: Signal<Local, PageNumber>,
        last_word: Signal<Local, PageWord>,
    }
}

impl Logic for Shape {
    #[hdl_gen]
    fn update(&mut self) {
        clock!(self, clock, held, states);
        self.derived.next = self.held.q.val();
        self.held.d.next = self.held.q.val();

        self.last_page.next = self.geometry.val().pages - 1;
        self.last_die.next = bit_cast::<PAGE_NUMBER_BITS, 4>(self.geometry.val().dies) - 1;
        self.data_words.next =
            bit_cast::<PAGE_NUMBER_BITS, PAGE_WORD_BITS>(self.geometry.val().data_words);
        self.held.d.next.die_shift = self.address_bits.val();
        for i in 0..self.counts.len() {
            if self.data_words.val().get_bit(i) {
                self.held.d.next.page_shift = self.counts[i].val() + WORD_SHIFT;
            }
            if self.last_page.val().get_bit(i) {
                self.held.d.next.block_shift = self.held.q.val().page_shift + self.counts[i].val();
            }
            if self.last_die.val().get_bit(i) {
                self.held.d.next.die_shift = self.address_bits.val() - self.counts[i].val();
            }
        }

        self.held.d.next.page_words = self.geometry.val().data_words
            + bit_cast::<PAGE_WORD_BITS, 8>(self.geometry.val().spare_words);
        self.last_word.next = self.held.q.val().page_words - 1;
        self.held.d.next.stored_words =
            self.held.q.val().page_words + (self.last_word.val() >> SECTOR_WORDS_SHIFT) + 2;
        self.states.wide.next = bit_cast::<32, 21>(self.geometry.val().blocks);
        self.states.narrow.next = bit_cast::<16, 4>(self.geometry.val().dies);
        self.states.addend.next = 0.into();
        self.held.d.next.pages_at = bit_cast::<32, 48>(self.states.result.val());
    }
}
