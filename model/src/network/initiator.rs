//! This host's requests: which go to other nodes, cutting them into fragments, and ending them.

use moneta_abi::command::{MAX_CAPACITY, NODE};
use moneta_abi::counters::NetworkCounter;
use moneta_abi::media::LINE_BYTES;
use moneta_abi::network::frame::Kind;
use moneta_abi::network::{FRAGMENT_BYTES, JUMBO_FRAGMENT_BYTES, REPAIR_TAG, Standing};
use moneta_abi::{Status, memory};
use moneta_driver::BackendError;

use super::retransmit_queue::Fragment;
use super::{Event, Network};
use crate::device::Device;
use crate::queues::{self, Core, READS, TaggedCommand, WRITES};
use crate::request::{Action, Role, Segment};

impl Network {
    /// Decides where a checked request goes.
    pub(super) fn route(&self, request: &mut TaggedCommand) {
        let (node_config, command) = (&self.node_config, request.command);
        let route = node_config.routes[NODE.get(command.0) as usize];
        let [home, mirror] = route.copies;
        let is_only_here = (home.node, home.standing, mirror.standing)
            == (node_config.node, Standing::Current, Standing::Absent);
        if !matches!(request.outcome, Ok(Action::Read | Action::Write | Action::Zero)) {
            return;
        }
        if command.address() + command.length() > u64::from(route.lines) * LINE_BYTES {
            request.outcome = Err(Status::OutOfRange);
        } else if request.channel == 0 && request.tag >= REPAIR_TAG {
            request.role = Role::Repair;
        } else if !(is_only_here && node_config.hosting && !node_config.gave_up) {
            request.role = Role::Initiator;
        }
    }

    /// Takes every remote request as far as it can go now.
    pub(super) fn carry(&mut self, device: &mut Device) -> Result<(), BackendError> {
        for direction in [READS, WRITES] {
            self.node_config.gave_up |=
                self.retransmit_queues[direction].check_time(self.now, &self.node_config);
            loop {
                while self.retransmit_queues[direction].has_room()
                    && !device.core.initiator[direction].is_empty()
                {
                    self.cut(device, direction)?;
                }
                while let Some((header, data, is_repeat)) =
                    self.retransmit_queues[direction].next_packet(self.now, &self.node_config)
                {
                    self.counters[NetworkCounter::Retransmissions as usize] += u64::from(is_repeat);
                    self.send(header, &data);
                }
                let Some((fragment, failed)) = self.retransmit_queues[direction].retire() else {
                    break;
                };
                self.retire(&mut device.core, fragment, failed)?;
            }
        }
        Ok(())
    }

    fn cut(&mut self, device: &mut Device, direction: usize) -> Result<(), BackendError> {
        let (bounds, core) = (device.bounds(), &mut device.core);
        let index = core.initiator[direction].pop_front().expect("the queue has a request");
        let request = *core.request(index);
        let action = request.outcome.expect("only sound requests are queued");
        let (address, offset) = (
            request.command.address() + request.done,
            memory::slice(request.tag) + request.done as usize,
        );
        let size = if self.node_config.jumbo { JUMBO_FRAGMENT_BYTES } else { FRAGMENT_BYTES };
        let room = if action == Action::Zero { MAX_CAPACITY } else { size - offset as u64 % size };
        let length = (request.command.length() - request.done)
            .min(LINE_BYTES - address % LINE_BYTES)
            .min(room);
        let finishes = request.done + length == request.command.length();
        core.request(index).done += length;

        let (kind, mut data, mut ready) = match action {
            Action::Read => (Kind::Read, Vec::new(), self.now),
            Action::Write => (Kind::Write, vec![0; length as usize], self.now),
            _ => (Kind::Zero, Vec::new(), self.now),
        };
        if kind == Kind::Write {
            core.channels[request.channel].memory()?.read(offset, &mut data);
            if !core.settings.is_instant() {
                let segment = Segment {
                    action,
                    controller: 0,
                    line: 0,
                    column: 0,
                    length,
                    offset,
                    last: finishes,
                };
                (_, _, ready) = core.timing.fetch(self.now, &segment);
                self.schedule(ready, Event::Wake);
            }
        }
        let (region, repair) = (NODE.get(request.command.0) as usize, request.role == Role::Repair);
        let fragment = Fragment {
            request: index,
            finishes,
            region,
            address,
            length,
            offset,
            kind,
            repair,
            data,
            ready,
        };
        self.retransmit_queues[direction].take(self.now, fragment);

        if finishes {
            core.channels[request.channel].quota_used -= request.quota();
            core.serve(self.now, request.channel, bounds);
            core.admit(self.now);
        } else if (address + length).is_multiple_of(LINE_BYTES) {
            core.initiator[direction].push_back(index);
        } else {
            core.initiator[direction].push_front(index);
        }
        Ok(())
    }

    fn retire(
        &self,
        core: &mut Core,
        mut fragment: Fragment,
        failed: bool,
    ) -> Result<(), BackendError> {
        core.request(fragment.request).has_failed |= failed;
        if fragment.kind != Kind::Read {
            if fragment.finishes {
                core.finish(self.now, fragment.request);
            }
            return Ok(());
        }
        if failed {
            fragment.data.clear();
        }
        fragment.data.resize(fragment.length as usize, 0);
        let channel = core.request(fragment.request).channel;
        core.channels[channel].memory()?.write(fragment.offset, &fragment.data);
        let visible =
            core.timing.deliver(self.now, fragment.offset, fragment.length, fragment.finishes);
        if fragment.finishes {
            core.schedule(visible, queues::Event::End(fragment.request));
        }
        Ok(())
    }
}
