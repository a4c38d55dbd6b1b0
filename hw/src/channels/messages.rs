//! What passes between this stage's blocks.

use moneta_abi::registers::channel_setup;

use crate::prelude::*;
use crate::wire::wire_struct;

wire_struct! {
    /// A store to `CHANNEL_SETUP`.
    Setup {
        channel: Channel = channel_setup::CHANNEL,
        enable: bool = channel_setup::ENABLE,
        unused: Bits<10>,
        window: Window = channel_setup::WINDOW,
    }
}

/// A command whose turn has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Dispatch {
    pub command: Command,
    pub window: Window,
    pub channel: Channel,
    pub tag: VirtualTag,
}
