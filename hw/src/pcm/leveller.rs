//! Start-gap wear levelling: maps logical lines to physical ones, and moves the gap down one line
//! after every `gap_interval` writes.
//!
//! A move copies into the gap, which holds nothing, and only then saves the new state, with a fence
//! after each. Wherever power fails, the saved state describes a whole copy of every line. After a
//! reset the state is loaded from the media.
//!
//! Latency: 6 cycles, and 3 more each time that the randomiser overshoots the last line.

use moneta_abi::pcm::record;

use super::access::{Access, Work};
use super::scramble::Scramble;
use crate::prelude::*;
use crate::wire::wire_struct;

wire_struct! {
    Record {
        moves: Bits<64> = record::MOVES,
        start: Line = record::START,
        unused: Bits<8>,
        step: Line = record::STEP,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, LogicState)]
pub enum Levelling {
    Boot,
    /// Waits for the mover to finish a load or a save.
    Await,
    Idle,
    Mix,
    Remix,
    Rotate,
    Wrap,
    SkipGap,
    Issue,
    /// The steps of a gap move.
    Copy,
    FenceCopy,
    Save,
    FenceSave,
}

block! {
    pub struct Leveller() {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        /// The array is striped over this controller. If not, it leaves its memory port alone.
        pub in_use: Signal<In, bool>,
        pub layout: Signal<In, Layout>,
        pub gap_interval: Signal<In, Bits<16>>,
        pub logical: Sink<Access>,
        pub physical: Source<Access>,
        /// Each record that a load finds, and the one that a save writes.
        pub loaded: Listen<Word>,
        pub record: Signal<Out, Word>,
        pub housekept: Signal<In, bool>,
        pub ready: Signal<Out, bool>,
        pub busy: Signal<Out, bool>,
        pub moved: Signal<Out, bool>,
        scramble: Scramble = Scramble::new(),
        state: Reg<Levelling>,
        current: Reg<Record>,
        booted: Reg<bool>,
        writes: Reg<Bits<16>>,
        /// The access on `physical`, while `offering`, and before that the one being mapped.
        access: DFF<Access>,
        offering: Reg<bool>,
        /// The mover has finished the load or the save. It can do so before `Await`.
        kept: Reg<bool>,
        gap: DFF<Line>,
        found: Signal<Local, Record>,
        lines: Signal<Local, Line>,
        next_start: Signal<Local, Line>,
    }
}

