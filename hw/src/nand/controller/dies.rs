//! The dies' queues, and the sequencer that serves them. This block only wires.

use super::lanes::Lanes;
use super::messages::{Lane, Served};
use super::sequencer::{Sequencer, SequencerEvents};
use super::timers::{Alarm, LANES};
use crate::nand::messages::*;
use crate::prelude::*;

block! {
    pub struct Dies(config: &Config) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub settings: Signal<In, ChannelSettings>,
        pub arrival: Listen<FlashCommand>,
        pub report: Source<Report>,
        pub alarm: Notify<Alarm>,
        pub due: Signal<In, Bits<LANES>>,
        pub paused: Signal<Out, Bits<LANES>>,
        pub command: Signal<Out, FlashCommand>,
        pub serve: Notify<bool>,
        pub served: Listen<Served>,
        pub events: Signal<Out, SequencerEvents>,
        pub point: Notify<Point>,
        pub bus_in_use: Signal<Out, bool>,
        pub busy: Signal<Out, bool>,
        lanes: Lanes = Lanes::new(config),
        sequencer: Sequencer = Sequencer::new(),
    }
}

impl Logic for Dies {
    #[hdl_gen]
    fn update(&mut self) {
        clock!(self, clock, lanes, sequencer);
        self.lanes.reset.next = self.reset.val();
        self.sequencer.reset.next = self.reset.val();
        Listen::<FlashCommand>::link(&mut self.arrival, &mut self.lanes.arrival);
        Source::<Report>::link(&mut self.report, &mut self.sequencer.report);
        Notify::<Alarm>::link(&mut self.alarm, &mut self.sequencer.alarm);
        Notify::<bool>::link(&mut self.serve, &mut self.sequencer.serve);
        Listen::<Served>::link(&mut self.served, &mut self.sequencer.served);
        Notify::<Point>::link(&mut self.point, &mut self.sequencer.point);
        self.command.next = self.sequencer.command.val();
        self.events.next = self.sequencer.events.val();
        self.bus_in_use.next = self.lanes.bus_in_use.val();
        self.busy.next = self.lanes.busy.val();

        self.lanes.suspend.next = self.settings.val().suspend;
        self.lanes.due.next = self.due.val();
        self.paused.next = self.lanes.paused.val();
        self.lanes.current.next = self.sequencer.current.val();
        self.lanes.stays.next = self.sequencer.stays.val();
        self.lanes.place.next = self.sequencer.place.val();
        self.sequencer.settings.next = self.settings.val();
        self.sequencer.choice.next = self.lanes.choice.val();
        self.sequencer.view.next = self.lanes.view.val();
        self.sequencer.queued.next = self.lanes.command.val();
        self.sequencer.bus_in_use.next = self.lanes.bus_in_use.val();
        Notify::<Lane>::join(&mut self.sequencer.update, &mut self.lanes.update);
    }
}
