//! Who gets which dies, and what a tenant sees of them.

use moneta_abi::nand::Request;
use moneta_flash::ftl::{FtlKind, Layout, Port, Volume};

use crate::rig::*;

#[test]
fn dies_are_dealt_across_channels_with_no_bad_block_in_sight() {
    let mut spec = small(4, 3, 40);
    spec.reliability.bad_blocks = 0.1;
    let monitor = monitor(&spec);
    let mut first = tenant("first").attach_to(&monitor).unwrap();
    let die_bytes = first.geometry().capacity() / 3;
    let mut second = tenant("second").bytes(2 * die_bytes).spare(0.7).attach_to(&monitor).unwrap();
    let mut third = tenant("third").channels([3]).attach_to(&monitor).unwrap();
    let channels = |index: usize| {
        let mut channels: Vec<_> =
            monitor.lock().tenants().unwrap()[index].dies.iter().map(|it| it[0]).collect();
        channels.sort();
        channels
    };
    assert_eq!([0, 1, 2].map(channels), [vec![0, 1, 2], vec![0, 1, 2, 3], vec![3, 3]]);
    for (seed, flash) in [&mut first, &mut second, &mut third].into_iter().enumerate() {
        rewrite(flash, 1000 * seed as u32).unwrap();
    }
    for (seed, flash) in [&mut first, &mut second, &mut third].into_iter().enumerate() {
        verify(flash, 1000 * seed as u32).unwrap();
    }

    assert_refused(tenant("large").bytes(1 << 30).attach_to(&monitor), "needs 1024 MiB");
    assert_refused(tenant("late").channels([3]).attach_to(&monitor), "no die is free");
    assert_refused(tenant("odd").channels([4]).attach_to(&monitor), "channels 0 to 3");
    assert_refused(tenant("first").attach_to(&monitor), "in use");
    assert_refused(monitor.lock().release("first"), "in use");
    assert_refused(monitor.lock().release("nobody"), "no tenant nobody");
    let beyond = first.geometry().all_blocks();
    assert_refused(first.erase(beyond), "does not have");
    assert_refused(first.run(Request::Assign { block: 0, owner: None }, &[]), "does not have");
    assert_refused(first.read(0, 1..PAGES * PAGE + 1), "does not have");
}

#[test]
fn a_released_tenants_data_is_gone_and_the_others_keep_theirs() {
    let (image, ()) = powered(blank(&small(2, 1, 12)), |monitor| {
        for (name, seed) in [("a", 100), ("b", 200)] {
            let mut flash = tenant(name).attach_to(monitor)?;
            rewrite(&mut flash, seed)?;
            flash.set_root("name", name.as_bytes())?;
        }
        monitor.lock().release("a")
    });
    powered(image, |monitor| {
        let (mut kept, mut new) =
            (tenant("b").attach_to(monitor)?, tenant("c").attach_to(monitor)?);
        assert_eq!((&kept.root()?["name"][..], new.root()?.len()), (&b"b"[..], 0));
        for block in 0..new.geometry().all_blocks() {
            assert!(whole(&mut new, block)?.iter().all(|&byte| byte == 0xff));
        }
        verify(&mut kept, 200)
    });
}

#[test]
fn flash_with_an_ftl_has_no_dies_to_deal_and_is_left_as_it_was() {
    let spec = small(2, 1, 80);
    let layout = Layout::plan(&spec, Default::default(), 0).unwrap();
    let volume =
        Volume::create(Port::image(blank(&spec)), layout, FtlKind::default(), Default::default());
    let mut image = volume.unwrap().into_port().into_image().unwrap();
    let before = image.states().unwrap();
    let (mut image, result) =
        powered_until(image, u64::MAX, |it| tenant("a").attach_to(it).map(drop));
    assert_refused(result, "--open-channel");
    assert_eq!(image.states().unwrap(), before);
}

#[test]
fn one_copy_of_the_table_is_enough_and_with_none_nothing_is_erased() {
    let spec = small(2, 1, 12);
    let (mut image, ()) =
        powered(blank(&spec), |monitor| rewrite(&mut tenant("a").attach_to(monitor)?, 7));
    let states = image.states().unwrap();
    let own =
        (0..).zip(states).filter(|(_, it)| it.owner.is_some_and(|owner| owner.number() == 4094));
    let copies: Vec<u32> = own.map(|(block, _)| block).collect();
    for &block in &copies {
        (0..PAGES).for_each(|page| tear(&mut image, block, page));
        (image, ()) = powered(image, |monitor| verify(&mut tenant("a").attach_to(monitor)?, 7));
    }
    copies.iter().for_each(|&block| (0..PAGES).for_each(|page| tear(&mut image, block, page)));
    let before = image.states().unwrap();
    let (mut image, result) =
        powered_until(image, u64::MAX, |it| tenant("b").attach_to(it).map(drop));
    assert_refused(result, "damaged");
    assert_eq!((image.states().unwrap(), copies.len()), (before, 2));
}
