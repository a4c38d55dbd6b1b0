//! Transaction-layer packets, after section 2.2 of the PCI Express Base Specification.
//!
//! A packet starts on a new beat, with its first DW in bits 31:0, and its payload follows its header
//! with no gap. A header DW is a number, with the bit positions that the specification draws.
//! Payload bytes are little-endian: the lowest address is in the lowest bits.

use crate::prelude::*;
use crate::wire::wire_struct;

/// The Type field of memory reads and writes.
pub const TYPE_MEMORY: u64 = 0b00000;
/// The Type field of completions. A locked one's is one more.
pub const TYPE_COMPLETION: u64 = 0b01010;

#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct RxBeat {
    pub data: Word,
    pub last: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct TxBeat {
    pub data: Word,
    /// A bit for each DW that belongs to the packet.
    pub keep: Bits<4>,
    pub last: bool,
}

/// What configuration space says about the link. It changes only while the device is idle.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Link {
    /// Bus, device and function.
    pub id: Bits<16>,
    /// Device Control's Max_Payload_Size: 128 bytes shifted left by this. Above 512 is not used.
    pub max_payload: Bits<3>,
    /// Device Control's Max_Read_Request_Size, coded and limited alike.
    pub max_read_request: Bits<3>,
    /// The Command register's Bus Master Enable.
    pub bus_master: bool,
}

wire_struct! {
    /// A memory request (2.2.7).
    RequestHeader {
        /// Payload DWs, or DWs to read. 0 means 1,024.
        dwords: Bits<10>,
        address_type: Bits<2>,
        attributes: Bits<2>,
        poisoned: bool,
        has_digest: bool,
        hints: Bits<4>,
        traffic_class: Bits<3>,
        reserved: bool,
        kind: Bits<5>,
        /// The header has four DWs. It must have three for an address below 4 GiB (2.2.4.1).
        long: bool,
        has_data: bool,
        is_prefix: bool,
        first_enables: Bits<4>,
        /// 0 in a request of one DW (2.2.5).
        last_enables: Bits<4>,
        tag: Bits<8>,
        requester: Bits<16>,
        /// The address, or its high half in a long header.
        third: Bits<32>,
        /// The low half of the address in a long header.
        fourth: Bits<32>,
    }
}

wire_struct! {
    /// A completion (2.2.9). Its first DW is laid out like a request's.
    CompletionHeader {
        dwords: Bits<10>,
        address_type: Bits<2>,
        attributes: Bits<2>,
        poisoned: bool,
        has_digest: bool,
        hints: Bits<4>,
        traffic_class: Bits<3>,
        reserved: bool,
        kind: Bits<5>,
        long: bool,
        has_data: bool,
        is_prefix: bool,
        /// Bytes of the request still to come, this packet's included.
        byte_count: Bits<12>,
        byte_count_modified: bool,
        /// 0 is success, 1 an unsupported request.
        status: Bits<3>,
        completer: Bits<16>,
        lower_address: Bits<8>,
        tag: Bits<8>,
        requester: Bits<16>,
    }
}

/// A request from the host that needs a completion.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Load {
    pub requester: Bits<16>,
    pub tag: Bits<8>,
    pub traffic_class: Bits<3>,
    pub attributes: Bits<2>,
    pub offset: RegisterOffset,
    pub page: Channel,
    /// It reads 64 bits, not 32.
    pub whole: bool,
    /// It reads nothing, as a host does to flush its writes.
    pub empty: bool,
    /// It is an aligned memory read of one of those sizes.
    pub supported: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Reply {
    pub value: Bits<64>,
    pub load: Load,
}

/// 16 bytes of a completion for one of our DMA reads.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct CompletionWord {
    pub data: Word,
    pub tag: Bits<5>,
    /// Words of the read still to come, this one included.
    pub remaining: Bits<8>,
    pub failed: bool,
}

/// A DMA read or write that fits in one packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct DmaTransfer {
    pub offset: WindowOffset,
    pub window: Window,
    pub dwords: Bits<8>,
    pub first_enables: Bits<4>,
    pub last_enables: Bits<4>,
    pub tag: Bits<5>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct StatusWrite {
    pub offset: WindowOffset,
    pub window: Window,
    pub status: Bits<3>,
    pub reason: Reason,
}
