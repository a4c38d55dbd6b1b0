use super::{Ram, Sink, Skid, Source, Stage};
use crate::hdl::*;
use crate::messages::{Payload, Word};

/// Asks a [`Buffer`] for a word, and for the mark to put on it.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Pick {
    pub address: Bits<16>,
    pub failed: bool,
}

block! {
    /// Words that are written in any order and read out as a stream. A word's place may be written
    /// again as soon as it has been picked.
    ///
    /// Latency: 2 cycles. A word can be picked in the cycle after its write.
    pub struct Buffer(words: usize) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub write_address: Signal<In, Bits<16>>,
        pub write_data: Signal<In, Word>,
        pub write_enable: Signal<In, bool>,
        pub pick: Sink<Pick>,
        pub words: Source<Payload>,
        cells: Ram<Word> = Ram::new(words),
        mark: Stage<bool>,
        /// The RAM's output lasts one cycle, so a stalled word moves to `kept`.
        stalled: DFF<bool>,
        kept: DFF<Word>,
        /// A block RAM answers too late in its cycle for any more logic.
        read: Stage<Payload>,
        out: Skid<Payload>,
        current: Signal<Local, Word>,
    }
}

impl Logic for Buffer {
    #[hdl_gen]
    fn update(&mut self) {
        clock!(self, clock, cells, mark, stalled, kept, read, out);
        self.out.reset.next = self.reset.val();
        self.read.reset.next = self.reset.val();
        self.mark.reset.next = self.reset.val();

        self.cells.write_address.next = self.write_address.val();
        self.cells.write_data.next = self.write_data.val();
        self.cells.write_enable.next = self.write_enable.val();
        self.cells.read_address.next = self.pick.item.val().address;

        self.mark.enter.valid.next = self.pick.valid.val();
        self.mark.enter.item.next = self.pick.item.val().failed;
        self.pick.ready.next = self.mark.enter.ready.val();
        self.mark.leave.ready.next = self.read.enter.ready.val();

        self.stalled.d.next = !self.mark.enter.ready.val();
        self.current.next = self.cells.read_data.val();
        if self.stalled.q.val() {
            self.current.next = self.kept.q.val();
        }
        self.kept.d.next = self.current.val();
        self.read.enter.valid.next = self.mark.leave.valid.val();
        self.read.enter.item.next.data = self.current.val();
        self.read.enter.item.next.failed = self.mark.leave.item.val();
        Source::<Payload>::join(&mut self.read.leave, &mut self.out.enter);
        Source::<Payload>::link(&mut self.words, &mut self.out.leave);
    }
}
