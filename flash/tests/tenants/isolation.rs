//! What a busy neighbour does to a tenant's latency, on the device's clock.

use moneta_abi::nand::{Request, Spec};
use moneta_driver::Backend;
use moneta_flash::Monitor;
use moneta_flash::library::{Raw, SharedMonitor};
use moneta_model::Model;
use moneta_sim::{Options, Rtl};

use crate::rig::*;

/// Keeps every die busy with erases, programs and reads.
fn keep_busy(flash: &mut Raw) {
    while flash.poll().unwrap().is_some() {}
    let geometry = flash.geometry();
    for die in 0..geometry.all_dies() {
        if flash.load(die) == 0 {
            let (block, bytes) = (die * geometry.blocks, geometry.block_bytes() as u32);
            flash.submit(Request::Erase { block }, Vec::new(), 0).unwrap();
            flash.submit_write(block, 0, vec![7; bytes as usize], 0).unwrap();
            flash.submit_read(block, 0..bytes, 0).unwrap();
        }
    }
}

/// Of random reads of a page, one at a time.
fn p99_ns(flash: &mut Raw, mut neighbour: Option<&mut Raw>, reads: usize) -> f64 {
    let (geometry, mut random) = (flash.geometry(), fastrand::Rng::with_seed(1));
    let mut read = |_| {
        flash
            .submit_read(
                random.u32(..geometry.all_dies()) * geometry.blocks,
                0..geometry.page_bytes,
                0,
            )
            .unwrap();
        loop {
            neighbour.iter_mut().for_each(|it| keep_busy(it));
            if let Some(done) = flash.poll().unwrap() {
                break done.latency_ns;
            }
        }
    };
    let mut latencies: Vec<_> = (0..reads).map(&mut read).collect();
    latencies.sort();
    latencies[reads * 99 / 100] as f64
}

/// The reader's p99 over its p99 alone, with the neighbour on other channels and then on its own.
fn ratios(backend: impl Backend + 'static, spec: Spec, reads: usize) -> [f64; 2] {
    let monitor = SharedMonitor::from(Monitor::new(flash_on(backend, spec).unwrap()).unwrap());
    let half = spec.geometry.capacity() / 6;
    let mut reader = tenant("reader").channels([0, 1]).bytes(half).attach_to(&monitor).unwrap();
    let geometry = reader.geometry();
    (0..geometry.all_dies()).for_each(|die| reader.write(die * geometry.blocks, 0, &[7]).unwrap());
    let alone = p99_ns(&mut reader, None, reads);
    [("apart", [2, 3]), ("beside", [0, 1])].map(|(name, channels)| {
        let mut neighbour = tenant(name).channels(channels).attach_to(&monitor).unwrap();
        let ratio = p99_ns(&mut reader, Some(&mut neighbour), reads) / alone;
        println!(
            "isolation: {name}: {ratio:.4} of {alone} ns; the neighbour did {:?}",
            neighbour.traffic()
        );
        assert!(neighbour.traffic().pages_programmed > reads as u64 / 2);
        ratio
    })
}

fn slc() -> Spec {
    let mut spec = *moneta_config::media_named("slc").unwrap().as_nand().unwrap();
    spec.geometry.blocks = 12;
    spec
}

#[test]
fn a_tenant_on_other_channels_moves_the_p99_by_under_5_percent() {
    let [apart, beside] = ratios(Model::computing_nand(blank(&slc())).unwrap(), slc(), 5000);
    assert!(apart < 1.05 && beside > 1.5);
}

#[test]
fn the_same_holds_on_the_gateware() {
    let [apart, beside] =
        ratios(Rtl::nand(blank(&slc()), &Options::default()).unwrap(), slc(), 200);
    assert!(apart < 1.05 && beside > 1.5);
}
