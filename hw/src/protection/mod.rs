//! The permission check: a search tree of extents for each channel, in one shared table.
//!
//! The driver keeps the trees balanced and sends the nodes that change. The hardware only looks up.

mod entry;
mod updater;
mod walker;

use crate::prelude::*;
use entry::Entry;
use updater::Updater;
use walker::Walker;

block! {
    pub struct Protection(config: &Config) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub unchecked: Sink<TaggedCommand>,
        pub checked: Source<TaggedCommand>,
        pub batch: Sink<TableWord>,
        pub updated: Source<Finished>,
        pub ready: Signal<Out, bool>,
        pub applied: Signal<Out, bool>,
        pub walk_started: Signal<Out, bool>,
        pub checking: Signal<Out, bool>,
        walker: Walker = Walker::new(config),
        updater: Updater = Updater::new(),
    }
}

impl Logic for Protection {
    #[hdl_gen]
    fn update(&mut self) {
        clock!(self, clock, walker, updater);
        self.walker.reset.next = self.reset.val();
        self.updater.reset.next = self.reset.val();

        Sink::<TaggedCommand>::link(&mut self.unchecked, &mut self.walker.unchecked);
        Source::<TaggedCommand>::link(&mut self.checked, &mut self.walker.checked);
        Sink::<TableWord>::link(&mut self.batch, &mut self.updater.batch);
        Source::<Finished>::link(&mut self.updated, &mut self.updater.finished);
        Notify::<Entry>::join(&mut self.updater.entry, &mut self.walker.entry);
        self.walker.pause.next = self.updater.pause.val();
        self.updater.walking.next = self.walker.walking.val();

        self.ready.next = self.walker.ready.val();
        self.applied.next = self.updater.applied.val();
        self.walk_started.next = self.walker.started.val();
        self.checking.next = self.walker.checking.val();
    }
}
