use moneta_abi::nand::Outcome;

/// A command that has ended.
#[derive(Clone, Copy)]
pub struct Event {
    pub die: usize,
    pub outcome: Outcome,
}
