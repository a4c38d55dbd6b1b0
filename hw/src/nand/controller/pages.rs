//! The engine, and the blocks that work for it on the memory port. This block only wires.

use super::engine::Engine;
use super::loader::Loader;
use super::messages::{BufferWrite, Served};
use super::noise::{Noise, Purpose};
use super::port::Port;
use super::storer::Storer;
use crate::controller::{PortRequest, PortResponse};
use crate::nand::ecc::{Parity, SectorWord, WordErrors};
use crate::nand::messages::*;
use crate::prelude::*;

block! {
    pub struct Pages(index: usize) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub hard_reset: Signal<In, bool>,
        pub settings: Signal<In, ChannelSettings>,
        pub aging: Signal<In, Aging>,
        pub command: Signal<In, FlashCommand>,
        pub serve: Listen<bool>,
        pub served: Notify<Served>,
        pub is_ending: Signal<Out, bool>,
        pub erases: Signal<Out, Erases>,
        /// The bits corrected in a sector, and for the probes in all of the command's so far.
        pub corrected: Notify<Bits<4>>,
        pub all_corrected: Signal<Out, Bits<9>>,
        pub report: Source<Report>,
        pub moved: Listen<bool>,
        pub to_buffer: Notify<BufferWrite>,
        pub start_store: Signal<Out, bool>,
        pub words: Sink<Payload>,
        pub to_divider: Notify<SectorWord>,
        pub divider_is_busy: Signal<In, bool>,
        pub checksum: Signal<In, Bits<CHECKSUM_BITS>>,
        pub remainder: Signal<In, Parity>,
        pub decode: Notify<Parity>,
        pub sector_words: Signal<Out, Bits<6>>,
        pub decoded: Listen<Bits<4>>,
        pub errors: Sink<WordErrors>,
        pub request: Source<PortRequest>,
        pub response: Listen<PortResponse>,
        pub port_owes: Signal<Out, bool>,
        engine: Engine = Engine::new(),
        noise: Noise = Noise::new(index),
        loader: Loader = Loader::new(),
        storer: Storer = Storer::new(),
        port: Port = Port::new(3),
        sum: Gauge<9>,
    }
}

impl Logic for Pages {
    #[hdl_gen]
    fn update(&mut self) {
        clock!(self, clock, engine, noise, loader, storer, port, sum);
        self.engine.reset.next = self.reset.val();
        self.noise.reset.next = self.reset.val();
        self.loader.reset.next = self.reset.val();
        self.storer.reset.next = self.reset.val();
        self.port.reset.next = self.reset.val();
        self.port.hard_reset.next = self.hard_reset.val();

        self.engine.command.next = self.command.val();
        Listen::<bool>::link(&mut self.serve, &mut self.engine.serve);
        Notify::<Served>::link(&mut self.served, &mut self.engine.served);
        Source::<Report>::link(&mut self.report, &mut self.engine.report);
        Listen::<bool>::link(&mut self.moved, &mut self.engine.moved);
        self.is_ending.next = self.engine.is_ending.val();
        self.erases.next = self.engine.erases.val();
        self.noise.aging.next = self.aging.val();
        self.noise.seal_at.next = self.command.val().seal_at;
        self.noise.erases.next = self.engine.erases.val();
        Notify::<Purpose>::join(&mut self.engine.draw, &mut self.noise.start);
        self.engine.has_drawn.next = self.noise.ready.val();
        self.engine.fails.next = self.noise.fails.val();

        self.loader.page_words.next = self.settings.val().page_words;
        self.loader.command.next = self.command.val();
        self.loader.start.next = self.engine.start_load.val();
        self.loader.source.next = self.engine.source.val();
        Notify::<bool>::join(&mut self.loader.loaded, &mut self.engine.loaded);
        Notify::<BufferWrite>::link(&mut self.to_buffer, &mut self.loader.to_buffer);
        Notify::<Bits<4>>::link(&mut self.corrected, &mut self.loader.corrected);
        self.sum.reset.next = self.serve.valid.val();
        self.sum.fall.next = 0.into();
        self.sum.rise.next = 0.into();
        if self.corrected.valid.val() {
            self.sum.rise.next = bit_cast::<9, 4>(self.corrected.item.val());
        }
        self.all_corrected.next = self.sum.level.val();

        self.storer.settings.next = self.settings.val();
        self.storer.command.next = self.command.val();
        self.storer.start.next = self.engine.start_store.val();
        self.start_store.next = self.engine.start_store.val();
        self.engine.stored.next = self.storer.stored.val();
        Sink::<Payload>::link(&mut self.words, &mut self.storer.words);
        self.storer.wrong_bit.next = self.noise.wrong_bit.val();
        self.noise.advance.next = self.storer.advance.val();

        // The ECC.
        self.to_divider.valid.next =
            self.loader.to_divider.valid.val() || self.storer.to_divider.valid.val();
        self.to_divider.item.next = self.loader.to_divider.item.val();
        if self.storer.to_divider.valid.val() {
            self.to_divider.item.next = self.storer.to_divider.item.val();
        }
        self.loader.divider_is_busy.next = self.divider_is_busy.val();
        self.loader.checksum.next = self.checksum.val();
        self.loader.remainder.next = self.remainder.val();
        self.storer.divider_is_busy.next = self.divider_is_busy.val();
        self.storer.checksum.next = self.checksum.val();
        self.storer.remainder.next = self.remainder.val();
        Notify::<Parity>::link(&mut self.decode, &mut self.loader.decode);
        self.sector_words.next = self.loader.sector_words.val();
        Listen::<Bits<4>>::link(&mut self.decoded, &mut self.loader.decoded);
        Sink::<WordErrors>::link(&mut self.errors, &mut self.loader.errors);

        // The memory port.
        Source::<PortRequest>::join(&mut self.engine.request, &mut self.port.enter[0]);
        Source::<PortRequest>::join(&mut self.loader.request, &mut self.port.enter[1]);
        Source::<PortRequest>::join(&mut self.storer.request, &mut self.port.enter[2]);
        Source::<PortRequest>::link(&mut self.request, &mut self.port.request);
        Listen::<PortResponse>::link(&mut self.response, &mut self.port.response);
        Notify::<PortResponse>::join(&mut self.port.returned, &mut self.engine.response);
        Notify::<PortResponse>::join(&mut self.port.returned, &mut self.loader.response);
        self.engine.port_is_busy.next = self.port.busy.val();
        self.loader.may_read.next = self.port.may_read.val();
        self.port_owes.next = self.port.owes.val();
    }
}
