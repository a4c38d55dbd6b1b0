//! Whatever happens, a get gives the last value that was set, or nothing.

use std::collections::HashMap;
use std::task::Poll;

use moneta_abi::nand::Layout;
use moneta_cache::{Cache, Cleaning, Error, Level, MAX_VALUE_BYTES, Result, Spare, Start};
use moneta_sim::{Options, Rtl, Stress};

use crate::rig::*;

struct Load {
    random: fastrand::Rng,
    keys: u32,
    largest: usize,
    /// For each key that may be there, its value's seed and length.
    values: HashMap<u32, (u64, usize)>,
    /// Gets that other clients have begun, and that go on while the key changes.
    waiting: [Option<u32>; 4],
    hits: u32,
    misses: u32,
}

impl Load {
    fn new(seed: u64, keys: u32, largest: usize) -> Self {
        let random = fastrand::Rng::with_seed(seed);
        Self {
            random,
            keys,
            largest,
            values: HashMap::new(),
            waiting: [None; _],
            hits: 0,
            misses: 0,
        }
    }

    fn check(&mut self, key: u32, found: Option<Vec<u8>>) {
        match (found, self.values.get(&key)) {
            (None, None) => {}
            (None, Some(_)) => (self.misses, _) = (self.misses + 1, self.values.remove(&key)),
            (Some(value), expected) => {
                assert!(
                    expected.is_some_and(|&(seed, bytes)| value == pattern(seed, bytes)),
                    "key {key} is stale"
                );
                self.hits += 1;
            }
        }
    }

    fn run(&mut self, cache: &mut Cache, steps: u32) -> Result<()> {
        for _ in 0..steps {
            let among = if self.random.bool() { self.keys } else { 20 };
            let key = self.random.u32(..among);
            match self.random.u32(..1000) {
                0..500 => {
                    let most =
                        [100, 3000, 3000, 12_000, self.largest][self.random.usize(..401) / 100];
                    let (seed, bytes) =
                        (self.random.u64(..), self.random.usize(..=most.min(self.largest)));
                    set(cache, key, &pattern(seed, bytes))?;
                    self.values.insert(key, (seed, bytes));
                }
                500..550 => {
                    cache.remove(&key.to_le_bytes());
                    self.values.remove(&key);
                }
                550 if self.random.u8(..10) == 0 => {
                    cache.clear_at(0);
                    self.values.clear();
                }
                550..700 => self.check(key, get(cache, key)?.map(|item| item.value)),
                _ => {
                    let client = self.random.usize(..self.waiting.len());
                    let key = *self.waiting[client].get_or_insert(key);
                    if let Poll::Ready(found) =
                        cache.get(client as u64 + 1, &key.to_le_bytes(), true)?
                    {
                        self.waiting[client] = None;
                        self.check(key, found.map(|item| item.value));
                    }
                }
            }
        }
        Ok(())
    }

    /// Returns the items that are there.
    fn read_all(&mut self, cache: &mut Cache) -> Result<u64> {
        for key in 0..self.keys {
            self.check(key, get(cache, key)?.map(|item| item.value));
        }
        Ok(self.values.len() as u64)
    }
}

fn every_policy_at(level: Level) {
    let spares = [Spare::Queueing, Spare::Heuristic, Spare::Fixed(0.25)];
    for (seed, ((_, cleaning), spare)) in (0..).zip(Cleaning::ALL.into_iter().zip(spares)) {
        let (mut options, mut load) = (at(level), Load::new(seed, 2000, MAX_VALUE_BYTES));
        (options.cleaning, options.spare) = (cleaning, spare);
        options.memory_bytes = seed << 19;
        let mut cache = new_cache(&small(), options);
        load.run(&mut cache, 30_000).unwrap();
        cache.drain().unwrap();
        let (found, stats) = (load.read_all(&mut cache).unwrap(), cache.stats());
        assert_eq!(stats.items, found);
        assert!(
            stats.erases > 1000 && load.hits > 3000 && load.misses > 0,
            "{stats:?}, {} hits",
            load.hits
        );
        assert_eq!(stats.bytes_copied > 0, cleaning != Cleaning::Drop || stats.slabs_levelled > 0);
    }
}

