use moneta_abi::command::Control;
use moneta_abi::{Command, Operation, Tag, memory, registers};
use moneta_driver::OpenChannel;

use crate::rig::{Rig, buffer, command, filled, tag};

const LENGTH: usize = 32 << 10;

/// Rings a long write, then `between`, then a read of the write's last bytes, on tags in falling
/// order. Returns whether the read saw the write, and the order in which the tags ended.
fn write_then_read(
    rig: &mut Rig,
    channel: &OpenChannel,
    byte: u8,
    between: Option<Command>,
) -> (bool, Vec<usize>) {
    channel.memory.write(memory::slice(tag(8)), &[byte; LENGTH]);
    rig.device.ring(channel.id, tag(8), command(Operation::Write, 0, LENGTH as u64));
    between.into_iter().for_each(|between| rig.device.ring(channel.id, tag(4), between));
    rig.device.ring(channel.id, Tag::FIRST, command(Operation::Read, LENGTH as u64 - 16, 16));
    let order = rig
        .finish(2 + usize::from(between.is_some()))
        .iter()
        .map(|done| done.tag.index())
        .collect();
    (buffer(channel, Tag::FIRST, 16) == [byte; 16], order)
}

#[test]
fn a_read_overtakes_a_write_unless_a_barrier_or_the_ordered_queue_stops_it() {
    for stress_seed in [None, Some(3), Some(16)] {
        let mut rig = Rig::new(filled(8, 4), stress_seed);
        let channel = rig.channel();
        assert_eq!(write_then_read(&mut rig, &channel, 1, None), (false, vec![0, 8]));
        assert_eq!(
            write_then_read(&mut rig, &channel, 2, Some(Command::control(Control::Barrier))),
            (true, vec![8, 4, 0])
        );
        rig.device.store(registers::ORDERED, 1);
        assert_eq!(write_then_read(&mut rig, &channel, 3, None), (true, vec![8, 0]));
    }
}

#[test]
fn a_barrier_holds_up_only_its_own_channel() {
    let mut rig = Rig::new(filled(8, 4), None);
    let [waiting, other] = [(); 2].map(|()| rig.channel());
    let read = command(Operation::Read, 200_000, 16);
    rig.device.ring(waiting.id, tag(8), command(Operation::Write, 0, 128 << 10));
    rig.device.ring(waiting.id, tag(1), Command::control(Control::Barrier));
    rig.device.ring(waiting.id, tag(2), read);
    rig.device.ring(other.id, tag(3), read);
    assert_eq!(rig.finish(4).iter().map(|done| done.tag.index()).collect::<Vec<_>>(), [3, 8, 1, 2]);
}
