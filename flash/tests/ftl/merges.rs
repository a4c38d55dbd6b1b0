//! FAST's three merges, and DFTL's costs, counted by hand.

use moneta_block::Operation;
use moneta_flash::ftl::{Counts, Precondition, Tuning, Volume};

use crate::rig::*;

fn filled(name: &str, tune: impl FnOnce(&mut Tuning)) -> Volume {
    let mut tuning = Tuning::default();
    tune(&mut tuning);
    let mut volume = create(kind(name), tuning);
    volume.precondition(Precondition::Fill, |_, page| page.fill(1)).unwrap();
    volume
}

/// Switch, partial and full merges, copies and erases.
fn merges(pages: &[u64]) -> [u64; 5] {
    let mut volume = filled("fast", |it| it.log_share = 0.0);
    pages.iter().for_each(|page| write(&mut volume, page * PAGE..(page + 1) * PAGE, 2));
    let Counts { switch_merges, partial_merges, full_merges, pages_copied, erases, .. } =
        volume.counts();
    [switch_merges, partial_merges, full_merges, pages_copied, erases]
}

#[test]
fn a_block_that_is_rewritten_in_order_is_switched() {
    assert_eq!(merges(&[6, 7, 8, 9, 10, 11]), [1, 0, 0, 0, 1]);
}

#[test]
fn a_sequential_log_that_is_left_is_completed() {
    assert_eq!(merges(&[6, 7, 12]), [0, 1, 0, 4, 1]);
    assert_eq!(merges(&[6, 7, 10]), [0, 1, 0, 4, 1]);
}

#[test]
fn a_full_random_log_has_each_of_its_logical_blocks_rebuilt() {
    assert_eq!(merges(&[1, 2, 7, 13, 13, 3]), [0; 5]);
    assert_eq!(merges(&[1, 2, 7, 13, 13, 3, 20]), [0, 0, 3, 18, 4]);
}

#[test]
fn a_miss_in_dftl_costs_a_read_and_a_dirty_victim_one_read_and_one_write_for_its_whole_page() {
    let mut volume = filled("dftl", |_| {});
    volume.close().unwrap();
    let mut tuning = Tuning::default();
    tuning.map_cache_bytes = Some(4 * 8);
    let mut volume = Volume::mount(volume.into_port(), tuning, false).unwrap();
    let mut costs = |operation, page: u64| {
        let before = volume.counts();
        run(&mut volume, operation, page * PAGE..(page + 1) * PAGE, &[2; PAGE as usize]).unwrap();
        let after = volume.counts();
        [
            after.map_cache_hits - before.map_cache_hits,
            after.translation_reads - before.translation_reads,
            after.translation_writes - before.translation_writes,
        ]
    };
    // A translation page maps 256 pages.
    assert_eq!(costs(Operation::Write, 0), [0, 1, 0]);
    assert_eq!(costs(Operation::Write, 1), [0, 0, 0]);
    assert_eq!(costs(Operation::Read, 300), [0, 1, 0]);
    assert_eq!(costs(Operation::Read, 300), [1, 0, 0]);
    assert_eq!(costs(Operation::Read, 600), [0, 1, 0]);
    assert_eq!(costs(Operation::Read, 900), [0, 2, 1]);
    assert_eq!(costs(Operation::Read, 601), [0, 1, 0], "page 1 went with page 0");
    (700..710).for_each(|page| assert_eq!(costs(Operation::Read, page), [0, 0, 0]));
    assert_eq!(costs(Operation::Read, 300), [1, 0, 0], "a scan does not push out what was hit");
}
