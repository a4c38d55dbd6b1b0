//! Applies a batch of table entries atomically.
//!
//! It gathers the whole batch first, so walks go on during the DMA and a batch whose DMA failed
//! changes nothing. It then lets the current walk end and holds back the next while it writes.
//!
//! Latency: walks pause for 1 cycle for each entry, and 2 more.

use moneta_abi::table;

use super::entry::Entry;
use crate::prelude::*;

#[derive(Clone, Copy, Debug, PartialEq, LogicState)]
pub enum Updating {
    Gather,
    Apply,
    Finish,
}

block! {
    pub struct Updater() {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub batch: Sink<TableWord>,
        pub pause: Signal<Out, bool>,
        pub walking: Signal<In, bool>,
        pub entry: Notify<Entry>,
        pub finished: Source<Finished>,
        pub applied: Signal<Out, bool>,
        entries: Fifo<Entry> = Fifo::new(table::MAX_BATCH),
        writes: Delay<Entry>,
        state: Reg<Updating>,
        failed: Reg<bool>,
        tag: DFF<PhysicalTag>,
    }
}

impl Logic for Updater {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, state, failed, tag);
        clock!(self, clock, entries, writes);
        self.writes.reset.next = self.reset.val();
        self.state.reset.next = self.reset.val();
        self.failed.reset.next = self.reset.val();
        self.entries.reset.next = self.reset.val();

        // The decoder refuses a batch longer than the queue.
        self.batch.ready.next = self.state.q.val() == Updating::Gather;
        self.entries.push.valid.next = self.batch.valid.val() && self.batch.ready.val();
        self.entries.push.item.next = self.batch.item.val().data.into();

        self.pause.next = self.state.q.val() == Updating::Apply;
        self.entries.pop.ready.next = self.pause.val() && !self.walking.val();
        self.writes.enter.valid.next = self.pause.val()
            && !self.walking.val()
            && self.entries.pop.valid.val()
            && !self.failed.q.val();
        self.writes.enter.item.next = self.entries.pop.item.val();
        Notify::<Entry>::link(&mut self.entry, &mut self.writes.leave);

        self.applied.next = self.pause.val() && self.entries.empty.val() && !self.failed.q.val();
        self.finished.valid.next = self.state.q.val() == Updating::Finish;
        self.finished.item.next.tag = self.tag.q.val();
        self.finished.item.next.scheduled = true;
        self.finished.item.next.reason = 0.into();
        self.finished.item.next.status = Status::Ok;
        if self.failed.q.val() {
            self.finished.item.next.status = Status::DmaError;
        }

        match self.state.q.val() {
            Updating::Gather => {
                if self.batch.valid.val() {
                    self.failed.d.next = self.failed.q.val() || self.batch.item.val().failed;
                    self.tag.d.next = self.batch.item.val().tag;
                    if self.batch.item.val().last {
                        self.state.d.next = Updating::Apply;
                    }
                }
            }
            Updating::Apply => {
                if self.entries.empty.val() {
                    self.state.d.next = Updating::Finish;
                }
            }
            Updating::Finish => {
                if self.finished.ready.val() {
                    self.failed.d.next = false;
                    self.state.d.next = Updating::Gather;
                }
            }
        }
    }
}
