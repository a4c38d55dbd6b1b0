//! What is kept, what is read, and how the blocks wear.

use moneta_cache::{Cleaning, Level};

use crate::rig::*;

#[test]
fn a_miss_reads_no_flash_and_a_hit_only_its_items_pages() {
    let mut cache = new_cache(&small(), at(Level::Raw));
    // With its key and its header, each item fills whole pages.
    let sizes = [1, 1, 3, 40, 2];
    (0..)
        .zip(sizes)
        .for_each(|(key, pages)| set(&mut cache, key, &vec![7; pages * PAGE - 24]).unwrap());
    push_to_flash(&mut cache);
    let mut pages_for = |key| {
        let before = cache.stats().pages_read;
        (get(&mut cache, key).unwrap().is_some(), (cache.stats().pages_read - before) as usize)
    };
    (0..).zip(sizes).for_each(|(key, pages)| assert_eq!(pages_for(key), (true, pages)));
    (5..2000).for_each(|key| assert_eq!(pages_for(key), (false, 0)));
}

#[test]
fn copying_keeps_cold_items_that_dropping_loses() {
    let kept = Cleaning::ALL.map(|(_, cleaning)| {
        let mut options = at(Level::Raw);
        options.cleaning = cleaning;
        let mut cache = new_cache(&small(), options);
        for key in 0..2000 {
            set(&mut cache, key, &[1; 500]).unwrap();
            (0..4).for_each(|_| set(&mut cache, u32::MAX, &[2; 2000]).unwrap());
            // The load is light, so the flash has time to copy.
            cache.drain().unwrap();
        }
        (0..2000).filter(|&key| get(&mut cache, key).unwrap().is_some()).count()
    });
    assert!(matches!(kept, [2000, 2000, ..1000]), "{kept:?}");
}

#[test]
fn a_slab_that_is_read_outlasts_those_that_are_not() {
    let mut cache = new_cache(&small(), at(Level::Raw));
    for key in 0..10_000 {
        set(&mut cache, key, &[1; 1000]).unwrap();
        assert!(key < 100 || key % 100 != 0 || get(&mut cache, 50).unwrap().is_some());
    }
    assert!(get(&mut cache, 0).unwrap().is_none() && get(&mut cache, 100).unwrap().is_none());
    assert!(cache.stats().free_slabs < cache.stats().slabs / 20);
}

#[test]
fn the_index_stays_within_its_memory() {
    let mut options = at(Level::Raw);
    options.index_bytes = 14 * 5000;
    let mut cache = new_cache(&small(), options);
    (0..50_000).for_each(|key| set(&mut cache, key, &[1; 40]).unwrap());
    cache.drain().unwrap();
    assert!((4000..=5000).contains(&cache.stats().items));
}

#[test]
fn blocks_whose_items_never_change_take_their_share_of_the_wear() {
    for level in [Level::Raw, Level::Function] {
        let mut spec = small();
        spec.reliability.endurance = 160;
        let (mut image, ()) = powered(blank(&spec), |flash| {
            let mut cache = open(flash, at(level))?;
            (0..3000).try_for_each(|key| set(&mut cache, key, &pattern(key.into(), 1000)))?;
            (0..6000).try_for_each(|_| set(&mut cache, u32::MAX, &[2; SLAB]))?;
            for key in 0..3000 {
                assert!(get(&mut cache, key)?.unwrap().value == pattern(key.into(), 1000));
            }
            Ok(())
        });
        let mut erases: Vec<_> = image.states().unwrap().iter().map(|state| state.erases).collect();
        erases.sort();
        // Bad blocks, spares and the records' blocks are under a tenth. Without levelling, half have no erase.
        assert!(erases[20] >= 10 && erases[199] < 55, "{level:?}: {erases:?}");
    }
}

#[test]
fn the_most_recently_used_items_are_read_from_ram() {
    let mut options = at(Level::Raw);
    options.memory_bytes = 200_000;
    let mut cache = new_cache(&small(), options);
    (0..1000).for_each(|key| set(&mut cache, key, &[1; 1000]).unwrap());
    cache.drain().unwrap();
    let reads_flash = [900, 0, 0, 700].map(|key| {
        let before = cache.stats().pages_read;
        get(&mut cache, key).unwrap().unwrap();
        cache.stats().pages_read > before
    });
    assert!(reads_flash == [false, true, false, true] && cache.stats().memory_bytes <= 200_000);
}

#[test]
fn a_burst_of_overwrites_spares_the_slabs_that_are_full_of_live_items() {
    let (mut cache, mut random) =
        (new_cache(&small(), at(Level::Raw)), fastrand::Rng::with_seed(1));
    (0..4000).for_each(|key| set(&mut cache, key, &[1; 1000]).unwrap());
    (0..30_000).for_each(|_| set(&mut cache, 10_000 + random.u32(..300), &[2; 1000]).unwrap());
    assert!((0..4000).all(|key| get(&mut cache, key).unwrap().is_some()));
}
