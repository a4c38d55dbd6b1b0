//! The two ways in which blocks pass items.

use crate::hdl::*;

/// The sending end of a stream. An item passes in each cycle with both `valid` and `ready`.
///
/// `ready` may depend on `valid`, and `valid` never depends on the same stream's `ready`.
#[derive(Default, LogicInterface)]
#[join = "Sink"]
pub struct Source<T: Synth> {
    pub valid: Signal<Out, bool>,
    pub ready: Signal<In, bool>,
    pub item: Signal<Out, T>,
}

#[derive(Default, LogicInterface)]
pub struct Sink<T: Synth> {
    pub valid: Signal<In, bool>,
    pub ready: Signal<Out, bool>,
    pub item: Signal<In, T>,
}

/// The sending end of a stream that cannot be stalled: the receiver always has room.
#[derive(Default, LogicInterface)]
#[join = "Listen"]
pub struct Notify<T: Synth> {
    pub valid: Signal<Out, bool>,
    pub item: Signal<Out, T>,
}

#[derive(Default, LogicInterface)]
pub struct Listen<T: Synth> {
    pub valid: Signal<In, bool>,
    pub item: Signal<In, T>,
}
