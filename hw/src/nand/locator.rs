//! Turns a request that has passed the permission check into a command for a controller, or refuses it.
//!
//! A command names only the block that holds the request's first address. An erase block's addresses are
//! whole units of permission, so a channel reaches no block but those that it was granted.
//!
//! Latency: 15 cycles, for one request at a time.

use moneta_abi::nand::{BlockState, STATE_REGIONS};

use super::messages::*;
use super::shape::{Derived, Shape};
use crate::prelude::*;
use crate::scheduler::Transfer;

/// One cycle splits the address. The page's level then takes one for each bit, and its place fewer.
const STEPS: usize = PAGE_NUMBER_BITS + 2;

#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Located {
    /// These two mean nothing unless the status is `Ok`.
    pub command: FlashCommand,
    pub range: PageRange,
    pub channel: Channel,
    pub tag: PhysicalTag,
    pub operation: FlashOperation,
    pub status: Status,
    pub fault: FlashFault,
}

block! {
    pub struct Locator() {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub controllers: Signal<In, Bits<4>>,
        pub geometry: Signal<In, Geometry>,
        pub page_words: Signal<Out, PageWord>,
        pub request: Sink<Transfer>,
        pub located: Source<Located>,
        /// These ask the settings for the command's time.
        pub levels: Signal<In, Bits<3>>,
        pub operation: Signal<Out, FlashOperation>,
        pub level: Signal<Out, Bits<2>>,
        pub array_cycles: Signal<In, Cycles>,
        all_steps: Constant<Bits<4>> = constant(STEPS),
        state_regions: Constant<ClusterNode> = constant(STATE_REGIONS),
        state_bytes: Constant<Bits<LENGTH_BITS>> = constant(BlockState::BYTES),
        shape: Shape = Shape::new(),
        full: Reg<bool>,
        steps: DFF<Bits<4>>,
        held: DFF<Transfer>,
        die: DFF<Bits<3>>,
        block: DFF<Bits<24>>,
        page: DFF<PageNumber>,
        column: DFF<Bits<PAGE_COLUMN_BITS>>,
        /// The page's number, as it is divided by the levels a bit at a time.
        dividend: DFF<PageNumber>,
        remainder: DFF<Bits<2>>,
        block_index: MultiplyAdd,
        page_index: MultiplyAdd,
        seal_at: MultiplyAdd,
        verdict: DFF<Located>,
        derived: Signal<Local, Derived>,
        address: Signal<Local, Bits<ADDRESS_BITS>>,
        mask: Signal<Local, Bits<ADDRESS_BITS>>,
        is_state: Signal<Local, bool>,
        trial: Signal<Local, Bits<3>>,
        reach: Signal<Local, Bits<LENGTH_BITS>>,
        data_bytes: Signal<Local, Bits<LENGTH_BITS>>,
        page_bytes: Signal<Local, Bits<LENGTH_BITS>>,
        data_sectors: Signal<Local, Sector>,
        last_plane: Signal<Local, Bits<3>>,
        command: Signal<Local, FlashCommand>,
        range: Signal<Local, PageRange>,
    }
}

