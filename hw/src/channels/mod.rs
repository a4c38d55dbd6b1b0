//! From doorbells to requests: a queue of commands for each channel, served in turn.
//!
//! Latency: 11 cycles from a store to its request. A request can leave every 5 cycles.

mod bookkeeper;
mod decoder;
mod dispatcher;
mod messages;
mod tags;

pub use bookkeeper::Probed;
pub use decoder::Decoder;
pub use tags::Tags;

use crate::prelude::*;
use bookkeeper::{Bookkeeper, Enqueue, ReadyChannel, Take};
use dispatcher::Dispatcher;
use messages::{Dispatch, Setup};

block! {
    pub struct Channels(config: &Config) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub capacity: Signal<In, Bits<CAPACITY_BITS>>,
        pub clustered: Signal<In, bool>,
        pub store: Listen<Store>,
        pub request: Source<TaggedCommand>,
        /// A request of this channel has left the scheduler's queues.
        pub issued: Sink<Channel>,
        pub finished: Sink<Finished>,
        pub completed: Source<Completed>,
        pub retired: Sink<Retired>,
        pub probed: Signal<Out, Probed>,
        pub ready: Signal<Out, bool>,
        pub busy: Signal<Out, bool>,
        pub dropped: Signal<Out, bool>,
        pub out_of_tags: Signal<Out, bool>,
        bookkeeper: Bookkeeper = Bookkeeper::new(config),
        dispatcher: Dispatcher = Dispatcher::new(config),
        tags: Tags = Tags::new(config),
        decoder: Decoder = Decoder::new(),
        ended: RegisterSlice<Completed>,
    }
}

impl Logic for Channels {
    #[hdl_gen]
    fn update(&mut self) {
        clock!(self, clock, bookkeeper, dispatcher, tags, decoder, ended);
        self.ended.reset.next = self.reset.val();
        self.bookkeeper.reset.next = self.reset.val();
        self.dispatcher.reset.next = self.reset.val();
        self.tags.reset.next = self.reset.val();
        self.decoder.reset.next = self.reset.val();

        Listen::<Store>::link(&mut self.store, &mut self.bookkeeper.store);
        Sink::<Channel>::link(&mut self.issued, &mut self.bookkeeper.issued);
        Sink::<Retired>::link(&mut self.retired, &mut self.bookkeeper.retired);
        Notify::<Setup>::join(&mut self.bookkeeper.setup, &mut self.dispatcher.setup);
        Notify::<Enqueue>::join(&mut self.bookkeeper.enqueue, &mut self.dispatcher.enqueue);
        Notify::<ReadyChannel>::join(&mut self.bookkeeper.turn, &mut self.dispatcher.turn);
        Source::<Take>::join(&mut self.dispatcher.take, &mut self.bookkeeper.take);
        self.dispatcher.released.next = self.bookkeeper.released.val();
        self.dispatcher.taken.next = self.bookkeeper.taken.val();

        Source::<Dispatch>::join(&mut self.dispatcher.dispatch, &mut self.tags.enter);
        Source::<Dispatch>::join(&mut self.tags.leave, &mut self.decoder.dispatch);
        self.decoder.tag.next = self.tags.assigned.val();
        self.decoder.capacity.next = self.capacity.val();
        self.decoder.clustered.next = self.clustered.val();
        Source::<TaggedCommand>::link(&mut self.request, &mut self.decoder.request);
        Sink::<Finished>::link(&mut self.finished, &mut self.tags.finished);
        Source::<Completed>::join(&mut self.tags.completed, &mut self.ended.enter);
        Source::<Completed>::link(&mut self.completed, &mut self.ended.leave);

        // A command for flash holds its tag for milliseconds, so busy channels must leave some free.
        for i in 0..self.tags.free.len() {
            self.bookkeeper.share[i].next = self.tags.free[i].val() << TAG_SHARE_SHIFT;
        }

        self.probed.next = self.bookkeeper.probed.val();
        self.ready.next = self.bookkeeper.ready.val();
        self.busy.next =
            self.dispatcher.busy.val() || self.tags.busy.val() || self.completed.valid.val();
        self.dropped.next = self.bookkeeper.dropped.val();
        self.out_of_tags.next = self.tags.exhausted.val();
    }
}