#[test]
fn at_the_raw_level() {
    every_policy_at(Level::Raw);
}

#[test]
fn at_the_function_level() {
    every_policy_at(Level::Function);
}

#[test]
fn at_the_policy_level() {
    every_policy_at(Level::Policy);
}

#[test]
fn on_a_page_mapped_ftl() {
    every_policy_at(Level::Baseline);
}

#[test]
fn on_the_gateware_under_stalls() {
    let (mut options, mut load) = (Options::default(), Load::new(1, 60, 3000));
    options.stress = Some(Stress::new(1));
    let flash = tenant_on(Rtl::nand(blank(&small()), &options).unwrap(), small()).unwrap();
    let mut cache = open(flash, at(Level::Raw)).unwrap();
    load.run(&mut cache, 600).unwrap();
    load.read_all(&mut cache).unwrap();
    assert!(load.misses == 0 && cache.stats().pages_read > 20, "{:?}", cache.stats());
}

#[test]
fn a_clean_stop_keeps_every_item_and_its_attributes() {
    for (_, level) in Level::ALL {
        let (mut image, mut load, mut cas) = (blank(&small()), Load::new(1, 300, 50_000), 0);
        for round in 0..8 {
            (image, cas) = powered(image, |flash| {
                let mut cache = open(flash, at(level))?;
                assert_eq!(cache.start(), if round == 0 { Start::New } else { Start::Warm });
                assert_eq!(cache.new_cas(), cas + 1);
                let misses = load.misses;
                assert_eq!(
                    (cache.stats().items, load.read_all(&mut cache)?),
                    (load.values.len() as u64, cache.stats().items)
                );
                assert_eq!(load.misses, misses);
                load.run(&mut cache, 2000)?;
                cache.drain()?;
                load.read_all(&mut cache)?;
                let cas = cache.new_cas();
                cache.close().map(|_| cas)
            });
        }
    }
}

#[test]
fn a_full_cache_drops_only_enough_to_save_its_index() {
    let (image, before) = powered(blank(&small()), |flash| {
        let mut cache = open(flash, at(Level::Raw))?;
        (0..30_000).try_for_each(|key| set(&mut cache, key, &pattern(key.into(), 300)))?;
        let items = cache.stats().items;
        cache.close().map(|_| items)
    });
    powered(image, |flash| {
        let mut cache = open(flash, at(Level::Raw))?;
        assert!((before * 95 / 100..before).contains(&cache.stats().items));
        get(&mut cache, 29_999).map(|item| assert!(item.unwrap().value == pattern(29_999, 300)))
    });
}

#[test]
fn no_cut_brings_back_a_value_that_was_replaced() {
    let (mut starts, mut cuts_while_stopping) = (HashMap::new(), 0);
    for (seed, (_, level)) in (0..8).zip(Level::ALL.into_iter().cycle()) {
        let (mut image, mut load) = (blank(&small()), Load::new(seed, 100, 50_000));
        for _ in 0..125 {
            let (fails_ns, steps) = (load.random.u64(..6_000_000), load.random.u32(..150));
            let result;
            let mut is_stopping = false;
            (image, result) = powered_until(image, fails_ns, |flash| {
                let mut cache = open(flash, at(level))?;
                *starts.entry(format!("{:?}", cache.start())).or_insert(0) += 1;
                load.read_all(&mut cache)?;
                load.run(&mut cache, steps)?;
                is_stopping = true;
                cache.close()
            });
            if let Err(error) = result {
                assert!(error.to_string().contains("power has failed"), "{error}");
                cuts_while_stopping += u32::from(is_stopping);
            }
        }
    }
    assert!(
        starts["Warm"] > 100 && starts["AfterCrash"] > 100 && cuts_while_stopping > 30,
        "{starts:?} {cuts_while_stopping}"
    );
}

