//! Other nodes' requests.

use moneta_abi::CLOCK_HZ;
use moneta_abi::counters::NetworkCounter;
use moneta_abi::link::TICKS_PER_NS;
use moneta_abi::media::{LINE_BYTES, WORD_BYTES};
use moneta_abi::network::frame::{Header, Kind, Origin};
use moneta_abi::network::{Item, JUMBO_FRAGMENT_BYTES, Route, service, state};
use moneta_abi::registers::PAGE_BYTES;
use moneta_driver::BackendError;

use super::{Event, Network, PORT_TICKS};
use crate::device::Device;
use crate::request::{Action, Segment};

impl Network {
    pub(super) fn serve(
        &mut self,
        device: &mut Device,
        header: Header,
        payload: &[u8],
    ) -> Result<(), BackendError> {
        let Header { address, length, kind, .. } = header;
        let (shape, column) = (device.media.shape(), address % LINE_BYTES);
        let from_host = header.origin == Origin::Mailbox;
        let ahead = header.number.wrapping_sub(self.next_numbers[header.node]).cast_signed();
        let is_numbered = !from_host && matches!(kind, Kind::Write | Kind::Zero);
        let is_too_long = kind == Kind::Read && header.span() * WORD_BYTES > JUMBO_FRAGMENT_BYTES;
        if address >= device.capacity() || column + length > LINE_BYTES || is_too_long {
            self.count(NetworkCounter::MalformedFrames);
            return Ok(());
        }
        if header.epoch != self.node_config.epoch
            || !(self.node_config.serving || from_host)
            || is_numbered && ahead > 0
        {
            self.count(NetworkCounter::Refusals);
            return Ok(());
        }

        let (controller, line) = shape.stripe(address);
        let segment =
            |action| Segment { action, controller, line, column, length, offset: 0, last: true };
        let mut done = self.now;
        if kind == Kind::Read {
            let (data, read) = device.serve_read(self.now, &segment(Action::Read))?;
            self.count(NetworkCounter::ServedReads);
            self.schedule(
                read + PORT_TICKS,
                Event::Transmit(Header { kind: Kind::Data, ..header }, data),
            );
            return Ok(());
        } else if is_numbered && ahead < 0 {
            self.count(NetworkCounter::Duplicates);
        } else if kind != Kind::Confirm {
            self.next_numbers[header.node] =
                self.next_numbers[header.node].wrapping_add(is_numbered.into());
            let (action, data) = match kind {
                Kind::Write => (Action::Write, &payload[header.skew as usize..][..length as usize]),
                _ => (Action::Zero, &[][..]),
            };
            done = device.serve_write(self.now, &segment(action), data)?;
            self.count(NetworkCounter::ServedWrites);
        }
        self.answered = self.answered.max(done);
        self.schedule(
            self.answered + PORT_TICKS,
            Event::Transmit(Header { kind: Kind::Done, ..header }, Vec::new()),
        );
        Ok(())
    }

    pub(super) fn serve_item(
        &mut self,
        device: &mut Device,
        header: Header,
        word: u128,
    ) -> Result<(), BackendError> {
        let (address, value) = (header.address % PAGE_BYTES, word as u64);
        let (item, node_config) = (Item::from_code(address), &mut self.node_config);
        match item {
            _ if header.kind == Kind::Get => {}
            Some(Item::Flush) => device.media.flush()?,
            Some(Item::Epoch) if header.epoch > node_config.epoch => {
                (node_config.epoch, node_config.serving, node_config.hosting) =
                    (header.epoch, false, false);
                self.next_numbers = [0; _];
                self.retransmit_queues
                    .iter_mut()
                    .for_each(|retransmit_queue| retransmit_queue.restart(self.now));
            }
            _ if header.epoch != node_config.epoch => {}
            Some(Item::Memo) => self.memo = word,
            Some(Item::Service) if !node_config.serving => {
                (node_config.serving, node_config.hosting) =
                    (true, service::HOSTING.get(value) == 1);
                node_config.jumbo = service::JUMBO.get(value) == 1;
                node_config.timeout = service::TIMEOUT_US.get(value).max(1) * 1000 * TICKS_PER_NS;
                node_config.gave_up &= service::FORGIVE.get(value) == 0;
            }
            _ => {
                match node_config.routes.get_mut(address.wrapping_sub(Item::Route as u64) as usize)
                {
                    Some(route) => *route = Route::decode(value),
                    None => device.core.settings.store(address, value),
                }
            }
        }

        let node_config = &self.node_config;
        let report = state::EPOCH.put(node_config.epoch.into())
            | state::SERVING.put(node_config.serving.into())
            | state::HOSTING.put(node_config.hosting.into())
            | state::GAVE_UP.put(node_config.gave_up.into())
            | state::QUIET.put(device.core.is_quiet().into())
            | state::CLAIMED.put(self.mailbox.claimed.into())
            | state::LINES.put(device.capacity() / LINE_BYTES);
        let answer = if (header.kind, item) == (Kind::Get, Some(Item::Memo)) {
            self.memo
        } else {
            u128::from(report) | state::CLOCK_MHZ.put_wide(CLOCK_HZ / 1_000_000)
        };
        let header = Header { kind: Kind::Data, length: WORD_BYTES, skew: 0, ..header };
        self.schedule(self.now + PORT_TICKS, Event::Transmit(header, answer.to_le_bytes().into()));
        Ok(())
    }
}
