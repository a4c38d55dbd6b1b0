//! The core: the stages, wired together.

use crate::channels::Channels;
use crate::completion::Completion;
use crate::controller::{PortRequest, PortResponse};
use crate::nand;
use crate::network::{Beat, Network, RxFrame, Station};
use crate::pcie::*;
use crate::pcm::Controller;
use crate::prelude::*;
use crate::protection::Protection;
use crate::registers::{Registers, Resetter, Sizer, Statistics};
use crate::ring::{Flit, FlitKind, Ring};
use crate::scheduler::{Admitted, Scheduler, Transfer};

block! {
    pub struct Core(config: &Config) {
        pub clock: Signal<In, Clock>,
        /// Hold for at least 2 cycles, with `media_lines` and `media_controllers` steady.
        pub reset: Signal<In, bool>,
        pub link: Signal<In, Link>,
        pub rx: Listen<RxBeat>,
        pub tx: Source<TxBeat>,
        /// Asks the link for one MSI.
        pub interrupt_valid: Signal<Out, bool>,
        pub interrupt_ready: Signal<In, bool>,
        /// Lines of capacity behind each memory port, and how many ports are in use.
        pub media_lines: Signal<In, Line>,
        pub media_controllers: Signal<In, Bits<4>>,
        pub memory_request: Vec<Source<PortRequest>> = several(config.controllers),
        pub memory_response: Vec<Listen<PortResponse>> = several(config.controllers),
        /// A core with a network has one of each of these.
        pub station: Vec<Signal<In, Station>> = several(config.network.into()),
        pub ethernet_rx: Vec<Listen<RxFrame>> = several(config.network.into()),
        pub ethernet_tx: Vec<Source<Beat>> = several(config.network.into()),
        /// Another node asks for the media's completed writes to be made stable.
        pub flush_valid: Vec<Signal<Out, bool>> = several(config.network.into()),
        pub flush_ready: Vec<Signal<In, bool>> = several(config.network.into()),
        /// A core for NAND has one of each of these, and ignores `media_lines`.
        pub nand_geometry: Vec<Signal<In, nand::Geometry>> = several(config.nand.into()),
        pub nand_aging: Vec<Signal<In, nand::Aging>> = several(config.nand.into()),
        /// While this is low, nothing happens until a packet arrives.
        pub busy: Signal<Out, bool>,
        /// A core with probes has one of each: a store arrives, a request gets its physical tag, its
        /// check ends, a segment of it passes a point, it finishes, and its end has been reported.
        pub probe_store: Vec<Notify<Store>> = several(config.probes.into()),
        pub probe_request: Vec<Notify<TaggedCommand>> = several(config.probes.into()),
        pub probe_checked: Vec<Notify<PhysicalTag>> = several(config.probes.into()),
        pub probe_read_started: Vec<Notify<PhysicalTag>> = several(config.probes.into()),
        pub probe_read_delivered: Vec<Notify<PhysicalTag>> = several(config.probes.into()),
        pub probe_write_started: Vec<Notify<PhysicalTag>> = several(config.probes.into()),
        pub probe_write_ordered: Vec<Notify<PhysicalTag>> = several(config.probes.into()),
        pub probe_write_sent: Vec<Notify<PhysicalTag>> = several(config.probes.into()),
        pub probe_finished: Vec<Notify<Finished>> = several(config.probes.into()),
        pub probe_reported: Vec<Notify<Completed>> = several(config.probes.into()),
        /// With NAND, also one of these for each controller.
        pub probe_flash: Vec<Notify<nand::Milestone>> = several(usize::from(config.probes) * config.nand_controllers()),

        resetter: Resetter = Resetter::new(),
        sizer: Sizer = Sizer::new(),
        receiver: Receiver = Receiver::new(config),
        transmitter: Transmitter = Transmitter::new(),
        dma_read: DmaRead = DmaRead::new(),
        dma_write: DmaWrite = DmaWrite::new(config),
        registers: Registers = Registers::new(config),
        statistics: Statistics = Statistics::new(),
        channels: Channels = Channels::new(config),
        protection: Protection = Protection::new(config),
        scheduler: Scheduler = Scheduler::new(config),
        ring: Ring = Ring::new(config),
        pcm: Vec<Controller> = (config.nand_controllers()..config.controllers).map(|i| Controller::new(config, i)).collect(),
        flash: Vec<nand::Front> = config.nand.then(|| nand::Front::new(config)).into_iter().collect(),
        flits: Vec<Merge<Flit>> = config.nand.then(|| Merge::new(2)).into_iter().collect(),
        nand_channels: Vec<nand::Controller> = (0..config.nand_controllers()).map(|i| nand::Controller::new(config, i)).collect(),
        network: Vec<Network> = config.network.then(|| Network::new(config)).into_iter().collect(),
        ends: Merge<Finished> = Merge::new(3),
        completion: Completion = Completion::new(config),

        /// One if there is neither a network nor NAND. A loop is the only way to choose between joins.
        no_transfer: Vec<Constant<Transfer>> = (!config.network && !config.nand).then(|| Constant::new(Transfer::default())).into_iter().collect(),
        held_link: DFF<Link>,
        /// These gather signals from all over the chip.
        ended: Delay<Finished>,
        was_ready: Reg<bool>,
        was_working: DFF<bool>,
        /// Cycles since the last sign of work, up to more than the gap between two such signs.
        quiet: Reg<Bits<4>>,
        clear: Signal<Local, bool>,
        ready: Signal<Local, bool>,
        working: Signal<Local, bool>,
        ports_owe: Signal<Local, bool>,
        counted: Signal<Local, Bits<COUNTER_BITS>>,
        counter: Signal<Local, Bits<64>>,
    }
}

