//! What passes between the network's blocks. A *packet* is a frame without its envelope and trailer:
//! a header and at least one word. Its header names the other node, whichever way it goes.

use moneta_abi::network::{self, frame, route};

use crate::prelude::*;
use crate::wire::{wire_enum, wire_struct};

pub type Epoch = Bits<EPOCH_BITS>;
/// Words in a fragment, from 1 to 128. A malformed header may claim up to 513.
pub type Span = Bits<10>;

/// The words in one of the slots that hold fragments.
pub const SLOT_WORDS: usize =
    (network::JUMBO_FRAGMENT_BYTES / moneta_abi::media::WORD_BYTES) as usize;

wire_enum! {
    Kind {
        Read = frame::Kind::Read,
        Write = frame::Kind::Write,
        Zero = frame::Kind::Zero,
        Confirm = frame::Kind::Confirm,
        Get = frame::Kind::Get,
        Set = frame::Kind::Set,
        Data = frame::Kind::Data,
        Done = frame::Kind::Done,
    }
}

wire_enum! {
    Origin {
        Reads = frame::Origin::Reads,
        Writes = frame::Origin::Writes,
        Mailbox = frame::Origin::Mailbox,
        Unknown,
    }
}

wire_enum! {
    Standing {
        Absent = network::Standing::Absent,
        Current = network::Standing::Current,
        Behind = network::Standing::Behind,
    }
}

wire_struct! {
    Header {
        address: Bits<ADDRESS_BITS> = frame::header::ADDRESS,
        length_less_one: Column = frame::header::LENGTH,
        skew: Bits<4> = frame::header::SKEW,
        token: Bits<6> = frame::header::TOKEN,
        origin: Origin = frame::header::ORIGIN,
        kind: Kind = frame::header::KIND,
        number: Bits<32> = frame::header::NUMBER,
        epoch: Epoch = frame::header::EPOCH,
        node: ClusterNode = frame::header::NODE,
    }
}

wire_struct! {
    Route {
        lines: Line = route::LINES,
        mirror_line: Line = route::MIRROR_LINE,
        home: ClusterNode = route::HOME,
        mirror: ClusterNode = route::MIRROR,
        home_standing: Standing = route::HOME_STANDING,
        mirror_standing: Standing = route::MIRROR_STANDING,
    }
}

/// A new entry of the node table. Each block that routes keeps a copy of the table.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Rerouting {
    pub route: Route,
    pub region: ClusterNode,
}

/// A word of a frame or of a packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Beat {
    pub data: Word,
    pub last: bool,
}

/// A word from the MAC. With the last, `error` says that the frame's check sequence was wrong.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct RxFrame {
    pub data: Word,
    pub last: bool,
    pub error: bool,
}

/// A word of a packet's payload.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Content {
    pub data: Word,
    pub index: Bits<7>,
    pub last: bool,
}

/// A whole packet of one word.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct ControlPacket {
    pub header: Header,
    pub data: Word,
}

/// What the board tells the core of its place.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Station {
    pub cluster: Bits<16>,
    pub node: ClusterNode,
    /// Cycles in 512 bit times of the wire.
    pub pause_quantum: Bits<8>,
    /// A count that wraps. All time-outs use it.
    pub microseconds: Bits<32>,
}

/// What the node has been told of the cluster.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct NodeConfig {
    pub epoch: Epoch,
    pub timeout_us: Bits<20>,
    pub serving: bool,
    pub hosting: bool,
    pub gave_up: bool,
    pub jumbo: bool,
}

/// How long a header's range and payload are.
///
/// Latency: none.
#[derive(Default, LogicBlock)]
pub struct Measure {
    pub header: Signal<In, Header>,
    pub span: Signal<Out, Span>,
    pub has_payload: Signal<Out, bool>,
    pub words: Signal<Out, Span>,
    reach: Signal<Local, Bits<14>>,
}

impl Logic for Measure {
    #[hdl_gen]
    fn update(&mut self) {
        self.reach.next = bit_cast::<14, COLUMN_BITS>(self.header.val().length_less_one)
            + bit_cast::<14, 4>(self.header.val().skew)
            + 16;
        self.span.next = self.reach.val().get_bits::<10>(4);
        self.has_payload.next = (self.header.val().kind == Kind::Write)
            || (self.header.val().kind == Kind::Set)
            || (self.header.val().kind == Kind::Data);
        self.words.next = 1.into();
        if self.has_payload.val() {
            self.words.next = self.span.val();
        }
    }
}

/// A request that is answered by `Done`, after it has been applied if it is to be.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Accepted {
    pub header: Header,
    pub applies: bool,
}