impl Logic for Locator {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, full, steps, held, dividend, remainder, verdict);
        clock!(self, clock, shape, die, block, page, column, block_index, page_index, seal_at);
        self.full.reset.next = self.reset.val();
        self.shape.geometry.next = self.geometry.val();
        self.derived.next = self.shape.derived.val();
        self.page_words.next = self.derived.val().page_words;

        self.request.ready.next = !self.full.q.val();
        self.located.valid.next = self.full.q.val() && (self.steps.q.val() == 0);
        self.located.item.next = self.verdict.q.val();

        // Split the address.
        self.address.next = (bit_cast::<ADDRESS_BITS, LINE_NUMBER_BITS>(self.held.q.val().line)
            << LINE_SHIFT)
            | bit_cast::<ADDRESS_BITS, COLUMN_BITS>(self.held.q.val().column);
        self.is_state.next = self.held.q.val().region >= self.state_regions.val();
        self.die.d.next =
            bit_cast::<3, ADDRESS_BITS>(self.address.val() >> self.derived.val().die_shift);
        self.mask.next = (bits::<ADDRESS_BITS>(1) << self.derived.val().die_shift) - 1;
        self.block.d.next = bit_cast::<24, ADDRESS_BITS>(
            (self.address.val() & self.mask.val()) >> self.derived.val().block_shift,
        );
        self.mask.next = (bits::<ADDRESS_BITS>(1) << self.derived.val().block_shift) - 1;
        self.page.d.next = bit_cast::<PAGE_NUMBER_BITS, ADDRESS_BITS>(
            (self.address.val() & self.mask.val()) >> self.derived.val().page_shift,
        );
        self.mask.next = (bits::<ADDRESS_BITS>(1) << self.derived.val().page_shift) - 1;
        self.column.d.next =
            bit_cast::<PAGE_COLUMN_BITS, ADDRESS_BITS>(self.address.val() & self.mask.val());

        // Find the block and the page behind the port.
        self.block_index.wide.next = bit_cast::<32, 21>(self.geometry.val().blocks);
        self.block_index.narrow.next = bit_cast::<16, 3>(self.die.q.val());
        self.block_index.addend.next = bit_cast::<32, 24>(self.block.q.val());
        self.page_index.wide.next = bit_cast::<32, 48>(self.block_index.result.val());
        self.page_index.narrow.next = bit_cast::<16, PAGE_NUMBER_BITS>(self.geometry.val().pages);
        self.page_index.addend.next = bit_cast::<32, PAGE_NUMBER_BITS>(self.page.q.val());
        if self.is_state.val() {
            self.page_index.addend.next = 0.into();
        }
        self.seal_at.wide.next = bit_cast::<32, 48>(self.page_index.result.val());
        self.seal_at.narrow.next = bit_cast::<16, PAGE_WORD_BITS>(self.derived.val().stored_words);
        self.seal_at.addend.next = self.derived.val().pages_at;

        self.data_bytes.next =
            bit_cast::<LENGTH_BITS, PAGE_WORD_BITS>(self.geometry.val().data_words) << WORD_SHIFT;
        self.page_bytes.next =
            bit_cast::<LENGTH_BITS, PAGE_WORD_BITS>(self.derived.val().page_words) << WORD_SHIFT;
        self.data_sectors.next = self.data_bytes.val().get_bits::<SECTOR_NUMBER_BITS>(9);
        self.reach.next = bit_cast::<LENGTH_BITS, PAGE_COLUMN_BITS>(self.column.q.val())
            + self.held.q.val().length
            - 1;
        self.last_plane.next = self.geometry.val().planes - 1;

        self.command.next = bits::<128>(0).into();
        self.command.next.seal_at = bit_cast::<32, 48>(self.seal_at.result.val());
        self.command.next.state_at = bit_cast::<23, 48>(self.block_index.result.val());
        self.command.next.page = self.page.q.val();
        self.command.next.tag = self.held.q.val().tag;
        self.command.next.die = self.die.q.val();
        self.command.next.plane =
            self.block.q.val().get_bits::<2>(0) & self.last_plane.val().get_bits::<2>(0);
        self.command.next.has_spare = self.held.q.val().length != self.data_bytes.val();
        if !self.is_state.val() {
            self.command.next.operation = FlashOperation::Read;
            if self.held.q.val().action == Action::Write {
                self.command.next.operation = FlashOperation::Program;
            }
            self.command.next.first_sector = bit_cast::<SECTOR_NUMBER_BITS, PAGE_COLUMN_BITS>(
                self.column.q.val() >> SECTOR_SHIFT,
            );
            self.command.next.last_sector =
                bit_cast::<SECTOR_NUMBER_BITS, LENGTH_BITS>(self.reach.val() >> SECTOR_SHIFT);
            self.command.next.bus_sectors =
                self.command.val().last_sector - self.command.val().first_sector + 1;
            if self.command.val().bus_sectors > self.data_sectors.val() {
                self.command.next.bus_sectors = self.data_sectors.val();
            }
        } else if self.held.q.val().action == Action::Read {
            self.command.next.operation = FlashOperation::State;
        } else if self.held.q.val().action == Action::Zero {
            self.command.next.operation = FlashOperation::Erase;
        } else {
            self.command.next.operation = FlashOperation::Assign;
            self.command.next.page = self.address.val().get_bits::<PAGE_NUMBER_BITS>(0);
        }
        self.operation.next = self.verdict.q.val().operation;
        self.level.next = self.remainder.q.val();
        self.command.next.array_cycles = self.array_cycles.val();

        self.range.next.window = self.held.q.val().window;
        self.range.next.first = self.held.q.val().first;
        self.range.next.column = self.column.q.val();
        self.range.next.length =
            bit_cast::<PAGE_COLUMN_BITS, LENGTH_BITS>(self.held.q.val().length);
        self.range.next.controller =
            bit_cast::<CONTROLLER_BITS, REGION_BITS>(self.held.q.val().region);
        self.range.next.tag = self.held.q.val().tag;
        self.range.next.is_write = self.held.q.val().action == Action::Write;

        self.verdict.d.next.command = self.command.val();
        self.verdict.d.next.range = self.range.val();
        self.verdict.d.next.channel = self.held.q.val().channel;
        self.verdict.d.next.tag = self.held.q.val().tag;
        self.verdict.d.next.operation = self.command.val().operation;
        self.verdict.d.next.status = Status::BadCommand;
        self.verdict.d.next.fault = FlashFault::None;
        if (bit_cast::<4, CONTROLLER_BITS>(self.range.val().controller) >= self.controllers.val())
            || (bit_cast::<4, 3>(self.die.q.val()) >= self.geometry.val().dies)
            || (self.block.q.val() >= bit_cast::<24, 21>(self.geometry.val().blocks))
            || (!self.is_state.val() && (self.page.q.val() >= self.geometry.val().pages))
        {
            self.verdict.d.next.status = Status::OutOfRange;
        } else if self.command.val().operation == FlashOperation::Assign {
            if self.held.q.val().channel == 0 {
                self.verdict.d.next.status = Status::Ok;
            }
        } else if self.is_state.val() {
            if self.page.q.val().any() || self.column.q.val().any() {
                self.verdict.d.next.fault = FlashFault::Unaligned;
            } else if (self.held.q.val().action == Action::Read)
                && (self.held.q.val().length > self.state_bytes.val())
            {
                self.verdict.d.next.status = Status::OutOfRange;
            } else {
                self.verdict.d.next.status = Status::Ok;
            }
        } else if self.held.q.val().action == Action::Read {
            self.verdict.d.next.status = Status::OutOfRange;
            if self.reach.val() < self.page_bytes.val() {
                self.verdict.d.next.status = Status::Ok;
            }
        } else if self.held.q.val().action == Action::Write {
            if self.column.q.val().any()
                || (self.command.val().has_spare
                    && (self.held.q.val().length != self.page_bytes.val()))
            {
                self.verdict.d.next.fault = FlashFault::Unaligned;
            } else {
                self.verdict.d.next.status = Status::Ok;
            }
        }

        self.trial.next =
            (bit_cast::<3, 2>(self.remainder.q.val()) << 1) + self.dividend.q.val().get_bit(11);
        if self.trial.val() >= self.levels.val() {
            self.trial.next = self.trial.val() - self.levels.val();
        }
        if !self.full.q.val() {
            self.full.d.next = self.request.valid.val();
            self.steps.d.next = self.all_steps.val();
            if self.request.valid.val() {
                self.held.d.next = self.request.item.val();
            }
        } else if self.steps.q.val().any() {
            self.steps.d.next = self.steps.q.val() - 1;
            self.dividend.d.next = self.dividend.q.val() << 1;
            self.remainder.d.next = self.trial.val().get_bits::<2>(0);
            if self.steps.q.val() == self.all_steps.val() {
                self.dividend.d.next = self.page.d.val();
                self.remainder.d.next = 0.into();
            } else if self.steps.q.val() == 1 {
                self.remainder.d.next = self.remainder.q.val();
            }
        } else if self.located.ready.val() {
            self.full.d.next = false;
        }
    }
}
