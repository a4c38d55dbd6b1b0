//! The Ethernet header in front of each packet.

use moneta_abi::network::frame::envelope;

use crate::prelude::*;
use crate::wire::wire_struct;

wire_struct! {
    Envelope {
        to_prefix: Bits<24> = envelope::TO_PREFIX,
        to_cluster: Bits<16> = envelope::TO_CLUSTER,
        to_node: Bits<8> = envelope::TO_NODE,
        from_prefix: Bits<24> = envelope::FROM_PREFIX,
        from_cluster: Bits<16> = envelope::FROM_CLUSTER,
        from_node: Bits<8> = envelope::FROM_NODE,
        ether_type: Bits<16> = envelope::ETHER_TYPE,
        version: Bits<16> = envelope::VERSION,
    }
}

pub fn fixed(word: u128) -> Constant<Envelope> {
    Constant::new(word.to_bits::<128>().into())
}
