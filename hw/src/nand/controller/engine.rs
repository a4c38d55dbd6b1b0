//! The flash's rules, and all that a command does to the media.
//!
//! The order of the writes decides what a power cut leaves. A program first clears its seal and advances the write pointer, and
//! seals its page only when its time is over. An erase first raises the erase count, which outdates every
//! seal, and frees the pages only when its time is over. A page with no current seal is torn.
//!
//! Latency: about 10 cycles, and the loader's or the storer's, and the move's.

use super::messages::{BlockState, Served};
use super::noise::Purpose;
use crate::controller::{PortOperation, PortRequest, PortResponse};
use crate::nand::messages::*;
use crate::prelude::*;

#[derive(Clone, Copy, Debug, PartialEq, LogicState)]
pub enum Serving {
    Idle,
    AskState,
    AwaitState,
    Judge,
    AskSeal,
    AwaitSeal,
    Load,
    Loading,
    AskMove,
    Moving,
    Unseal,
    Draw,
    Storing,
    Seal,
    Save,
    /// Nothing is reported before the port has taken the last write.
    Done,
}

/// Puts a page's sectors in the buffer: from the media, or as copies of one word.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Load {
    pub filler: Word,
    pub is_filled: bool,
}

block! {
    pub struct Engine() {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub command: Signal<In, FlashCommand>,
        /// The item says whether the command's time in the array is over.
        pub serve: Listen<bool>,
        pub served: Notify<Served>,
        pub is_ending: Signal<Out, bool>,
        pub erases: Signal<Out, Erases>,
        pub request: Source<PortRequest>,
        pub response: Listen<PortResponse>,
        pub port_is_busy: Signal<In, bool>,
        /// `source` stands while the loader works. It answers whether every sector was sound.
        pub start_load: Signal<Out, bool>,
        pub source: Signal<Out, Load>,
        pub loaded: Listen<bool>,
        pub start_store: Signal<Out, bool>,
        pub stored: Signal<In, bool>,
        /// Asks for the data to be moved. The answer says whether that failed.
        pub report: Source<Report>,
        pub moved: Listen<bool>,
        pub draw: Notify<Purpose>,
        pub has_drawn: Signal<In, bool>,
        pub fails: Signal<In, bool>,
        sealed: Constant<Word> = constant(moneta_abi::nand::BlockState::default().seal()),
        state: Reg<Serving>,
        ending: DFF<bool>,
        block: DFF<BlockState>,
        is_filled: DFF<bool>,
        outcome: DFF<Served>,
        operation: Signal<Local, FlashOperation>,
        seal: Signal<Local, Word>,
    }
}

