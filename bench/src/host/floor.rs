//! The least that a device in another thread can cost: hand a request to a thread that spins on
//! another core, and copy the data into shared memory and out again.

use std::hint::{black_box, spin_loop};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Instant;
use std::{io, thread};

use moneta_driver::ChannelMemory;

use crate::table::median;

const STORE_BYTES: usize = 4 << 20;

/// On a cache line of its own.
#[repr(align(128))]
struct Alone<T>(T);

fn wait_for(word: &AtomicU64, value: u64) {
    let mut spins = 0_u32;
    while word.load(Acquire) != value {
        spins = spins.wrapping_add(1);
        // The other thread may be waiting for this core.
        if spins.is_multiple_of(4096) { thread::yield_now() } else { spin_loop() }
    }
}

/// The median time, in nanoseconds.
pub fn floor_ns(bytes: usize, writes: bool, ops: u64) -> io::Result<f64> {
    let (asked, answered) = (Alone(AtomicU64::new(0)), Alone(AtomicU64::new(0)));
    let (shared, _) = ChannelMemory::create()?;
    thread::scope(|scope| {
        scope.spawn(|| {
            let (mut store, mut random) = (vec![2_u8; STORE_BYTES], fastrand::Rng::with_seed(1));
            for turn in 1..=ops {
                let place = &mut store[random.usize(..STORE_BYTES / bytes) * bytes..][..bytes];
                wait_for(&asked.0, turn);
                if writes {
                    shared.read(0, place)
                } else {
                    shared.write(0, place)
                }
                answered.0.store(turn, Release);
            }
            black_box(store);
        });
        let mut own = vec![3; bytes];
        let request = |turn| {
            let start = Instant::now();
            if writes {
                shared.write(0, &own);
            }
            asked.0.store(turn, Release);
            wait_for(&answered.0, turn);
            if !writes {
                shared.read(0, black_box(&mut own));
            }
            start.elapsed().as_nanos() as f64
        };
        Ok(median((1..=ops).map(request).collect()))
    })
}
