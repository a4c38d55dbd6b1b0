//! Each level of the library against a plain copy.

use std::collections::HashMap;

use moneta_abi::nand::Request;
use moneta_block::Operation;
use moneta_flash::ftl::{Cleaning, FtlKind};
use moneta_flash::library::{Functions, Policies, Policy};

use crate::rig::*;

#[test]
fn raw_work_on_one_block_takes_effect_in_order() {
    let mut flash = tenant("a").all_free_dies().attach_to(&monitor(&small(8, 8, 6))).unwrap();
    let mut blocks = vec![Vec::new(); flash.geometry().all_blocks() as usize];
    let (mut random, mut expected) = (fastrand::Rng::with_seed(1), HashMap::new());
    for token in 0..30_000 {
        let among = if token < 15_000 { 6 } else { blocks.len() };
        let block = random.u32(..among as u32);
        let (copy, mut returned) = (&mut blocks[block as usize], Vec::new());
        let (length, page) = (copy.len() as u32, copy.len() as u32 / PAGE);
        if length > 0 && random.bool() {
            let start = random.u32(..length);
            let end = random.u32(start + 1..=length);
            returned.extend(&copy[start as usize..end as usize]);
            flash.submit_read(block, start..end, token).unwrap();
        } else if page < PAGES {
            let data = pattern(token, random.u32(1..=(PAGES - page) * PAGE));
            copy.extend(&data);
            copy.resize(copy.len().next_multiple_of(PAGE as usize), 0xff);
            flash.submit_write(block, page, data, token).unwrap();
        } else {
            copy.clear();
            flash.submit(Request::Erase { block }, Vec::new(), token).unwrap();
        }
        expected.insert(token, returned);
        while expected.len() > if token == 29_999 { 0 } else { 300 } {
            let done = flash.wait().unwrap().unwrap();
            assert!(expected.remove(&done.token) == done.into_result().ok());
        }
    }
    assert!(!flash.is_busy());
}

#[test]
fn a_read_passes_the_programs_of_another_block() {
    let mut flash = tenant("a").attach_to(&monitor(&small(1, 1, 20))).unwrap();
    (1..9).for_each(|block| flash.submit_write(block, 0, block_of(block), 0).unwrap());
    flash.submit_read(0, 0..1, 7).unwrap();
    assert_eq!((flash.wait().unwrap().unwrap().token, flash.traffic().pages_programmed), (7, 1));
}

#[test]
fn functions_allocate_erase_in_the_background_and_keep_the_spare_share() {
    let (image, kept) = powered(blank(&small(2, 2, 12)), |monitor| {
        let mut flash = Functions::new(tenant("a").all_free_dies().attach_to(monitor)?)?;
        let geometry = flash.raw().geometry();
        flash.set_spare(0.25)?;
        assert_eq!((geometry.all_blocks(), flash.room()), (40, 32));
        let mut blocks = Vec::new();
        for index in 0..32 {
            blocks.push(flash.allocate((index >= 4).then_some(index % 2))?);
            flash.submit_write(blocks[index as usize], 0, block_of(index), 0)?;
        }
        let places: Vec<_> = blocks.iter().map(|&block| geometry.place(block)).collect();
        assert_eq!(
            places[..4].iter().map(|it| (it.channel, it.die)).collect::<Vec<_>>(),
            [(0, 0), (1, 0), (0, 1), (1, 1)]
        );
        assert!((0..).zip(&places).all(|(index, place)| place.channel == index % 2));
        assert_refused(flash.allocate(None), "no block is free");
        assert_refused(flash.set_spare(1.0), "needs 12 more free blocks");
        assert_refused(flash.write(blocks[0], 0, &[1]), "up to 0 more pages");
        while flash.wait()?.is_some() {}

        let before_ns = flash.raw().now_ns();
        blocks[1..].iter().try_for_each(|&block| flash.trim(block))?;
        assert_eq!((flash.raw().now_ns(), flash.room()), (before_ns, 31));
        assert_refused(flash.read(blocks[1], 0..1), "not allocated");
        assert!(flash.wait()?.is_none() && flash.raw().traffic().erases == 31);
        Ok(blocks[0])
    });
    powered(image, |monitor| {
        let mut flash = Functions::new(tenant("a").attach_to(monitor)?)?;
        assert_eq!((flash.room(), flash.written(kept)), (39, Some(PAGES)));
        flash.read(kept, 0..PAGES * PAGE).map(|data| assert!(data == block_of(0_u32)))
    });
}

