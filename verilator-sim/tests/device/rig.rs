use std::sync::{Arc, Mutex, MutexGuard};

use moneta_abi::counters::Counter;
use moneta_abi::media::Shape;
use moneta_abi::table::Rights;
use moneta_abi::{ChannelId, Command, Operation, Status, Tag, memory};
use moneta_driver::{Device, Done, Doorbells, Media, OpenChannel};
use moneta_image::Image;
use moneta_sim::{Options, Rtl, Stress, Tap};

/// Names another build of the core for these tests to run on.
pub const CORE_VARIABLE: &str = "MONETA_TEST_CORE";

pub struct Rig {
    pub device: Device,
    tap: Tap<Rtl>,
}

/// A small array full of seeded bytes.
pub fn filled(controllers: usize, lines: u32) -> Image {
    let mut image = Image::scratch(Shape { controllers, lines }).unwrap();
    let mut data = vec![0; image.shape().capacity() as usize];
    fastrand::Rng::with_seed(7).fill(&mut data);
    image.write_array(0, &data).unwrap();
    image
}

pub fn tag(index: usize) -> Tag {
    Tag::new(index).unwrap()
}

pub fn command(operation: Operation, address: u64, length: u64) -> Command {
    Command::new(operation, address, length).unwrap()
}

pub fn buffer(channel: &OpenChannel, tag: Tag, length: usize) -> Vec<u8> {
    let mut data = vec![0; length];
    channel.memory.read(memory::slice(tag), &mut data);
    data
}

impl Rig {
    /// On the reference link, or with a seed on an awkward one.
    pub fn new(image: Image, stress_seed: Option<u64>) -> Self {
        let mut options = Options::default();
        options.stress = stress_seed.map(Stress::new);
        options.core = std::env::var_os(CORE_VARIABLE).map(Into::into);
        println!("stress seed {stress_seed:?}");
        Self::with(image, &options)
    }

    pub fn with(image: Image, options: &Options) -> Self {
        Self::open(Tap(Arc::new(Mutex::new(Rtl::new(image, options).unwrap()))))
    }

    fn open(tap: Tap<Rtl>) -> Self {
        Self {
            device: Device::open(Box::new(Tap(Arc::clone(&tap.0))), &Media::default()).unwrap(),
            tap,
        }
    }

    /// Hands the running core to a new driver, which resets it.
    pub fn reopen(self) -> Self {
        Self::open(self.tap)
    }

    pub fn cut_power(self) -> Image {
        drop(self.device);
        Arc::into_inner(self.tap.0).unwrap().into_inner().unwrap().into_image()
    }

    pub fn rtl(&self) -> MutexGuard<'_, Rtl> {
        self.tap.0.lock().unwrap()
    }

    /// What is on the media, read without the device.
    pub fn contents(&self) -> Vec<u8> {
        self.rtl().image().read_array(0..self.device.geometry().capacity).unwrap()
    }

    /// A channel that may read and write the whole array.
    pub fn channel(&mut self) -> OpenChannel {
        let channel = self.device.open_channel(Doorbells::Local).unwrap();
        let everything = 0..(self.device.geometry().capacity / 4096) as u32;
        self.device.grant(channel.id, Some(everything), Rights::READ_WRITE).unwrap();
        channel
    }

    /// Waits until at least `count` commands have ended.
    pub fn finish(&mut self, count: usize) -> Vec<Done> {
        let mut done = Vec::new();
        let enough = |device: &mut Device| {
            done.extend(device.take_done());
            Ok(done.len() >= count)
        };
        self.device.wait("finish the test's commands", enough).unwrap();
        done
    }

    pub fn execute(&mut self, channel: ChannelId, command: Command) -> Done {
        self.device.ring(channel, Tag::FIRST, command);
        self.finish(1)[0]
    }

    pub fn status(&mut self, channel: ChannelId, command: Command) -> Status {
        self.execute(channel, command).status
    }

    pub fn run_until_idle(&mut self) {
        self.device.wait("go idle", |device| Ok(!device.step()?)).unwrap();
    }

    pub fn counter(&mut self, counter: Counter) -> u64 {
        self.device.counters().unwrap().get(counter)
    }
}
