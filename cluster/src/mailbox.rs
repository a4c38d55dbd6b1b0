//! Packets of one word, to any node and back, through the device's mailbox.

use moneta_abi::media::WORD_BYTES;
use moneta_abi::network::frame::{Header, Kind, Origin};
use moneta_abi::network::{Item, MAILBOX_PACKETS, MAX_NODES, state};
use moneta_abi::registers::{MAIL_IN, MAIL_NEXT, MAIL_OUT};
use moneta_driver::{Device, Result};

/// Packets under way at once. The other half of the mailbox is for the answers to probes.
const WINDOW: usize = MAILBOX_PACKETS / 2;
/// Time-outs after which a node is taken to be gone.
pub const ATTEMPTS: u64 = 16;
const PROBE_TOKEN: usize = 1;

#[derive(Clone, Copy)]
pub struct ControlPacket {
    pub node: usize,
    pub kind: Kind,
    pub address: u64,
    pub word: u128,
}

impl ControlPacket {
    pub fn get(node: usize, item: Item) -> Self {
        Self { node, kind: Kind::Get, address: item as u64, word: 0 }
    }

    pub fn flush(node: usize) -> Self {
        Self::set(node, Item::Flush as u64, 0_u8)
    }

    pub fn set(node: usize, address: u64, word: impl Into<u128>) -> Self {
        Self { node, kind: Kind::Set, address, word: word.into() }
    }
}

/// A node's `state` word.
#[derive(Clone, Copy, Debug, Default)]
pub struct State(pub u128);

impl State {
    pub fn epoch(self) -> u32 {
        state::EPOCH.get_wide(self.0) as u32
    }

    pub fn is(self, flag: moneta_abi::Field) -> bool {
        flag.get_wide(self.0) == 1
    }
}

pub struct Mailbox {
    pub timeout_ns: u64,
    /// Each node's answer to a probe, until it is taken.
    pub probed: [Option<State>; MAX_NODES],
    next_number: u32,
}

impl Mailbox {
    /// Numbers start at random, so that an answer to an earlier host is not mistaken for one to this.
    pub fn new(timeout_ns: u64, first_number: u32) -> Self {
        Self { timeout_ns, probed: [None; _], next_number: first_number }
    }

    fn send(device: &mut Device, packet: ControlPacket, epoch: u32, token: usize, number: u32) {
        let ControlPacket { node, kind, address, word } = packet;
        let (length, origin) = (WORD_BYTES, Origin::Mailbox);
        let header =
            Header { address, length, skew: 0, token, origin, kind, number, epoch, node }.encode();
        for (index, half) in [header, header >> 64, word, word >> 64].into_iter().enumerate() {
            device.store_word(MAIL_OUT, index, half as u64);
        }
    }

    /// Asks for a node's state, and does not wait.
    pub fn probe(device: &mut Device, node: usize) {
        Self::send(device, ControlPacket::get(node, Item::State), 0, PROBE_TOKEN, 0);
    }

    /// Empties the mailbox, and returns the answers that are not to probes.
    pub fn collect(&mut self, device: &mut Device) -> Result<Vec<(Header, u128)>> {
        let one = [MAIL_NEXT.offset, MAIL_IN.at(0), MAIL_IN.at(1), MAIL_IN.at(2), MAIL_IN.at(3)];
        let mut answers = Vec::new();
        // Few at first, since it is often empty. No flood can keep this going.
        for count in [1, 6, 6, 6, 6, 7] {
            for &[any, low, high, word_low, word_high] in
                device.load(&one.repeat(count))?.as_chunks().0
            {
                let join = |low, high| u128::from(high) << 64 | u128::from(low);
                match Header::decode(join(low, high)).filter(|_| any == 1) {
                    Some(header) if header.token == PROBE_TOKEN => {
                        self.probed[header.node] = Some(State(join(word_low, word_high)))
                    }
                    Some(header) => answers.push((header, join(word_low, word_high))),
                    None => return Ok(answers),
                }
            }
        }
        Ok(answers)
    }

    /// Sends each packet until it is answered, in any order. Those of a node that has gone get `None`.
    pub fn exchange(
        &mut self,
        device: &mut Device,
        epoch: u32,
        packets: &[ControlPacket],
    ) -> Result<Vec<Option<u128>>> {
        let first = self.next_number;
        self.next_number = first.wrapping_add(packets.len() as u32);
        let mut answers = vec![None; packets.len()];
        let (mut unsent, mut gone) = (0..packets.len(), [false; MAX_NODES]);
        // Each with its attempts so far, and when the next is due.
        let mut waiting: Vec<(usize, u64, u64)> = Vec::new();
        loop {
            waiting.retain(|&(index, ..)| answers[index].is_none() && !gone[packets[index].node]);
            waiting.extend(unsent.by_ref().take(WINDOW - waiting.len()).map(|index| (index, 0, 0)));
            if waiting.is_empty() {
                return Ok(answers);
            }
            let now_ns = device.now_ns();
            for (index, attempts, due_ns) in
                waiting.iter_mut().filter(|(.., due_ns)| *due_ns <= now_ns)
            {
                gone[packets[*index].node] |= *attempts == ATTEMPTS;
                Self::send(device, packets[*index], epoch, 0, first.wrapping_add(*index as u32));
                (*attempts, *due_ns) = (*attempts + 1, now_ns + self.timeout_ns);
            }
            for (header, word) in self.collect(device)? {
                let index = header.number.wrapping_sub(first) as usize;
                if packets
                    .get(index)
                    .is_some_and(|packet| (packet.node, epoch) == (header.node, header.epoch))
                {
                    answers[index] = Some(word);
                }
            }
            // On a real interface, the other nodes may need this core to answer.
            std::thread::yield_now();
        }
    }
}