#[test]
fn functions_level_the_wear_of_blocks_that_are_never_trimmed() {
    let spreads = [false, true].map(|levels| {
        let mut flash =
            Functions::new(tenant("a").attach_to(&monitor(&small(1, 1, 30))).unwrap()).unwrap();
        let write = |flash: &mut Functions, seed: u32| {
            let block = flash.allocate(None).unwrap();
            flash.write(block, 0, &block_of(seed)).map(|()| block).unwrap()
        };
        let mut cold: Vec<_> = (0..15).map(|seed| write(&mut flash, seed)).collect();
        flash.set_wear_gap(5);
        for _ in 0..1000 {
            let hot = write(&mut flash, 99);
            flash.trim(hot).unwrap();
            if let Some(moved) = levels.then(|| flash.level_wear().unwrap()).flatten() {
                *cold.iter_mut().find(|it| **it == moved.from).unwrap() = moved.to;
                flash.trim(moved.from).unwrap();
            }
        }
        assert!(
            (0_u32..)
                .zip(cold)
                .all(|(seed, it)| flash.read(it, 0..PAGES * PAGE).unwrap() == block_of(seed))
        );
        flash.erases().iter().max().unwrap() - flash.erases().iter().min().unwrap()
    });
    assert!(spreads[0] > 60 && spreads[1] <= 6, "{spreads:?}");
}

const RANGE: u64 = 100 * PAGE as u64;

/// Range `index` has FTL `index`, and starts at a multiple of 2³².
fn define_all(flash: &mut Policies) -> moneta_flash::Result<()> {
    for (index, &mapping) in (0..).zip(FtlKind::ALL) {
        let mut policy = Policy::page_mapped();
        (policy.mapping, policy.cleaning) =
            (mapping, [Cleaning::CostBenefit, Cleaning::Greedy][index as usize % 2]);
        flash.define(index << 32..(index << 32) + RANGE, policy)?;
    }
    Ok(())
}

#[test]
fn ranges_with_each_ftl_share_a_tenant_through_clean_stops_and_cuts() {
    let mut spec = small(2, 1, 110);
    spec.reliability.bad_blocks = 0.05;
    let (mut image, mut random) = (blank(&spec), fastrand::Rng::with_seed(1));
    let mut copies = vec![vec![0; RANGE as usize]; FtlKind::ALL.len()];
    for round in 0..12 {
        (image, ()) = powered(image, |monitor| {
            let mut flash = Policies::new(tenant("a").all_free_dies().attach_to(monitor)?)?;
            assert_eq!(flash.ranges().count(), if round == 0 { 0 } else { copies.len() });
            define_all(&mut flash)?;
            let mut expected = HashMap::new();
            for token in 0..1500 {
                let (index, start) = (random.usize(..copies.len()), random.u64(..RANGE));
                let end = RANGE.min(start + random.u64(1..3000));
                let operation =
                    [Operation::Read, Operation::Write, Operation::Write, Operation::Discard]
                        [random.usize(..4)];
                let (copy, base) =
                    (&mut copies[index][start as usize..end as usize], (index as u64) << 32);
                match operation {
                    Operation::Read => {}
                    Operation::Write => random.fill(copy),
                    _ => copy.fill(0),
                }
                flash.submit(operation, base + start..base + end, copy, token)?;
                expected.insert(
                    token,
                    if operation == Operation::Read { copy.to_vec() } else { Vec::new() },
                );
                while expected.len() > if token == 1499 { 0 } else { 8 } {
                    let done = flash.wait()?.unwrap();
                    assert!(expected.remove(&done.token) == done.result.ok());
                }
            }
            assert!(flash.ranges().all(|(_, counts)| counts.erases > 20));
            if round % 2 == 0 { flash.close() } else { flash.flush() }
        });
    }
}

#[test]
fn a_range_that_cannot_be_is_refused() {
    let mut flash =
        Policies::new(tenant("a").attach_to(&monitor(&small(1, 1, 80))).unwrap()).unwrap();
    let policy = Policy::page_mapped();
    assert_refused(flash.define(0..100, policy), "multiples of 1024");
    assert_refused(flash.read(0..1), "Define one first");
    flash.define(0..RANGE, policy).unwrap();
    assert_refused(flash.define(1024..2 * RANGE, policy), "overlaps");
    assert_refused(flash.define(0..RANGE, Policy::block_mapped()), "mapped by page");
    let room = flash.room(policy);
    assert_refused(flash.define(RANGE..RANGE + room + 4096, policy), "bytes that are left");
    flash.define(RANGE..RANGE + room, policy).unwrap();
    assert_refused(flash.write(RANGE - 1, &[1, 2]), "no one range");
}

#[test]
fn a_root_value_cannot_pass_for_an_entry_or_for_the_librarys() {
    let mut flash = tenant("a").attach_to(&monitor(&small(1, 1, 10))).unwrap();
    for shift in 0..17 {
        let value = [vec![0; shift], b"\x01MONETART\x07\0\0\0\0\0\0\0".repeat(150)].concat();
        flash.set_root("k", &value).unwrap();
        assert!(flash.root().unwrap()["k"] == value);
    }
    assert_refused(flash.set_root(".ranges", b""), "the library's");
}

#[test]
fn a_range_that_could_not_be_recorded_does_not_exist() {
    let mut flash =
        Policies::new(tenant("a").attach_to(&monitor(&small(1, 1, 80))).unwrap()).unwrap();
    flash.raw().set_root("k", &[0; 4045]).unwrap();
    for _ in 0..2 {
        assert_refused(flash.define(0..RANGE, Policy::page_mapped()), "Store less");
    }
    flash.raw().set_root("k", b"").unwrap();
    flash.define(0..RANGE, Policy::page_mapped()).unwrap();
    assert_eq!(flash.ranges().count(), 1);
}
