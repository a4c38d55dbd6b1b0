use moneta_abi::counters::Counter;
use moneta_abi::{Command, Completion, Operation, Status, Tag};

use crate::rig::{Rig, buffer, command, filled};

#[test]
fn each_mode_reports_success_and_failure_and_only_two_interrupt() {
    let mut rig = Rig::new(filled(8, 4), None);
    let (channel, contents) = (rig.channel(), rig.contents());
    for (mode, interrupts) in
        [(Completion::Dma, 0), (Completion::Forward, 2), (Completion::Sleep, 2)]
    {
        let (before, address) = (rig.counter(Counter::Interrupts), 1000 * mode as usize);
        assert_eq!(
            rig.status(
                channel.id,
                command(Operation::Read, address as u64, 5000).completing_by(mode)
            ),
            Status::Ok
        );
        assert!(buffer(&channel, Tag::FIRST, 5000) == contents[address..][..5000]);
        assert_eq!(
            rig.status(channel.id, command(Operation::Read, 1 << 30, 1).completing_by(mode)),
            Status::OutOfRange
        );
        assert_eq!(rig.counter(Counter::Interrupts) - before, interrupts, "{mode:?}");
    }
    assert_eq!(rig.status(channel.id, Command(0)), Status::BadCommand);
}

#[test]
fn more_errors_than_the_queue_holds_all_arrive() {
    let mut rig = Rig::new(filled(8, 4), None);
    let channels: Vec<_> = (0..10).map(|_| rig.channel()).collect();
    for (channel, tag) in
        channels.iter().flat_map(|channel| Tag::all().map(move |tag| (channel, tag)))
    {
        rig.device.ring(
            channel.id,
            tag,
            command(Operation::Read, 1 << 30, 1).completing_by(Completion::Forward),
        );
    }
    assert!(rig.finish(640).iter().all(|done| done.status == Status::OutOfRange));
    assert!(rig.counter(Counter::Interrupts) < 64);
}
