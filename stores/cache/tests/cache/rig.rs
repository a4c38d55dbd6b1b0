use std::sync::{Arc, Mutex};
use std::task::Poll;

use moneta_abi::nand::{Geometry, Spec};
use moneta_cache::memcached::{Pause, Service, Session};
use moneta_cache::{Attributes, Cache, Item, Level, Options, Result};
use moneta_driver::{Backend, Device, Driver, Media};
use moneta_flash::library::{Raw, SharedMonitor, TenantOptions};
use moneta_flash::{Flash, Monitor};
use moneta_image::NandImage;
use moneta_model::Model;
use moneta_sim::Tap;

pub const PAGE: usize = 2048;
pub const SLAB: usize = 16 * PAGE;
pub const NOW: u32 = 1_800_000_000;

/// About 6 MiB, with short times.
pub fn small() -> Spec {
    let geometry = Geometry {
        channels: 2,
        dies: 1,
        planes: 1,
        blocks: 100,
        pages: 16,
        page_bytes: PAGE as u32,
        spare_bytes: 16,
    };
    let mut spec = Spec::new(geometry);
    spec.timing.levels = 1;
    (spec.timing.read_ns[0], spec.timing.program_ns[0], spec.timing.erase_ns) =
        (2000, 6000, 20_000);
    spec.timing.bus_mb_per_s = 400;
    spec.reliability.bad_blocks = 0.02;
    spec
}

pub fn blank(spec: &Spec) -> NandImage {
    NandImage::scratch("test", spec).unwrap()
}

pub fn at(level: Level) -> Options {
    let mut options = Options::default();
    (options.level, options.seed) = (level, Some(1));
    options
}

pub fn tenant_on(backend: impl Backend + 'static, spec: Spec) -> moneta_flash::Result<Raw> {
    let flash =
        Flash::new(Driver::new(Device::open(Box::new(backend), &Media::nand("test", spec))?))?;
    TenantOptions::new("cache")?
        .all_free_dies()
        .attach_to(&SharedMonitor::from(Monitor::new(flash)?))
}

pub fn open(flash: Raw, options: Options) -> Result<Cache> {
    let mut cache = Cache::open(flash, options)?;
    cache.set_now(NOW);
    Ok(cache)
}

pub fn new_cache(spec: &Spec, options: Options) -> Cache {
    open(tenant_on(Model::computing_nand(blank(spec)).unwrap(), *spec).unwrap(), options).unwrap()
}

/// Runs `work` until it ends or the power fails, and then cuts the power.
pub fn powered_until<T>(
    image: NandImage,
    fails_ns: u64,
    work: impl FnOnce(Raw) -> Result<T>,
) -> (NandImage, Result<T>) {
    let spec = *image.spec();
    let model =
        Arc::new(Mutex::new(Model::computing_nand(image).unwrap().with_power_until(fails_ns)));
    let result = tenant_on(Tap(Arc::clone(&model)), spec).map_err(Into::into).and_then(work);
    (Arc::into_inner(model).unwrap().into_inner().unwrap().into_flash().unwrap(), result)
}

pub fn powered<T>(image: NandImage, work: impl FnOnce(Raw) -> Result<T>) -> (NandImage, T) {
    let (image, result) = powered_until(image, u64::MAX, work);
    (image, result.unwrap())
}

fn wait_for_turn(cache: &mut Cache) -> Result<()> {
    while !cache.take_woken().contains(&0) {
        assert!(cache.wait()?, "a client waits, and the flash is idle");
    }
    Ok(())
}

pub fn get(cache: &mut Cache, key: u32) -> Result<Option<Item>> {
    loop {
        match cache.get(0, &key.to_le_bytes(), true)? {
            Poll::Ready(item) => return Ok(item),
            Poll::Pending => wait_for_turn(cache)?,
        }
    }
}

pub fn set(cache: &mut Cache, key: u32, value: &[u8]) -> Result<()> {
    while cache.reserve(0, value.len()).is_pending() {
        wait_for_turn(cache)?;
    }
    cache.set(&key.to_le_bytes(), value, Attributes::default())
}

pub fn pattern(seed: u64, bytes: usize) -> Vec<u8> {
    let mut data = vec![0; bytes];
    fastrand::Rng::with_seed(seed).fill(&mut data);
    data
}

/// Sends some bytes, and returns all the replies and whether the session has ended.
pub fn exchange(service: &mut Service, session: &mut Session, input: &[u8]) -> (Vec<u8>, bool) {
    let mut replies = Vec::new();
    session.receive(input);
    loop {
        let pause = session.run(service).unwrap();
        replies.extend(session.output());
        session.note_sent(session.output().len());
        match pause {
            Pause::Pending => wait_for_turn(&mut service.cache).unwrap(),
            Pause::NeedsInput | Pause::Ended => return (replies, pause == Pause::Ended),
            _ => {}
        }
    }
}

/// Stores enough to push every earlier item out of RAM.
pub fn push_to_flash(cache: &mut Cache) {
    set(cache, u32::MAX, &[0; SLAB]).unwrap();
    cache.remove(&u32::MAX.to_le_bytes());
    cache.drain().unwrap();
}
