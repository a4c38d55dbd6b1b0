//! The stage between the scheduler and the NAND controllers. It takes the place that the network has in a
//! cluster: the scheduler admits each request, and hands it over whole.
//!
//! Latency: 16 cycles from a request to its command, and 3 from a controller's report to the request's end.

use super::locator::Locator;
use super::messages::*;
use super::mover::Mover;
use super::settings::Settings;
use crate::prelude::*;
use crate::ring::{Flit, FlitKind};
use crate::scheduler::Transfer;

block! {
    pub struct Front(config: &Config) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub controllers: Signal<In, Bits<4>>,
        pub geometry: Signal<In, Geometry>,
        pub aging: Signal<In, Aging>,
        pub held_aging: Signal<Out, Aging>,
        pub store: Listen<Store>,
        /// The register at `offset`, or 0.
        pub offset: Signal<In, RegisterOffset>,
        pub value: Signal<Out, Bits<64>>,
        pub channel_settings: Signal<Out, ChannelSettings>,
        pub checked: Sink<TaggedCommand>,
        pub routed: Source<TaggedCommand>,
        /// What the scheduler has admitted, and the segments that its pipelines are to move.
        pub admitted_read: Sink<Transfer>,
        pub admitted_write: Sink<Transfer>,
        pub read: Source<Transfer>,
        pub write: Source<Transfer>,
        /// Each of these two pairs passes a stream through, and adds to it.
        pub local_issued: Sink<Channel>,
        pub issued: Source<Channel>,
        pub local_finished: Sink<Finished>,
        pub finished: Source<Finished>,
        /// These carry only messages.
        pub to_ring: Source<Flit>,
        pub from_ring: Listen<Flit>,
        flash_settings: Settings = Settings::new(),
        requests: RoundRobinArbiter<Transfer>,
        locator: Locator = Locator::new(),
        mover: Mover = Mover::new(config),
        commands: RegisterSlice<Flit>,
        accepted: RegisterSlice<Channel>,
        refused: RegisterSlice<Finished>,
        /// A command ends once, so this cannot overflow.
        reported: Fifo<Finished> = Fifo::new(config.tags),
        issues: Merge<Channel> = Merge::new(2),
        ends: Merge<Finished> = Merge::new(3),
        flits: Merge<Flit> = Merge::new(2),
        range: Signal<Local, PageRange>,
        is_sound: Signal<Local, bool>,
        report: Signal<Local, Report>,
    }
}

