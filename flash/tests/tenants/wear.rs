//! Blocks that fail, and dies that change tenants.

use moneta_abi::nand::{Fault, Outcome};
use moneta_flash::library::{Raw, SharedMonitor};
use moneta_flash::{Error, Monitor, Result};
use moneta_sim::{Options, Rtl, Stress};

use crate::rig::*;

#[test]
fn blocks_that_fail_are_replaced_unseen_until_the_spares_run_out() {
    let mut spec = small(1, 2, 300);
    spec.reliability.endurance = 30;
    let (mut image, mut passes, mut last) = (blank(&spec), 0, Ok(()));
    while last.is_ok() {
        (image, last) = powered_until(image, u64::MAX, |monitor| {
            let mut flash = tenant("a").all_free_dies().attach_to(monitor)?;
            if passes > 0 {
                (0..8).for_each(|block| {
                    assert!(whole(&mut flash, block).unwrap() == block_of(passes + block))
                });
            }
            passes += 1;
            for block in 0..8 {
                flash.erase(block)?;
                flash.write(block, 0, &block_of(passes + block))?;
            }
            Ok(())
        });
    }
    let worn_out = [Fault::ProgramFailed, Fault::EraseFailed].map(Outcome::Fault);
    assert!(
        matches!(last, Err(Error::Failed(_, outcome)) if worn_out.contains(&outcome)),
        "{last:?}"
    );
    let states = image.states().unwrap();
    let bad = || states.iter().filter(|state| state.is_bad);
    // The die has five spares. A failed program leaves pages, and a failed erase none.
    assert!(
        bad().count() >= 6
            && bad().any(|it| it.write_pointer > 1)
            && bad().any(|it| it.write_pointer == 0)
    );
}

/// The hot tenant has work in flight at every step of the levelling. Returns the widest gap between the dies at the end.
fn run_hot_beside_cold(monitor: &SharedMonitor, passes: u32) -> Result<f64> {
    let (mut hot, mut cold) =
        (tenant("hot").attach_to(monitor)?, tenant("cold").attach_to(monitor)?);
    rewrite(&mut cold, 5000)?;
    cold.set_root("kept", b"through every move")?;
    for pass in 0..passes {
        rewrite(&mut hot, pass)?;
        while {
            for block in 0..hot.geometry().all_blocks() {
                hot.submit_read(block, 0..PAGES * PAGE, block.into())?;
            }
            let has_more = monitor.lock().level_wear()?;
            while let Some(done) = hot.wait()? {
                assert!(done.data == block_of(u64::from(pass) + done.token));
            }
            has_more
        } {}
    }
    verify(&mut cold, 5000)?;
    assert_eq!(cold.root()?["kept"], b"through every move");
    let tenants = monitor.lock().tenants()?;
    Ok((tenants[0].mean_erases - tenants[1].mean_erases).abs())
}

#[test]
fn a_hot_and_a_cold_tenant_swap_dies_while_they_run() {
    let gaps = [u32::MAX, 10].map(|gap| {
        let monitor = monitor(&small(1, 2, 20));
        monitor.lock().set_wear_gap(gap);
        (run_hot_beside_cold(&monitor, 200).unwrap(), monitor.lock().swaps())
    });
    assert!(matches!(gaps, [(150.0.., 0), (..12.0, 5..=12)]), "{gaps:?}");
}

#[test]
fn the_gateware_does_the_same_under_stalls() {
    let (spec, mut options) = (small(1, 2, 8), Options::default());
    options.stress = Some(Stress::new(1));
    let mut monitor =
        Monitor::new(flash_on(Rtl::nand(blank(&spec), &options).unwrap(), spec).unwrap()).unwrap();
    monitor.set_wear_gap(2);
    let monitor = SharedMonitor::from(monitor);
    run_hot_beside_cold(&monitor, 5).unwrap();
    assert_eq!(monitor.lock().swaps(), 1);
}

#[test]
fn a_tenant_that_asked_for_its_channels_stays_on_them() {
    let monitor = monitor(&small(2, 1, 20));
    monitor.lock().set_wear_gap(2);
    let mut flash = tenant("a").channels([1]).attach_to(&monitor).unwrap();
    for pass in 0..20 {
        rewrite(&mut flash, pass).unwrap();
        while monitor.lock().level_wear().unwrap() {}
    }
    assert_eq!(monitor.lock().tenants().unwrap()[0].dies, [[1, 0]]);
}

#[test]
fn a_page_that_was_lost_stays_lost_when_its_block_moves() {
    let (mut image, ()) =
        powered(blank(&small(1, 2, 12)), |it| rewrite(&mut tenant("a").attach_to(it)?, 0));
    tear(&mut image, 0, 1);
    let is_lost = |flash: &mut Raw| {
        assert_eq!(
            flash.read(0, 2 * PAGE..3 * PAGE).unwrap(),
            block_of(0_u32)[2 * PAGE as usize..][..PAGE as usize]
        );
        matches!(whole(flash, 0), Err(Error::Failed(_, Outcome::Fault(Fault::Uncorrectable))))
    };
    (image, ()) = powered(image, |monitor| {
        let mut flash = tenant("a").attach_to(monitor)?;
        monitor.lock().set_wear_gap(2);
        while monitor.lock().swaps() < 2 {
            (1..flash.geometry().all_blocks()).try_for_each(|block| flash.erase(block))?;
            while monitor.lock().level_wear()? {}
            assert!(is_lost(&mut flash));
        }
        Ok(())
    });
    (image, ()) = powered(image, |monitor| {
        let mut flash = tenant("a").attach_to(monitor)?;
        assert!(is_lost(&mut flash));
        rewrite(&mut flash, 0).map(|()| assert!(!is_lost(&mut flash)))
    });
    powered(image, |monitor| verify(&mut tenant("a").attach_to(monitor)?, 0));
}
