use crate::prelude::*;

/// The settings of the memory that the controllers emulate.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct PcmTiming {
    pub read_cycles: Bits<20>,
    pub write_cycles: Bits<20>,
    pub gap_interval: Bits<16>,
    /// Ones in the bits of a column that lie inside a row.
    pub row_mask: Column,
    pub row_bits: Bits<4>,
    pub selective: bool,
}
