use std::sync::{Arc, Mutex};

use moneta_abi::nand::{Geometry, Request, Spec};
use moneta_driver::{Backend, Device, Driver, Media};
use moneta_flash::library::{Raw, SharedMonitor, TenantOptions};
use moneta_flash::{Flash, Monitor, Result};
use moneta_image::NandImage;
use moneta_model::Model;
use moneta_sim::Tap;

pub const PAGE: u32 = 1024;
pub const PAGES: u32 = 4;

/// Its times are short.
pub fn small(channels: u32, dies: u32, blocks: u32) -> Spec {
    let geometry = Geometry {
        channels,
        dies,
        planes: 1,
        blocks,
        pages: PAGES,
        page_bytes: PAGE,
        spare_bytes: 16,
    };
    let mut spec = Spec::new(geometry);
    spec.timing.levels = 1;
    (spec.timing.read_ns[0], spec.timing.program_ns[0], spec.timing.erase_ns) =
        (2000, 6000, 20_000);
    spec.timing.bus_mb_per_s = 200;
    spec
}

pub fn blank(spec: &Spec) -> NandImage {
    NandImage::scratch("test", spec).unwrap()
}

pub fn flash_on(backend: impl Backend + 'static, spec: Spec) -> Result<Flash> {
    Flash::new(Driver::new(Device::open(Box::new(backend), &Media::nand("test", spec))?))
}

pub fn monitor(spec: &Spec) -> SharedMonitor {
    Monitor::new(flash_on(Model::computing_nand(blank(spec)).unwrap(), *spec).unwrap())
        .unwrap()
        .into()
}

/// Runs `work` until it ends or the power fails, and then cuts the power. Returns how it ended.
pub fn powered_until<T>(
    image: NandImage,
    fails_ns: u64,
    work: impl FnOnce(&SharedMonitor) -> Result<T>,
) -> (NandImage, Result<T>) {
    let spec = *image.spec();
    let model =
        Arc::new(Mutex::new(Model::computing_nand(image).unwrap().with_power_until(fails_ns)));
    let result = flash_on(Tap(Arc::clone(&model)), spec)
        .and_then(Monitor::new)
        .and_then(|it| work(&it.into()));
    (Arc::into_inner(model).unwrap().into_inner().unwrap().into_flash().unwrap(), result)
}

pub fn powered<T>(
    image: NandImage,
    work: impl FnOnce(&SharedMonitor) -> Result<T>,
) -> (NandImage, T) {
    let (image, result) = powered_until(image, u64::MAX, work);
    (image, result.unwrap())
}

pub fn tenant(name: &str) -> TenantOptions {
    TenantOptions::new(name).unwrap()
}

pub fn pattern(seed: u64, bytes: u32) -> Vec<u8> {
    let mut data = vec![0; bytes as usize];
    fastrand::Rng::with_seed(seed).fill(&mut data);
    data
}

pub fn block_of(seed: impl Into<u64>) -> Vec<u8> {
    pattern(seed.into(), PAGES * PAGE)
}

pub fn whole(flash: &mut Raw, block: u32) -> Result<Vec<u8>> {
    flash.read(block, 0..PAGES * PAGE)
}

/// Erases each block and writes it, all at once. Its data is that of `seed` plus its number.
pub fn rewrite(flash: &mut Raw, seed: u32) -> Result<()> {
    for block in 0..flash.geometry().all_blocks() {
        flash.submit(Request::Erase { block }, Vec::new(), 0)?;
        flash.submit_write(block, 0, block_of(seed + block), 0)?;
    }
    while let Some(done) = flash.wait()? {
        done.into_result()?;
    }
    Ok(())
}

pub fn verify(flash: &mut Raw, seed: u32) -> Result<()> {
    for block in 0..flash.geometry().all_blocks() {
        assert!(whole(flash, block)? == block_of(seed + block), "block {block}");
    }
    Ok(())
}

pub fn assert_refused<T>(result: Result<T>, words: &str) {
    let said = result.err().expect("it should fail").to_string();
    assert!(said.contains(words), "{said}");
}

/// Makes a page unreadable.
pub fn tear(image: &mut NandImage, block: u32, page: u32) {
    let (geometry, place) = (image.spec().geometry, image.spec().geometry.place(block));
    image
        .write_word(place.channel, moneta_abi::nand::Layout(geometry).seal_word(place, page), 0)
        .unwrap();
}
