//! The PCM block device on the model, against a byte vector.

use std::collections::HashMap;
use std::os::unix::fs::MetadataExt;

use fastrand::Rng;
use moneta_abi::Status;
use moneta_abi::table::Rights;
use moneta_block::{
    BlockDevice, BlockingIo, ImageDevice, Operation, Pcm, QueueId, QueueOptions, Request,
};
use moneta_driver::{Device, Media};
use moneta_image::history::Event;
use moneta_image::{Image, MIN_BYTES};
use moneta_model::Model;
use tempfile::NamedTempFile;

const SLOT_BYTES: u64 = 40_000;
const DEPTH: usize = 16;

fn blank() -> (NamedTempFile, Image) {
    let file = NamedTempFile::new().unwrap();
    let shape = moneta_image::shape_for(MIN_BYTES, 2).unwrap();
    let image = Image::create(file.reopen().unwrap(), file.path(), shape).unwrap();
    (file, image)
}

fn open(image: Image) -> Pcm {
    Device::open(Box::new(Model::computing(image).unwrap()), &Media::default()).unwrap().into()
}

fn queue(device: &Pcm, blocks: std::ops::Range<u32>, rights: Rights) -> QueueId {
    let (access, completion) = (device.direct_access().unwrap(), moneta_abi::Completion::Dma);
    let options = QueueOptions { depth: DEPTH, max_transfer_bytes: SLOT_BYTES, completion };
    let id = access.open_queue(options).unwrap();
    access.grant(id, &[blocks], rights).unwrap();
    id
}

#[test]
fn requests_in_parallel_match_a_byte_vector_and_so_does_the_image() {
    let ((file, image), mut random) = (blank(), Rng::with_seed(1));
    let mut device = open(image);
    let id = queue(&device, 0..1024, Rights::READ_WRITE);
    let mut reference = vec![0; MIN_BYTES as usize];
    for _ in 0..200 {
        let mut expected = HashMap::new();
        for token in 0..DEPTH as u64 {
            let start = token * SLOT_BYTES + random.u64(..SLOT_BYTES);
            let range = start..=random.u64(start..(token + 1) * SLOT_BYTES);
            let bytes = &mut reference[start as usize..=*range.end() as usize];
            let operation =
                [Operation::Read, Operation::Write, Operation::Zero, Operation::Discard]
                    [random.usize(..4)];
            let mut request = Request::new(operation, start..range.end() + 1);
            match operation {
                Operation::Read => {}
                Operation::Write => {
                    random.fill(bytes);
                    request.data = bytes.to_vec();
                }
                _ => bytes.fill(0),
            }
            expected
                .insert(token, if operation == Operation::Read { bytes.to_vec() } else { vec![] });
            device
                .submit(Request { token, queue: random.bool().then_some(id), ..request })
                .unwrap();
        }
        let mut ended = Vec::new();
        while ended.len() < DEPTH {
            device.poll(&mut ended).unwrap();
        }
        for completion in ended {
            assert!(completion.latency_ns > 0);
            assert!(completion.result.ok() == expected.remove(&completion.token));
        }
        for hole in device.holes(0..MIN_BYTES).unwrap() {
            assert!(
                reference[hole.start as usize..hole.end as usize].iter().all(|&byte| byte == 0)
            );
        }
    }
    drop(device);
    let (image, mut stored) = (Image::open_to_read(file.path()).unwrap(), vec![0; reference.len()]);
    ImageDevice::new(&image).read(0, &mut stored).unwrap();
    assert!(stored == reference);
    assert!(ImageDevice::new(&image).write(0, b"x").is_err());
}

#[test]
fn a_queue_reaches_only_what_it_was_granted() {
    let mut device = open(blank().1);
    let queue = Some(queue(&device, 1..2, Rights::READ));
    let mut status = |request| device.execute(Request { queue, ..request }).err()?.status();
    assert_eq!(status(Request::new(Operation::Read, 4096..8192)), None);
    assert_eq!(status(Request::new(Operation::Read, 0..1)), Some(Status::Miss));
    assert_eq!(status(Request::write(4096, vec![1])), Some(Status::Denied));
}

#[test]
fn a_discard_gives_space_back_and_a_zero_does_not() {
    let (file, image) = blank();
    let (mut device, megabyte) = (open(image), 1 << 20);
    device.write(0, &vec![1; 2 * megabyte as usize]).unwrap();
    let mut used_after = |operation, range| {
        device.execute(Request::new(operation, range)).unwrap();
        device.flush().unwrap();
        file.as_file().metadata().unwrap().blocks() * 512
    };
    let kept = used_after(Operation::Zero, 0..megabyte);
    assert!(kept >= 2 * megabyte);
    assert!(used_after(Operation::Discard, megabyte..2 * megabyte) < kept - megabyte / 10 * 9);
    assert_eq!(device.holes(0..MIN_BYTES).unwrap().first(), Some(&(megabyte..MIN_BYTES)));
}

#[test]
fn a_flush_on_a_queue_reaches_the_image() {
    let (image, history) = Image::recorded(&std::fs::read(blank().0.path()).unwrap()).unwrap();
    let mut device = open(image);
    let queue = Some(queue(&device, 0..1, Rights::READ_WRITE));
    let mut is_flushed_after = |request| {
        device.execute(Request { queue, ..request }).unwrap();
        matches!(history.events().last(), Some(Event::Flush(range)) if range.start == 0)
    };
    assert!(!is_flushed_after(Request::write(0, vec![1])));
    assert!(is_flushed_after(Request::new(Operation::Flush, 0..0)));
}