impl Logic for Front {
    #[hdl_gen]
    fn update(&mut self) {
        clock!(
            self,
            clock,
            flash_settings,
            requests,
            locator,
            mover,
            commands,
            accepted,
            refused,
            reported
        );
        self.flash_settings.reset.next = self.reset.val();
        self.requests.reset.next = self.reset.val();
        self.locator.reset.next = self.reset.val();
        self.mover.reset.next = self.reset.val();
        self.commands.reset.next = self.reset.val();
        self.accepted.reset.next = self.reset.val();
        self.refused.reset.next = self.reset.val();
        self.reported.reset.next = self.reset.val();

        Listen::<Store>::link(&mut self.store, &mut self.flash_settings.store);
        self.flash_settings.geometry.next = self.geometry.val();
        self.flash_settings.aging.next = self.aging.val();
        self.held_aging.next = self.flash_settings.held_aging.val();
        self.flash_settings.page_words.next = self.locator.page_words.val();
        self.channel_settings.next = self.flash_settings.for_channels.val();
        self.flash_settings.offset.next = self.offset.val();
        self.value.next = self.flash_settings.value.val();
        self.flash_settings.operation.next = self.locator.operation.val();
        self.flash_settings.level.next = self.locator.level.val();
        self.locator.levels.next = self.flash_settings.levels.val();
        self.locator.array_cycles.next = self.flash_settings.array_cycles.val();
        self.locator.controllers.next = self.controllers.val();
        self.locator.geometry.next = self.flash_settings.held_geometry.val();

        self.routed.valid.next = self.checked.valid.val();
        self.checked.ready.next = self.routed.ready.val();
        self.routed.item.next = self.checked.item.val();
        if self.checked.item.val().action != Action::UpdateTable {
            self.routed.item.next.role = Role::Initiator;
        }

        // Each admitted request becomes a command, or ends here.
        Sink::<Transfer>::link(&mut self.admitted_read, &mut self.requests.first);
        Sink::<Transfer>::link(&mut self.admitted_write, &mut self.requests.second);
        Source::<Transfer>::join(&mut self.requests.leave, &mut self.locator.request);
        self.locator.located.ready.next = self.commands.enter.ready.val()
            && self.accepted.enter.ready.val()
            && self.refused.enter.ready.val();
        self.is_sound.next = self.locator.located.item.val().status == Status::Ok;
        self.range.next = self.locator.located.item.val().range;
        self.commands.enter.valid.next = self.locator.located.valid.val()
            && self.locator.located.ready.val()
            && self.is_sound.val();
        self.commands.enter.item.next.data =
            bit_cast::<128, { FlashCommand::BITS }>(self.locator.located.item.val().command.into());
        self.commands.enter.item.next.index = 0.into();
        self.commands.enter.item.next.slot = 0.into();
        self.commands.enter.item.next.to =
            bit_cast::<4, CONTROLLER_BITS>(self.range.val().controller);
        self.commands.enter.item.next.kind = FlitKind::Message;
        self.accepted.enter.valid.next = self.commands.enter.valid.val();
        self.accepted.enter.item.next = self.locator.located.item.val().channel;
        self.mover.accepted.valid.next = self.commands.enter.valid.val();
        self.mover.accepted.item.next = self.range.val();
        self.refused.enter.valid.next = self.locator.located.valid.val()
            && self.locator.located.ready.val()
            && !self.is_sound.val();
        self.refused.enter.item.next.tag = self.locator.located.item.val().tag;
        self.refused.enter.item.next.status = self.locator.located.item.val().status;
        self.refused.enter.item.next.reason = bit_cast::<REASON_BITS, { FlashFault::BITS }>(
            self.locator.located.item.val().fault.into(),
        );
        self.refused.enter.item.next.scheduled = false;

        self.report.next = bits::<128>(0).into();
        if self.from_ring.valid.val() {
            self.report.next = self.from_ring.item.val().data.into();
        }
        self.mover.wanted.valid.next = self.report.val().wants_move;
        self.mover.wanted.item.next = self.report.val().tag;
        self.reported.push.valid.next = self.from_ring.valid.val() && !self.report.val().wants_move;
        self.reported.push.item.next.tag = self.report.val().tag;
        self.reported.push.item.next.status = self.report.val().status;
        self.reported.push.item.next.reason =
            bit_cast::<REASON_BITS, { FlashFault::BITS }>(self.report.val().fault.into());
        self.reported.push.item.next.scheduled = true;

        Source::<Transfer>::link(&mut self.read, &mut self.mover.read);
        Source::<Transfer>::link(&mut self.write, &mut self.mover.write);
        Sink::<Channel>::link(&mut self.local_issued, &mut self.issues.enter[0]);
        Source::<Channel>::join(&mut self.accepted.leave, &mut self.issues.enter[1]);
        Source::<Channel>::link(&mut self.issued, &mut self.issues.leave);
        Sink::<Finished>::link(&mut self.local_finished, &mut self.mover.ended);
        Source::<Finished>::join(&mut self.reported.pop, &mut self.ends.enter[0]);
        Source::<Finished>::join(&mut self.refused.leave, &mut self.ends.enter[1]);
        Source::<Finished>::join(&mut self.mover.passed, &mut self.ends.enter[2]);
        Source::<Finished>::link(&mut self.finished, &mut self.ends.leave);
        Source::<Flit>::join(&mut self.mover.to_ring, &mut self.flits.enter[0]);
        Source::<Flit>::join(&mut self.commands.leave, &mut self.flits.enter[1]);
        Source::<Flit>::link(&mut self.to_ring, &mut self.flits.leave);
    }
}
