//! The power fails at seeded times, while tenants come and go, and dies are swapped.

use moneta_flash::Result;
use moneta_flash::library::SharedMonitor;

use crate::rig::*;

/// What has been acknowledged.
#[derive(Default)]
struct Known {
    has_kept: bool,
    /// The last counter that the root record took.
    counter: u32,
    /// `None` while it is being made or released.
    has_guest: Option<bool>,
    swaps: u64,
    cuts_in_swaps: u32,
    is_swapping: bool,
}

fn work(monitor: &SharedMonitor, known: &mut Known) -> Result<()> {
    monitor.lock().set_wear_gap(2);
    let has_guest = monitor.lock().tenants()?.iter().any(|it| it.name == "guest");
    assert!(known.has_guest.is_none_or(|it| it == has_guest));
    let mut kept = tenant("kept").attach_to(monitor)?;
    if !known.has_kept {
        rewrite(&mut kept, 9000)?;
        known.has_kept = true;
    }
    verify(&mut kept, 9000)?;
    let mut hot = tenant("hot").attach_to(monitor)?;
    let counter =
        hot.root()?.get("counter").map_or(0, |it| u32::from_le_bytes(it[..].try_into().unwrap()));
    assert!((known.counter..=known.counter + 1).contains(&counter));
    known.counter = counter;

    loop {
        let had_guest = monitor.lock().tenants()?.iter().any(|it| it.name == "guest");
        known.has_guest = None;
        if had_guest {
            monitor.lock().release("guest")?;
        } else if let Ok(mut guest) = tenant("guest").attach_to(monitor) {
            for block in 0..guest.geometry().all_blocks() {
                assert!(
                    whole(&mut guest, block)?.iter().all(|&byte| byte == 0xff),
                    "another's data"
                );
            }
            guest.write(0, 0, &block_of(1_u32))?;
        }
        known.has_guest = Some(monitor.lock().tenants()?.iter().any(|it| it.name == "guest"))
            .filter(|&it| it || had_guest);
        rewrite(&mut hot, 0)?;
        hot.set_root("counter", &(known.counter + 1).to_le_bytes())?;
        known.counter += 1;
        let before = monitor.lock().swaps();
        while monitor.lock().level_wear()? {
            known.is_swapping = monitor.lock().swaps() > before;
        }
        known.swaps += u64::from(std::mem::take(&mut known.is_swapping));
    }
}

#[test]
fn ownership_data_and_root_records_survive_cuts() {
    let (mut swaps, mut cuts_in_swaps) = (0, 0);
    for seed in 0..25 {
        let (mut image, mut known) = (blank(&small(1, 3, 10)), Known::default());
        let mut random = fastrand::Rng::with_seed(seed);
        for cut in 0..40 {
            let result;
            let longest_ns = [300_000, 3_000_000, 15_000_000][cut % 3];
            (image, result) =
                powered_until(image, random.u64(..longest_ns), |it| work(it, &mut known));
            assert_refused(result, "power has failed");
            known.cuts_in_swaps += u32::from(std::mem::take(&mut known.is_swapping));
        }
        (swaps, cuts_in_swaps) = (swaps + known.swaps, cuts_in_swaps + known.cuts_in_swaps);
    }
    assert!(swaps > 50 && cuts_in_swaps > 30, "{swaps} swaps, {cuts_in_swaps} cut");
}