#[test]
fn a_change_of_level_starts_empty() {
    let mut image = blank(&small());
    for (round, level) in
        [Level::Raw, Level::Policy, Level::Baseline, Level::Function, Level::Policy]
            .into_iter()
            .enumerate()
    {
        (image, _) = powered(image, |flash| {
            let (mut cache, mut load) =
                (open(flash, at(level))?, Load::new(round as u64, 300, 50_000));
            assert_eq!(cache.start(), if round == 0 { Start::New } else { Start::AtAnotherLevel });
            load.run(&mut cache, 3000)?;
            cache.close()
        });
    }
}

#[test]
fn pages_that_are_lost_are_misses() {
    let (spec, mut load) = (small(), Load::new(1, 1000, 50_000));
    let (mut image, _) = powered(blank(&spec), |flash| {
        let mut cache = open(flash, at(Level::Raw))?;
        load.run(&mut cache, 2000)?;
        cache.close()
    });
    for block in 0..20 {
        let place = spec.geometry.place(block);
        image.write_word(place.channel, Layout(spec.geometry).seal_word(place, 3), 0).unwrap();
    }
    powered(image, |flash| {
        let mut cache = open(flash, at(Level::Raw))?;
        load.read_all(&mut cache)?;
        assert!(load.misses > 5 && u64::from(load.misses) == cache.stats().wasted_reads);
        load.run(&mut cache, 10_000)
    });
}

#[test]
fn flash_that_wears_out_shrinks_the_cache_and_then_stops_it() {
    for level in [Level::Raw, Level::Function] {
        let (mut spec, mut load) = (small(), Load::new(1, 2000, 50_000));
        spec.reliability.endurance = 20;
        let mut cache = new_cache(&spec, at(level));
        let slabs = cache.stats().slabs;
        let error = load.run(&mut cache, 1_000_000).unwrap_err();
        assert!(
            matches!(error, Error::TooSmall { .. }) && cache.stats().slabs < slabs / 2,
            "{error}"
        );
    }
}

#[test]
fn a_tenant_with_other_data_or_a_newer_cache_is_left_alone() {
    type Prepare = fn(&mut moneta_flash::library::Raw) -> moneta_flash::Result<()>;
    let cases: [(Prepare, &str); 3] = [
        (|flash| flash.write(5, 0, b"mine"), "another program's data"),
        (|flash| flash.set_root("objects", b""), "another program's data"),
        (|flash| flash.set_root("cache", &[2, 0, 0, 0, 9]), "version 2"),
    ];
    for (prepare, words) in cases {
        let (mut image, ()) = powered(blank(&small()), |mut flash| Ok(prepare(&mut flash)?));
        let before = image.states().unwrap();
        let (mut image, result) =
            powered_until(image, u64::MAX, |flash| open(flash, at(Level::Raw)).map(drop));
        assert!(
            result.unwrap_err().to_string().contains(words) && image.states().unwrap() == before
        );
    }
}

#[test]
fn a_writer_that_waits_is_not_passed_by_one_that_never_stops() {
    let (mut cache, value) = (new_cache(&small(), at(Level::Raw)), [0; 3 * SLAB]);
    let flood = |cache: &mut Cache| {
        while cache.reserve(1, value.len()).is_ready() {
            cache.set(b"flood", &value, Default::default()).unwrap();
        }
    };
    flood(&mut cache);
    assert!(cache.reserve(2, 1).is_pending());
    while !cache.take_woken().contains(&2) {
        assert!(cache.wait().unwrap());
    }
    // The other thread is quicker.
    flood(&mut cache);
    assert!(cache.reserve(2, 1).is_ready() && cache.reserve(2, 1).is_pending());
}