impl Logic for Core {
    #[hdl_gen]
    fn update(&mut self) {
        clock!(self, clock, resetter, sizer, receiver, transmitter, dma_read, dma_write, registers);
        clock!(self, clock, statistics, channels, protection, scheduler, ring, completion);
        clock!(self, clock, held_link, quiet, ended, was_ready, was_working);
        self.resetter.pin.next = self.reset.val();
        self.resetter.sending.next = self.transmitter.sending.val();
        self.transmitter.hold.next = self.resetter.hold.val();
        self.receiver.reset.next = self.resetter.hard_reset.val();
        self.transmitter.reset.next = self.resetter.hard_reset.val();
        self.registers.hard_reset.next = self.resetter.hard_reset.val();
        self.registers.hold.next = self.resetter.hold.val();
        self.clear.next = self.resetter.core_reset.val();
        self.sizer.reset.next = self.clear.val();
        self.dma_read.reset.next = self.clear.val();
        self.dma_write.reset.next = self.clear.val();
        self.registers.reset.next = self.clear.val();
        self.statistics.reset.next = self.clear.val();
        self.channels.reset.next = self.clear.val();
        self.protection.reset.next = self.clear.val();
        self.scheduler.reset.next = self.clear.val();
        self.ring.reset.next = self.clear.val();
        self.completion.reset.next = self.clear.val();
        self.ended.reset.next = self.clear.val();
        self.was_ready.reset.next = self.clear.val();
        self.quiet.reset.next = self.clear.val();

        // Settings.
        self.held_link.d.next = self.link.val();
        self.transmitter.link.next = self.held_link.q.val();
        self.receiver.id.next = self.held_link.q.val().id;
        self.dma_read.link.next = self.held_link.q.val();
        self.dma_write.link.next = self.held_link.q.val();
        self.sizer.lines.next = self.media_lines.val();
        self.sizer.controllers.next = self.media_controllers.val();
        self.registers.layout.next = self.sizer.layout.val();
        self.registers.capacity.next = self.sizer.capacity.val();
        self.channels.capacity.next = self.sizer.capacity.val();
        self.scheduler.layout.next = self.sizer.layout.val();
        self.scheduler.ordered.next = self.registers.ordered.val();
        self.scheduler.read_window.next = self.registers.read_window.val();
        self.dma_read.timeout.next = self.registers.dma_timeout.val();

        // The link.
        Listen::<RxBeat>::link(&mut self.rx, &mut self.receiver.rx);
        Source::<TxBeat>::link(&mut self.tx, &mut self.transmitter.tx);
        Notify::<Store>::join(&mut self.receiver.store, &mut self.resetter.store);
        Notify::<Store>::join(&mut self.receiver.store, &mut self.channels.store);
        Notify::<Load>::join(&mut self.receiver.load, &mut self.registers.load);
        Notify::<CompletionWord>::join(
            &mut self.receiver.completion,
            &mut self.dma_read.completion,
        );
        Source::<Reply>::join(&mut self.registers.reply, &mut self.transmitter.reply);
        Source::<DmaTransfer>::join(&mut self.dma_read.request, &mut self.transmitter.read);
        Source::<DmaTransfer>::join(&mut self.dma_write.request, &mut self.transmitter.write);
        Source::<Word>::join(&mut self.dma_write.payload, &mut self.transmitter.payload);
        Source::<StatusWrite>::join(&mut self.completion.status, &mut self.transmitter.status);

        // Requests, and their data.
        Source::<TaggedCommand>::join(&mut self.channels.request, &mut self.protection.unchecked);
        Source::<TableWord>::join(&mut self.scheduler.batch, &mut self.protection.batch);
        for _without_nand in self.flash.len()..1 {
            Source::<Flit>::join(&mut self.scheduler.to_ring, &mut self.ring.from_scheduler);
        }
        Notify::<Flit>::join(&mut self.ring.to_scheduler, &mut self.scheduler.from_ring);

        // Their ends.
        Source::<Finished>::join(&mut self.protection.updated, &mut self.ends.enter[0]);
        Source::<Finished>::join(&mut self.dma_write.finished, &mut self.ends.enter[1]);
        Source::<Finished>::join(&mut self.scheduler.finished, &mut self.ends.enter[2]);
        Source::<Completed>::join(&mut self.channels.completed, &mut self.completion.completed);
        Source::<Retired>::join(&mut self.completion.retired, &mut self.channels.retired);
        Source::<Query>::join(&mut self.registers.query, &mut self.completion.query);
        Notify::<Bits<64>>::join(&mut self.completion.answer, &mut self.registers.answer);
        self.interrupt_valid.next = self.completion.interrupt_valid.val();
        self.completion.interrupt_ready.next = self.interrupt_ready.val();

        // The controllers.
        self.ready.next =
            self.channels.ready.val() && self.protection.ready.val() && self.completion.ready.val();
        self.working.next = self.channels.busy.val() || self.registers.busy.val();
        self.ports_owe.next = false;
        self.counted.next = self.statistics.value.val();
        for i in 0..self.pcm.len() {
            self.pcm[i].clock.next = self.clock.val();
            self.pcm[i].reset.next = self.clear.val();
            self.pcm[i].hard_reset.next = self.resetter.hard_reset.val();
            self.pcm[i].layout.next = self.sizer.layout.val();
            self.pcm[i].media.next = self.registers.media.val();
            self.pcm[i].counter_offset.next = self.registers.query.item.val().offset;
            Notify::<Flit>::join(&mut self.ring.to_controller[i], &mut self.pcm[i].from_ring);
            Source::<Flit>::join(&mut self.pcm[i].to_ring, &mut self.ring.from_controller[i]);
            Source::<PortRequest>::link(&mut self.memory_request[i], &mut self.pcm[i].request);
            Listen::<PortResponse>::link(&mut self.memory_response[i], &mut self.pcm[i].response);
            self.ready.next = self.ready.val() && self.pcm[i].ready.val();
            self.working.next = self.working.val() || self.pcm[i].busy.val();
            self.ports_owe.next = self.ports_owe.val() || self.pcm[i].port_owes.val();
            self.counted.next = self.counted.val() | self.pcm[i].counter_value.val();
        }

        for i in 0..self.nand_channels.len() {
            self.nand_channels[i].clock.next = self.clock.val();
            self.nand_channels[i].reset.next = self.clear.val();
            self.nand_channels[i].hard_reset.next = self.resetter.hard_reset.val();
            self.nand_channels[i].settings.next = self.flash[0].channel_settings.val();
            self.nand_channels[i].aging.next = self.flash[0].held_aging.val();
            self.nand_channels[i].counter_offset.next = self.registers.query.item.val().offset;
            Notify::<Flit>::join(
                &mut self.ring.to_controller[i],
                &mut self.nand_channels[i].from_ring,
            );
            Source::<Flit>::join(
                &mut self.nand_channels[i].to_ring,
                &mut self.ring.from_controller[i],
            );
            Source::<PortRequest>::link(
                &mut self.memory_request[i],
                &mut self.nand_channels[i].request,
            );
            Listen::<PortResponse>::link(
                &mut self.memory_response[i],
                &mut self.nand_channels[i].response,
            );
            self.ports_owe.next = self.ports_owe.val() || self.nand_channels[i].port_owes.val();
            self.counted.next = self.counted.val() | self.nand_channels[i].counter_value.val();
        }
        for i in 0..self.probe_flash.len() {
            Notify::<nand::Milestone>::link(
                &mut self.probe_flash[i],
                &mut self.nand_channels[i].milestone,
            );
        }

        self.resetter.ports_owe.next = self.ports_owe.val();
        self.counter.next = bit_cast::<64, COUNTER_BITS>(self.counted.val());

        // Without a network the streams round the scheduler join up, and nothing is for the initiator or the target.
        for i in 0..self.no_transfer.len() {
            Notify::<Store>::join(&mut self.receiver.store, &mut self.registers.store);
            Source::<TaggedCommand>::join(
                &mut self.protection.checked,
                &mut self.scheduler.request,
            );
            Source::<Channel>::join(&mut self.scheduler.issued, &mut self.channels.issued);
            Source::<Finished>::join(&mut self.ends.leave, &mut self.channels.finished);
            Source::<Fetch>::join(&mut self.scheduler.fetch, &mut self.dma_read.fetch);
            Source::<Payload>::join(&mut self.dma_read.words, &mut self.scheduler.fetched);
            Source::<Delivery>::join(&mut self.scheduler.delivery, &mut self.dma_write.delivery);
            Source::<Word>::join(&mut self.scheduler.delivered, &mut self.dma_write.words);
            self.channels.clustered.next = false;
            self.scheduler.initiator_queued.next = false;
            self.scheduler.initiator_read.ready.next = false;
            self.scheduler.initiator_write.ready.next = false;
            self.scheduler.target_read.valid.next = false;
            self.scheduler.target_read.item.next = self.no_transfer[i].val();
            self.scheduler.target_write.valid.next = false;
            self.scheduler.target_write.item.next = self.no_transfer[i].val();
        }

        // With NAND, requests leave the scheduler for its front, which has the pipelines move their data.
        for i in 0..self.flash.len() {
            self.flash[i].clock.next = self.clock.val();
            self.flash[i].reset.next = self.clear.val();
            self.flash[i].controllers.next = self.sizer.layout.val().controllers;
            self.flash[i].geometry.next = self.nand_geometry[i].val();
            self.flash[i].aging.next = self.nand_aging[i].val();
            self.sizer.lines.next = 0.into();
            // The front checks each range against its region, as the network would.
            self.channels.clustered.next = true;
            Notify::<Store>::join(&mut self.receiver.store, &mut self.registers.store);
            Notify::<Store>::join(&mut self.receiver.store, &mut self.flash[i].store);
            self.flash[i].offset.next = self.registers.query.item.val().offset;
            self.counter.next = self.counter.val() | self.flash[i].value.val();

            Source::<TaggedCommand>::join(&mut self.protection.checked, &mut self.flash[i].checked);
            Source::<TaggedCommand>::join(&mut self.flash[i].routed, &mut self.scheduler.request);
            Source::<Transfer>::join(
                &mut self.scheduler.initiator_read,
                &mut self.flash[i].admitted_read,
            );
            Source::<Transfer>::join(
                &mut self.scheduler.initiator_write,
                &mut self.flash[i].admitted_write,
            );
            self.scheduler.initiator_queued.next = false;
            Source::<Transfer>::join(&mut self.flash[i].read, &mut self.scheduler.target_read);
            Source::<Transfer>::join(&mut self.flash[i].write, &mut self.scheduler.target_write);
            Source::<Channel>::join(&mut self.scheduler.issued, &mut self.flash[i].local_issued);
            Source::<Channel>::join(&mut self.flash[i].issued, &mut self.channels.issued);
            Source::<Finished>::join(&mut self.ends.leave, &mut self.flash[i].local_finished);
            Source::<Finished>::join(&mut self.flash[i].finished, &mut self.channels.finished);
            Source::<Flit>::join(&mut self.flash[i].to_ring, &mut self.flits[i].enter[0]);
            Source::<Flit>::join(&mut self.scheduler.to_ring, &mut self.flits[i].enter[1]);
            Source::<Flit>::join(&mut self.flits[i].leave, &mut self.ring.from_scheduler);
            self.flash[i].from_ring.valid.next = self.ring.to_scheduler.valid.val()
                && (self.ring.to_scheduler.item.val().kind == FlitKind::Message);
            self.flash[i].from_ring.item.next = self.ring.to_scheduler.item.val();
            Source::<Fetch>::join(&mut self.scheduler.fetch, &mut self.dma_read.fetch);
            Source::<Payload>::join(&mut self.dma_read.words, &mut self.scheduler.fetched);
            Source::<Delivery>::join(&mut self.scheduler.delivery, &mut self.dma_write.delivery);
            Source::<Word>::join(&mut self.scheduler.delivered, &mut self.dma_write.words);
        }

        // With a network, they pass through that.
        for i in 0..self.network.len() {
            self.network[i].clock.next = self.clock.val();
            self.network[i].reset.next = self.clear.val();
            self.network[i].hold.next = self.resetter.hold.val();
            self.resetter.sending.next =
                self.transmitter.sending.val() || self.network[i].sending.val();
            self.network[i].station.next = self.station[i].val();
            self.network[i].layout.next = self.sizer.layout.val();
            self.network[i].capacity.next = self.sizer.capacity.val();
            self.network[i].ready.next = self.was_ready.q.val();
            self.network[i].bus_master.next = self.held_link.q.val().bus_master;
            self.channels.clustered.next = self.network[i].clustered.val();
            self.working.next = self.working.val() || self.network[i].busy.val();
            Listen::<RxFrame>::link(&mut self.ethernet_rx[i], &mut self.network[i].rx);
            Source::<Beat>::link(&mut self.ethernet_tx[i], &mut self.network[i].tx);
            self.flush_valid[i].next = self.network[i].flush_valid.val();
            self.network[i].flush_ready.next = self.flush_ready[i].val();

            Notify::<Store>::join(&mut self.receiver.store, &mut self.network[i].store);
            Notify::<Store>::join(&mut self.network[i].setting, &mut self.registers.store);
            self.network[i].query.valid.next =
                self.registers.query.valid.val() && self.completion.query.ready.val();
            self.network[i].query.item.next = self.registers.query.item.val();
            self.counter.next = self.counter.val() | self.network[i].value.val();

            Source::<TaggedCommand>::join(
                &mut self.protection.checked,
                &mut self.network[i].checked,
            );
            Source::<TaggedCommand>::join(&mut self.network[i].routed, &mut self.scheduler.request);
            Source::<Transfer>::join(
                &mut self.scheduler.initiator_read,
                &mut self.network[i].initiator_read,
            );
            Source::<Transfer>::join(
                &mut self.scheduler.initiator_write,
                &mut self.network[i].initiator_write,
            );
            self.scheduler.initiator_queued.next = self.network[i].initiator_queued.val();
            Source::<Transfer>::join(
                &mut self.network[i].target_read,
                &mut self.scheduler.target_read,
            );
            Source::<Transfer>::join(
                &mut self.network[i].target_write,
                &mut self.scheduler.target_write,
            );
            self.network[i].stored.next = self.scheduler.stored.val();
            Source::<Channel>::join(&mut self.scheduler.issued, &mut self.network[i].local_issued);
            Source::<Channel>::join(&mut self.network[i].issued, &mut self.channels.issued);
            Source::<Finished>::join(&mut self.ends.leave, &mut self.network[i].local_finished);
            Source::<Finished>::join(&mut self.network[i].finished, &mut self.channels.finished);

            self.network[i].fetch_is_for_target.next = self.scheduler.fetch_is_for_target.val();
            Source::<Fetch>::join(&mut self.scheduler.fetch, &mut self.network[i].fetch);
            Source::<Payload>::join(&mut self.network[i].fetched, &mut self.scheduler.fetched);
            Source::<Fetch>::join(&mut self.network[i].host_fetch, &mut self.dma_read.fetch);
            Source::<Payload>::join(&mut self.dma_read.words, &mut self.network[i].from_host);
            self.network[i].delivery_is_for_target.next =
                self.scheduler.delivery_is_for_target.val();
            Source::<Delivery>::join(&mut self.scheduler.delivery, &mut self.network[i].delivery);
            Source::<Word>::join(&mut self.scheduler.delivered, &mut self.network[i].delivered);
            Source::<Delivery>::join(
                &mut self.network[i].host_delivery,
                &mut self.dma_write.delivery,
            );
            Source::<Word>::join(&mut self.network[i].to_host, &mut self.dma_write.words);
        }

        self.ended.enter.valid.next =
            self.channels.finished.valid.val() && self.channels.finished.ready.val();
        self.ended.enter.item.next = self.channels.finished.item.val();
        Notify::<Finished>::join(&mut self.ended.leave, &mut self.scheduler.ended);

        // What the host and the board can watch.
        self.was_ready.d.next = self.ready.val();
        self.registers.ready.next = self.was_ready.q.val();
        self.registers.probed.next = self.channels.probed.val();
        self.registers.counter.next = self.counter.val();
        Notify::<Admitted>::join(&mut self.scheduler.admitted, &mut self.statistics.admitted);
        Notify::<Finished>::join(&mut self.ended.leave, &mut self.statistics.ended);
        self.statistics.offset.next = self.registers.query.item.val().offset;
        self.statistics.reported.next = bits::<32>(0).into();
        self.statistics.reported.next.dropped_doorbell = self.channels.dropped.val();
        self.statistics.reported.next.ignored_packet =
            self.receiver.ignored.val() || self.dma_read.unexpected.val();
        self.statistics.reported.next.lookup = self.protection.walk_started.val();
        self.statistics.reported.next.lookup_cycle = self.protection.checking.val();
        self.statistics.reported.next.table_update = self.protection.applied.val();
        self.statistics.reported.next.tag_stall = self.channels.out_of_tags.val();
        self.statistics.reported.next.buffer_stall = self.scheduler.out_of_buffers.val();
        self.statistics.reported.next.controller_stall = self.scheduler.out_of_credit.val();
        self.statistics.reported.next.link_stall = self.tx.valid.val() && !self.tx.ready.val();
        self.statistics.reported.next.interrupt =
            self.interrupt_valid.val() && self.interrupt_ready.val();

        for i in 0..self.probe_store.len() {
            self.probe_store[i].valid.next = self.receiver.store.valid.val();
            self.probe_store[i].item.next = self.receiver.store.item.val();
            self.probe_request[i].valid.next =
                self.channels.request.valid.val() && self.channels.request.ready.val();
            self.probe_request[i].item.next = self.channels.request.item.val();
            self.probe_checked[i].valid.next =
                self.protection.checked.valid.val() && self.protection.checked.ready.val();
            self.probe_checked[i].item.next = self.protection.checked.item.val().tag;
            Notify::<PhysicalTag>::link(
                &mut self.probe_read_started[i],
                &mut self.scheduler.read_started,
            );
            Notify::<PhysicalTag>::link(
                &mut self.probe_read_delivered[i],
                &mut self.dma_write.started,
            );
            Notify::<PhysicalTag>::link(
                &mut self.probe_write_started[i],
                &mut self.scheduler.write_started,
            );
            Notify::<PhysicalTag>::link(
                &mut self.probe_write_ordered[i],
                &mut self.scheduler.write_ordered,
            );
            Notify::<PhysicalTag>::link(
                &mut self.probe_write_sent[i],
                &mut self.scheduler.write_sent,
            );
            self.probe_finished[i].valid.next = self.ended.leave.valid.val();
            self.probe_finished[i].item.next = self.ended.leave.item.val();
            self.probe_reported[i].valid.next =
                self.channels.completed.valid.val() && self.channels.completed.ready.val();
            self.probe_reported[i].item.next = self.channels.completed.item.val();
        }

        self.was_working.d.next = self.working.val();
        self.busy.next = !self.quiet.q.val().all();
        self.quiet.d.next = self.quiet.q.val() + self.busy.val();
        if self.was_working.q.val()
            || !self.was_ready.q.val()
            || self.rx.valid.val()
            || self.tx.valid.val()
            || self.interrupt_valid.val()
        {
            self.quiet.d.next = 0.into();
        }
    }
}
