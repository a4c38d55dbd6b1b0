use std::sync::{Arc, Mutex, MutexGuard};

use moneta_abi::counters::NandCounter;
use moneta_abi::nand::{BlockState, Geometry, Outcome, Owner, Request, Rights, Spec};
use moneta_abi::{ChannelId, Completion};
use moneta_driver::{Device, Driver, Media};
use moneta_flash::{Ended, Flash};
use moneta_image::NandImage;
use moneta_sim::{Options, Rtl, Stress, Tap};

use crate::rig::CORE_VARIABLE;

pub const PAGE: u32 = 1024;
/// With the spare area.
pub const RAW: u32 = PAGE + 48;

/// No count in it is a power of two that need not be, and its times are short.
pub fn small() -> Spec {
    let mut spec = Spec::new(Geometry {
        channels: 2,
        dies: 3,
        planes: 2,
        blocks: 3,
        pages: 6,
        page_bytes: PAGE,
        spare_bytes: RAW - PAGE,
    });
    spec.timing.levels = 3;
    spec.timing.read_ns = [400, 800, 600, 0];
    spec.timing.program_ns = [1500, 3000, 2000, 0];
    spec.timing.erase_ns = 6000;
    spec.timing.bus_mb_per_s = 400;
    spec
}

pub fn owner(number: u64) -> Owner {
    Owner::new(number).unwrap()
}

pub fn bytes(seed: u64, length: u32) -> Vec<u8> {
    let mut data = vec![0; length as usize];
    fastrand::Rng::with_seed(seed).fill(&mut data);
    data
}

/// On the reference link, or with a seed on an awkward one.
pub fn options(stress_seed: Option<u64>) -> Options {
    let mut options = Options::default();
    options.stress = stress_seed.map(Stress::new);
    options.core = std::env::var_os(CORE_VARIABLE).map(Into::into);
    options
}

pub struct Rig {
    pub flash: Flash,
    /// It works for owner 1, and has claimed nothing unless the rig is from `new`.
    pub queue: ChannelId,
    rtl: Arc<Mutex<Rtl>>,
}

impl Rig {
    /// New flash, all of which the queue may use.
    pub fn new(spec: &Spec) -> Self {
        Self::on(NandImage::scratch("test", spec).unwrap(), &options(None)).claiming_all()
    }

    pub fn on(image: NandImage, options: &Options) -> Self {
        let media = Media::nand("test", *image.spec());
        let rtl = Arc::new(Mutex::new(Rtl::nand(image, options).unwrap()));
        let device = Device::open(Box::new(Tap(Arc::clone(&rtl))), &media).unwrap();
        let mut flash = Flash::new(Driver::new(device)).unwrap();
        Self { queue: flash.open_queue(owner(1), Completion::Dma).unwrap(), flash, rtl }
    }

    pub fn claiming_all(mut self) -> Self {
        self.flash.claim(self.queue, 0..self.flash.geometry().all_blocks(), Rights::ALL).unwrap();
        self
    }

    pub fn rtl(&self) -> MutexGuard<'_, Rtl> {
        self.rtl.lock().unwrap()
    }

    pub fn cut_power(self) -> NandImage {
        drop(self.flash);
        Arc::into_inner(self.rtl).unwrap().into_inner().unwrap().into_flash().unwrap()
    }

    pub fn run_on(&mut self, queue: ChannelId, request: Request, data: &[u8]) -> Ended {
        self.flash.submit(queue, request, data, 0).unwrap();
        self.flash.wait().unwrap().remove(0)
    }

    pub fn program(&mut self, block: u32, page: u32, data: &[u8]) -> Outcome {
        self.run_on(self.queue, Request::Program { block, page, length: data.len() as u32 }, data)
            .outcome
    }

    pub fn erase(&mut self, block: u32) -> Outcome {
        self.run_on(self.queue, Request::Erase { block }, &[]).outcome
    }

    /// A whole page, with its spare area.
    pub fn read(&mut self, block: u32, page: u32) -> Result<Vec<u8>, Outcome> {
        let length = self.flash.geometry().raw_page_bytes();
        let ended = self.run_on(self.queue, Request::Read { block, page, column: 0, length }, &[]);
        if ended.outcome == Outcome::Ok { Ok(ended.data) } else { Err(ended.outcome) }
    }

    pub fn state(&mut self, block: u32) -> BlockState {
        BlockState::from_bytes(&self.run_on(self.queue, Request::State { block }, &[]).data)
            .unwrap()
    }

    pub fn total(&self, counter: NandCounter) -> u64 {
        self.flash.driver().lock().counters().unwrap().each_channel(counter).sum()
    }
}
