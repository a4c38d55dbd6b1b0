//! The network's registers.

use moneta_abi::link::FLIGHT;
use moneta_abi::network::MAILBOX_PACKETS;
use moneta_abi::network::frame::Header;
use moneta_abi::registers::{
    CLAIM, MAIL_IN, MAIL_NEXT, MAIL_OUT, NETWORK_COUNTERS, Register, STATION, station,
};

use super::{Event, Mailbox, Network};

impl Mailbox {
    pub fn deliver(&mut self, header: Header, word: u128) {
        if self.incoming.len() < MAILBOX_PACKETS {
            let header = header.encode();
            self.incoming
                .push_back([header, header >> 64, word, word >> 64].map(|half| half as u64));
        }
    }
}

fn index_in(register: Register, offset: u64) -> Option<usize> {
    Some(offset.checked_sub(register.offset)? as usize / 8).filter(|&index| index < register.count)
}

impl Network {
    pub(super) fn store(&mut self, offset: u64, value: u64) {
        if offset == CLAIM.offset {
            self.mailbox.claimed = value & 1 == 1;
        }
        let Some(index) = index_in(MAIL_OUT, offset) else { return };
        self.mailbox.draft[index] = value;
        let [header, word] = [0, 2].map(|low| {
            u128::from(self.mailbox.draft[low + 1]) << 64 | u128::from(self.mailbox.draft[low])
        });
        if let Some(header) = Header::decode(header).filter(|_| index == MAIL_OUT.count - 1) {
            self.schedule(self.now + FLIGHT, Event::Transmit(header, word.to_le_bytes().into()));
        }
    }

    /// `None` if none of the network's registers is there.
    pub(super) fn load(&mut self, offset: u64) -> Option<u64> {
        if offset == STATION.offset {
            Some(
                station::CLUSTER.put(self.station.cluster.into())
                    | station::NODE.put(self.station.node as u64),
            )
        } else if offset == MAIL_NEXT.offset {
            let next = self.mailbox.incoming.pop_front();
            self.mailbox.reply = next.unwrap_or(self.mailbox.reply);
            Some(next.is_some().into())
        } else {
            let counter = || self.counters.get(index_in(NETWORK_COUNTERS, offset)?).copied();
            index_in(MAIL_IN, offset).map(|index| self.mailbox.reply[index]).or_else(counter)
        }
    }
}