impl Logic for Engine {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, state, ending, block, is_filled, outcome);
        self.state.reset.next = self.reset.val();
        self.operation.next = self.command.val().operation;
        self.is_ending.next = self.ending.q.val();
        self.erases.next = self.block.q.val().erases;
        self.seal.next =
            self.sealed.val() | bit_cast::<WORD_BITS, ERASES_BITS>(self.block.q.val().erases);

        self.request.valid.next = (self.state.q.val() == Serving::AskState)
            || (self.state.q.val() == Serving::AskSeal)
            || (self.state.q.val() == Serving::Seal)
            || (self.state.q.val() == Serving::Unseal)
            || (self.state.q.val() == Serving::Save);
        self.request.item.next.enables = 0xffff.into();
        self.request.item.next.closes = true;
        self.request.item.next.operation = PortOperation::Read;
        if (self.state.q.val() != Serving::AskState) && (self.state.q.val() != Serving::AskSeal) {
            self.request.item.next.operation = PortOperation::Write;
        }
        self.request.item.next.address =
            bit_cast::<PORT_ADDRESS_BITS, 23>(self.command.val().state_at);
        self.request.item.next.data =
            bit_cast::<WORD_BITS, { BlockState::BITS }>(self.block.q.val().into());
        if (self.state.q.val() == Serving::AskSeal) || (self.state.q.val() == Serving::Seal) {
            self.request.item.next.address =
                bit_cast::<PORT_ADDRESS_BITS, 32>(self.command.val().seal_at);
            self.request.item.next.data = self.seal.val();
        } else if self.state.q.val() == Serving::Unseal {
            self.request.item.next.address =
                bit_cast::<PORT_ADDRESS_BITS, 32>(self.command.val().seal_at);
            self.request.item.next.data = 0.into();
        }

        self.start_load.next = self.state.q.val() == Serving::Load;
        self.source.next.is_filled = self.is_filled.q.val();
        self.source.next.filler = !bits::<WORD_BITS>(0);
        if self.operation.val() == FlashOperation::State {
            self.source.next.filler =
                bit_cast::<WORD_BITS, { BlockState::BITS }>(self.block.q.val().into());
        }
        self.start_store.next = false;
        self.report.valid.next = self.state.q.val() == Serving::AskMove;
        self.report.item.next = bits::<128>(0).into();
        self.report.item.next.tag = self.command.val().tag;
        self.report.item.next.wants_move = true;
        self.draw.valid.next = self.state.q.val() == Serving::Judge;
        self.draw.item.next = Purpose::BitErrors;
        if self.operation.val() != FlashOperation::Program {
            self.draw.item.next = Purpose::Erase;
        } else if self.ending.q.val() {
            self.draw.item.next = Purpose::Program;
        }
        self.served.valid.next = (self.state.q.val() == Serving::Done) && !self.port_is_busy.val();
        self.served.item.next = self.outcome.q.val();
        if (self.outcome.q.val().fault != FlashFault::None) || self.outcome.q.val().move_failed {
            self.served.item.next.is_over = true;
        }

        match self.state.q.val() {
            Serving::Idle => {
                if self.serve.valid.val() {
                    self.ending.d.next = self.serve.item.val();
                    self.outcome.d.next.fault = FlashFault::None;
                    self.outcome.d.next.move_failed = false;
                    self.outcome.d.next.is_over = false;
                    self.state.d.next = Serving::AskState;
                }
            }
            Serving::AskState => {
                if self.request.ready.val() {
                    self.state.d.next = Serving::AwaitState;
                }
            }
            Serving::AwaitState => {
                if self.response.valid.val() {
                    self.block.d.next = self.response.item.val().data.into();
                    self.state.d.next = Serving::Judge;
                }
            }
            Serving::Judge => {
                self.is_filled.d.next = true;
                self.state.d.next = Serving::Done;
                if self.operation.val() == FlashOperation::State {
                    self.state.d.next = Serving::Load;
                } else if self.operation.val() == FlashOperation::Read {
                    if self.block.q.val().is_erasing {
                        self.outcome.d.next.fault = FlashFault::Uncorrectable;
                    } else if self.command.val().page < self.block.q.val().write_pointer {
                        self.is_filled.d.next = false;
                        self.state.d.next = Serving::AskSeal;
                    } else if self.block.q.val().is_bad {
                        self.outcome.d.next.fault = FlashFault::BadBlock;
                    } else {
                        self.state.d.next = Serving::Load;
                    }
                } else if self.ending.q.val() {
                    self.state.d.next = Serving::Draw;
                } else if self.operation.val() == FlashOperation::Program {
                    if self.block.q.val().is_bad {
                        self.outcome.d.next.fault = FlashFault::BadBlock;
                    } else if self.block.q.val().is_erasing
                        || (self.command.val().page < self.block.q.val().write_pointer)
                    {
                        self.outcome.d.next.fault = FlashFault::NotErased;
                    } else if self.command.val().page != self.block.q.val().write_pointer {
                        self.outcome.d.next.fault = FlashFault::OutOfOrder;
                    } else {
                        self.state.d.next = Serving::AskMove;
                    }
                } else {
                    self.state.d.next = Serving::Save;
                    // A bad block is not erased, but it gives up its pages, so that they reach no new owner.
                    if self.block.q.val().is_bad {
                        self.outcome.d.next.fault = FlashFault::BadBlock;
                        self.outcome.d.next.is_over = true;
                    } else if (self.operation.val() == FlashOperation::Assign)
                        && (self.block.q.val().write_pointer == 0)
                        && !self.block.q.val().is_erasing
                    {
                        self.outcome.d.next.is_over = true;
                    } else {
                        self.block.d.next.is_erasing = true;
                        self.block.d.next.erases = self.block.q.val().erases + 1;
                    }
                    if self.outcome.d.val().is_over {
                        self.block.d.next.write_pointer = 0.into();
                        if self.operation.val() == FlashOperation::Assign {
                            self.block.d.next.owner = self.command.val().page;
                        }
                    }
                }
            }
            Serving::AskSeal => {
                if self.request.ready.val() {
                    self.state.d.next = Serving::AwaitSeal;
                }
            }
            Serving::AwaitSeal => {
                if self.response.valid.val() {
                    self.state.d.next = Serving::Load;
                    if self.response.item.val().data != self.seal.val() {
                        self.outcome.d.next.fault = FlashFault::Uncorrectable;
                        self.state.d.next = Serving::Done;
                    }
                }
            }
            Serving::Load => self.state.d.next = Serving::Loading,
            Serving::Loading => {
                if self.loaded.valid.val() {
                    self.state.d.next = Serving::AskMove;
                    if !self.loaded.item.val() {
                        self.outcome.d.next.fault = FlashFault::Uncorrectable;
                        self.state.d.next = Serving::Done;
                    }
                }
            }
            Serving::AskMove => {
                if self.report.ready.val() {
                    self.state.d.next = Serving::Moving;
                }
            }
            Serving::Moving => {
                if self.moved.valid.val() {
                    self.outcome.d.next.move_failed = self.moved.item.val();
                    self.state.d.next = Serving::Done;
                    if (self.operation.val() == FlashOperation::Program) && !self.moved.item.val() {
                        self.block.d.next.write_pointer = self.block.q.val().write_pointer + 1;
                        self.state.d.next = Serving::Unseal;
                    }
                }
            }
            // A crash of the host may have kept a seal here, and lost the write pointer that went with it.
            Serving::Unseal => {
                if self.request.ready.val() {
                    self.state.d.next = Serving::Save;
                }
            }
            Serving::Draw => {
                if !self.has_drawn.val() {
                    self.state.d.next = Serving::Draw;
                } else if !self.ending.q.val() {
                    self.start_store.next = true;
                    self.state.d.next = Serving::Storing;
                } else if self.operation.val() == FlashOperation::Program {
                    self.state.d.next = Serving::Seal;
                    if self.fails.val() {
                        self.outcome.d.next.fault = FlashFault::ProgramFailed;
                        self.block.d.next.is_bad = true;
                        self.state.d.next = Serving::Save;
                    }
                } else {
                    self.block.d.next.write_pointer = 0.into();
                    self.block.d.next.is_erasing = false;
                    if self.operation.val() == FlashOperation::Assign {
                        self.block.d.next.owner = self.command.val().page;
                    }
                    if self.fails.val() {
                        self.outcome.d.next.fault = FlashFault::EraseFailed;
                        self.block.d.next.is_bad = true;
                    }
                    self.state.d.next = Serving::Save;
                }
            }
            Serving::Storing => {
                if self.stored.val() {
                    self.state.d.next = Serving::Done;
                }
            }
            Serving::Seal => {
                if self.request.ready.val() {
                    self.state.d.next = Serving::Done;
                }
            }
            Serving::Save => {
                if self.request.ready.val() {
                    self.state.d.next = Serving::Done;
                    if (self.operation.val() == FlashOperation::Program) && !self.ending.q.val() {
                        self.state.d.next = Serving::Draw;
                    }
                }
            }
            Serving::Done => {
                if self.served.valid.val() {
                    self.state.d.next = Serving::Idle;
                }
            }
        }
    }
}