impl Logic for Leveller {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, state, current, booted, writes, access, offering, kept, gap);
        self.state.reset.next = self.reset.val();
        self.current.reset.next = self.reset.val();
        self.booted.reset.next = self.reset.val();
        self.writes.reset.next = self.reset.val();
        self.offering.reset.next = self.reset.val();
        self.kept.reset.next = self.reset.val();

        self.lines.next = self.layout.val().lines;
        self.gap.d.next = self.lines.val() - self.current.q.val().step;
        self.next_start.next = self.current.q.val().start + 1;
        self.record.next = bit_cast::<128, { Record::BITS }>(self.current.q.val().into());
        self.ready.next = self.booted.q.val() || !self.in_use.val();
        self.busy.next = self.booted.q.val() && (self.state.q.val() != Levelling::Idle);
        self.moved.next = false;
        self.logical.ready.next = self.state.q.val() == Levelling::Idle;
        self.physical.valid.next = self.offering.q.val();
        self.physical.item.next = self.access.q.val();
        self.scramble.mask.next = self.layout.val().line_mask;
        self.scramble.plain.next = self.access.q.val().line;

        self.found.next = self.loaded.item.val().into();
        if self.loaded.valid.val() && (self.found.val().moves > self.current.q.val().moves) {
            self.current.d.next = self.found.val();
        }
        self.kept.d.next = self.kept.q.val() || self.housekept.val();

        if self.offering.q.val() {
            self.offering.d.next = !self.physical.ready.val();
        } else {
            match self.state.q.val() {
                Levelling::Boot => {
                    self.access.d.next.work = Work::Load;
                    self.access.d.next.line = self.lines.val() + 1;
                    self.access.d.next.first = 0.into();
                    self.access.d.next.last = 8191.into();
                    if self.in_use.val() {
                        self.offering.d.next = true;
                        self.state.d.next = Levelling::Await;
                    }
                }
                Levelling::Await => {
                    if self.kept.q.val() {
                        self.kept.d.next = false;
                        self.booted.d.next = true;
                        self.state.d.next = Levelling::Idle;
                    }
                }
                Levelling::Idle => {
                    self.access.d.next = self.logical.item.val();
                    if self.logical.valid.val() {
                        self.state.d.next = Levelling::Mix;
                    }
                }
                Levelling::Mix => {
                    self.access.d.next.line = self.scramble.mixed.val();
                    self.state.d.next = Levelling::Remix;
                }
                Levelling::Remix => {
                    self.access.d.next.line = self.scramble.mixed.val();
                    self.state.d.next = Levelling::Rotate;
                }
                Levelling::Rotate => {
                    self.state.d.next = Levelling::Mix;
                    if self.access.q.val().line < self.lines.val() {
                        self.access.d.next.line =
                            self.access.q.val().line + self.current.q.val().start;
                        self.state.d.next = Levelling::Wrap;
                    }
                }
                Levelling::Wrap => {
                    if self.access.q.val().line >= self.lines.val() {
                        self.access.d.next.line = self.access.q.val().line - self.lines.val();
                    }
                    self.state.d.next = Levelling::SkipGap;
                }
                Levelling::SkipGap => {
                    if self.access.q.val().line >= self.gap.q.val() {
                        self.access.d.next.line = self.access.q.val().line + 1;
                    }
                    if (self.access.q.val().work != Work::Read) && self.gap_interval.val().any() {
                        self.writes.d.next = self.writes.q.val() + 1;
                    }
                    self.offering.d.next = true;
                    self.state.d.next = Levelling::Issue;
                }
                Levelling::Issue => {
                    self.state.d.next = Levelling::Idle;
                    if self.gap_interval.val().any()
                        && (self.writes.q.val() >= self.gap_interval.val())
                    {
                        self.writes.d.next = 0.into();
                        self.state.d.next = Levelling::Copy;
                    }
                }
                Levelling::Copy => {
                    self.access.d.next.work = Work::Copy;
                    self.access.d.next.line = self.gap.q.val();
                    self.access.d.next.first = 0.into();
                    self.access.d.next.last = 8191.into();
                    self.offering.d.next = true;
                    self.state.d.next = Levelling::FenceCopy;

                    self.moved.next = true;
                    self.current.d.next.moves = self.current.q.val().moves + 1;
                    self.current.d.next.step = self.current.q.val().step + 1;
                    if self.gap.q.val() == 0 {
                        self.current.d.next.step = 0.into();
                        self.current.d.next.start = self.next_start.val();
                        if self.next_start.val() == self.lines.val() {
                            self.current.d.next.start = 0.into();
                        }
                    }
                }
                Levelling::FenceCopy => {
                    self.access.d.next.work = Work::Fence;
                    self.access.d.next.line = self.lines.val() + 1;
                    self.access.d.next.first =
                        bit_cast::<COLUMN_BITS, 64>(self.current.q.val().moves) << WORD_SHIFT;
                    self.access.d.next.last =
                        (bit_cast::<COLUMN_BITS, 64>(self.current.q.val().moves) << WORD_SHIFT)
                            | 15;
                    self.offering.d.next = true;
                    self.state.d.next = Levelling::Save;
                }
                Levelling::Save => {
                    self.access.d.next.work = Work::Save;
                    self.offering.d.next = true;
                    self.state.d.next = Levelling::FenceSave;
                }
                Levelling::FenceSave => {
                    self.access.d.next.work = Work::Fence;
                    self.offering.d.next = true;
                    self.state.d.next = Levelling::Await;
                }
            }
        }
    }
}
