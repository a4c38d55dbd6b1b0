//! Wrong bits are put into the image, and the gateware reads it.

use std::collections::{BTreeSet, HashMap};

use moneta_abi::counters::NandCounter;
use moneta_abi::nand::ecc::{GENERATOR, STRENGTH};
use moneta_abi::nand::{Fault, Geometry, Layout, Outcome, Request, Spec};
use moneta_image::NandImage;

use super::rig::*;

fn flip(image: &mut NandImage, block: u32, page: u32, word: u64, bits: u128) {
    let geometry = image.spec().geometry;
    let place = geometry.place(block);
    let word = Layout(geometry).seal_word(place, page) + word;
    let stored = image.read_word(place.channel, word).unwrap();
    image.write_word(place.channel, word, stored ^ bits).unwrap();
}

/// Each page is a sector of data and a short one of spare area. One of them gets `errors` wrong bits.
fn read_with_errors(pages: u32, mut errors: impl FnMut(&mut fastrand::Rng) -> usize) {
    let geometry = Geometry {
        channels: 2,
        dies: 1,
        planes: 1,
        blocks: pages.div_ceil(2 * 250),
        pages: 250,
        page_bytes: 512,
        spare_bytes: 16,
    };
    let (mut image, mut random) =
        (NandImage::scratch("", &Spec::new(geometry)).unwrap(), fastrand::Rng::with_seed(1));
    let place_of = |index: u32| (index % 2 * geometry.blocks + index / 2 / 250, index / 2 % 250);
    let mut counts = HashMap::new();
    for index in 0..pages {
        let ((block, page), count) = (place_of(index), errors(&mut random));
        image.program(geometry.place(block), page, &bytes(index.into(), 528)).unwrap().unwrap();
        let (first, words) = if random.u8(..8) == 0 {
            (Layout::sector_offset(1), 2)
        } else {
            (Layout::sector_offset(0), 33)
        };
        // Some errors come in a burst, so that one word has several.
        let (mut wrong, span) = (BTreeSet::new(), if random.bool() { 128 * words } else { 40 });
        let start = random.u64(..=128 * words - span);
        while wrong.len() < count {
            wrong.insert(start + random.u64(..span));
        }
        wrong
            .iter()
            .for_each(|bit| flip(&mut image, block, page, first + bit / 128, 1 << (bit % 128)));
        counts.insert(u64::from(index), count);
    }
    let places = (0..geometry.all_blocks()).map(|block| geometry.place(block));
    for (place, mut state) in places.zip(image.states().unwrap()) {
        state.owner = Some(owner(1));
        image.set_state(place, state).unwrap();
    }

    let (mut rig, mut next) = (Rig::on(image, &options(None)).claiming_all(), 0);
    let corrected: usize = counts.values().filter(|&&count| count <= STRENGTH).sum();
    while !counts.is_empty() {
        while next < pages && counts.len() as u32 - (pages - next) < 8 {
            let (block, page) = place_of(next);
            rig.flash
                .submit(
                    rig.queue,
                    Request::Read { block, page, column: 0, length: 528 },
                    &[],
                    next.into(),
                )
                .unwrap();
            next += 1;
        }
        for ended in rig.flash.wait().unwrap() {
            let expected = match counts.remove(&ended.token).unwrap() {
                0..=STRENGTH => (Outcome::Ok, bytes(ended.token, 528)),
                _ => (Outcome::Fault(Fault::Uncorrectable), Vec::new()),
            };
            assert!((ended.outcome, ended.data) == expected, "page {}", ended.token);
        }
    }
    assert_eq!(rig.total(NandCounter::CorrectedBits), corrected as u64);
}

#[test]
fn up_to_eight_wrong_bits_are_corrected_and_more_are_reported() {
    read_with_errors(400, |random| random.usize(..=STRENGTH + 3));
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn a_hundred_thousand_pages_with_correctable_errors_read_right() {
    read_with_errors(100_000, |random| random.usize(1..=STRENGTH));
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn twenty_thousand_pages_with_more_are_all_refused() {
    read_with_errors(20_000, |random| random.usize(STRENGTH + 1..=3 * STRENGTH));
}

#[test]
fn the_checksum_finds_what_the_code_would_miscorrect() {
    let mut rig = Rig::new(&small());
    // The first is another codeword, and the second lies two bits from that.
    for (page, errors) in [(0, GENERATOR), (1, GENERATOR ^ 0b11 << 110)] {
        assert_eq!(rig.program(3, page, &bytes(1, RAW)), Outcome::Ok);
        flip(rig.rtl().flash().unwrap(), 3, page, Layout::sector_offset(1) + 5, errors);
        assert_eq!(rig.read(3, page), Err(Outcome::Fault(Fault::Uncorrectable)));
        let other_sector = Request::Read { block: 3, page, column: 0, length: 512 };
        assert_eq!(rig.run_on(rig.queue, other_sector, &[]).data, bytes(1, RAW)[..512]);
    }
}

#[test]
fn a_sector_from_before_an_erase_is_never_returned() {
    let (mut rig, layout) = (Rig::new(&small()), Layout(small().geometry));
    let sector = layout.seal_word(layout.0.place(0), 0) + Layout::sector_offset(0);
    rig.program(0, 0, &bytes(1, RAW));
    let old: Vec<u128> = (sector..sector + 33)
        .map(|word| rig.rtl().flash().unwrap().read_word(0, word).unwrap())
        .collect();
    rig.erase(0);
    rig.program(0, 0, &bytes(2, RAW));
    // A crash of the host can lose some of the image's writes, and keep later ones.
    (sector..)
        .zip(old)
        .for_each(|(word, data)| rig.rtl().flash().unwrap().write_word(0, word, data).unwrap());
    assert_eq!(rig.read(0, 0), Err(Outcome::Fault(Fault::Uncorrectable)));
}
