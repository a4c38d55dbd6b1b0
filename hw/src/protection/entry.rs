use moneta_abi::table;

use crate::prelude::*;
use crate::wire::wire_struct;

wire_struct! {
    /// One entry of an update.
    Entry {
        first: Bits<BLOCK_NUMBER_BITS> = table::FIRST,
        last: Bits<BLOCK_NUMBER_BITS> = table::LAST,
        left: Bits<14> = table::LEFT,
        has_left: bool = table::HAS_LEFT,
        right: Bits<14> = table::RIGHT,
        has_right: bool = table::HAS_RIGHT,
        readable: bool = table::READABLE,
        writable: bool = table::WRITABLE,
        unused: Bits<8>,
        index: Bits<14> = table::INDEX,
        is_root: bool = table::IS_ROOT,
    }
}
