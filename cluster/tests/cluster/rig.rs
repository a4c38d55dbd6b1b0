use std::collections::BTreeMap;
use std::fs::File;
use std::path::PathBuf;
use std::sync::Barrier;
use std::thread;
use std::time::Duration;

use moneta_abi::counters::NetworkCounter;
use moneta_abi::media::Shape;
use moneta_abi::table::Rights;
use moneta_abi::{Command, Operation, Status, Tag, memory};
use moneta_cluster::{Cluster, ClusterHost, JoinOptions, Member, Result};
use moneta_driver::{Clock, Device, Done, Doorbells, Media, OpenChannel};
use moneta_fabric::{Fabric, Faults, Station};
use moneta_image::Image;
use moneta_model::Model;
use moneta_sim::{Options, Rtl, Stress};

/// Short, since the gateware is simulated through every time-out.
pub const TIMEOUT: Duration = Duration::from_micros(20);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Rtl,
    Model,
    /// Every other node of each.
    Mixed,
}

pub struct Host {
    pub device: Device,
    /// It may read and write every region.
    pub channel: OpenChannel,
}

pub struct Rig {
    pub cluster: Cluster,
    pub fabric: Fabric,
    pub hosts: BTreeMap<usize, Host>,
    pub exclusive: bool,
    pub media: Media,
    pub stress: Option<Stress>,
    kind: Kind,
    shapes: Vec<Option<Shape>>,
    folder: tempfile::TempDir,
}

impl Rig {
    /// Each node has this many controllers and about 200 KiB, or no media. None is powered yet.
    pub fn plan(kind: Kind, controllers: &[usize], seed: u64) -> Self {
        println!("{kind:?}, seed {seed}");
        let shape = |&controllers: &usize| {
            (controllers > 0).then(|| Shape { controllers, lines: 24 / controllers as u32 })
        };
        let shapes: Vec<_> = controllers.iter().map(shape).collect();
        let member = |(name, shape): (char, &Option<Shape>)| Member {
            name: name.into(),
            bytes: shape.map_or(0, Shape::capacity),
        };
        let mut cluster = Cluster::new(7, ('a'..).zip(&shapes).map(member).collect());
        (cluster.timeout, cluster.jumbo) = (Some(TIMEOUT), seed % 2 == 1);
        let (fabric, folder) = (
            Fabric::switched(shapes.len(), Clock::Simulated, seed),
            tempfile::tempdir_in("/dev/shm").unwrap(),
        );
        Self {
            cluster,
            fabric,
            hosts: BTreeMap::new(),
            exclusive: false,
            media: Media::default(),
            stress: None,
            kind,
            shapes,
            folder,
        }
    }

    pub fn mirrored(mut self) -> Self {
        self.cluster.mirror = true;
        self
    }

    /// Formats the cluster, and has these nodes' hosts join it.
    pub fn start(mut self, hosts: &[usize]) -> Self {
        (0..self.shapes.len()).for_each(|node| self.power_up(node));
        let devices: Vec<Device> = hosts.iter().map(|&node| self.open(node)).collect();
        for (&node, device) in hosts.iter().zip(devices) {
            self.join_with(node, device, |joining| joining.format = node == hosts[0]).unwrap();
        }
        self
    }

    pub fn power_up(&self, node: usize) {
        let path = self.image_path(node);
        let image = self.shapes[node].map(|shape| {
            match File::options().read(true).write(true).create_new(true).open(&path) {
                Ok(file) => Image::create_node(file, &path, shape).unwrap(),
                Err(_) => Image::open_node(&path, true).unwrap(),
            }
        });
        let (station, mut options) =
            (Station { cluster: self.cluster.number, node }, Options::default());
        options.stress = self.stress;
        let is_rtl = self.kind == Kind::Rtl || self.kind == Kind::Mixed && node.is_multiple_of(2);
        self.fabric.plug(
            node,
            if is_rtl { Rtl::node(image, &options, station) } else { Model::node(image, station) }
                .unwrap(),
        );
    }

    pub fn cut_power(&mut self, node: usize) {
        self.hosts.remove(&node);
        self.fabric.unplug(node);
    }

    pub fn lose_media(&mut self, node: usize) {
        self.cut_power(node);
        std::fs::remove_file(self.image_path(node)).unwrap();
    }

    pub fn image_path(&self, node: usize) -> PathBuf {
        self.folder.path().join(node.to_string())
    }

    /// Stops the cluster in good order, does something meanwhile, and starts only these nodes.
    pub fn restart(&mut self, nodes: &[usize], meanwhile: impl FnOnce(&mut Self)) {
        self.hosts.values_mut().for_each(|host| host.device.leave().unwrap());
        (0..self.shapes.len()).for_each(|node| self.cut_power(node));
        meanwhile(self);
        nodes.iter().for_each(|&node| self.power_up(node));
    }

    fn open(&self, node: usize) -> Device {
        Device::open(self.fabric.host(node), &self.media).unwrap()
    }

    /// Resets the node first, as a new daemon would.
    pub fn join(&mut self, node: usize, force: bool) -> Result<()> {
        self.join_with(node, self.open(node), |joining| joining.force = force)
    }

    fn join_with(
        &mut self,
        node: usize,
        mut device: Device,
        change: impl FnOnce(&mut JoinOptions),
    ) -> Result<()> {
        let mut joining = JoinOptions::default();
        joining.exclusive = self.exclusive;
        joining.report = Some(Box::new(move |news| println!("host {node}: {news}")));
        change(&mut joining);
        device.join(&self.cluster, joining)?;
        self.add_host(node, device)
    }

    /// Each on a thread of its own.
    pub fn join_at_once(&mut self, nodes: &[usize]) {
        let mut devices: Vec<Device> = nodes.iter().map(|&node| self.open(node)).collect();
        let start = Barrier::new(nodes.len());
        let join = |device: &mut Device| {
            start.wait();
            device.join(&self.cluster, JoinOptions::default()).unwrap();
        };
        thread::scope(|threads| {
            devices.iter_mut().for_each(|device| drop(threads.spawn(|| join(device))));
        });
        nodes.iter().zip(devices).for_each(|(&node, device)| self.add_host(node, device).unwrap());
    }

    fn add_host(&mut self, node: usize, mut device: Device) -> Result<()> {
        let channel = device.open_channel(Doorbells::Local)?;
        let blocks = device
            .address_ranges()
            .into_iter()
            .map(|region| (region.start / 4096) as u32..(region.end / 4096) as u32);
        device.grant(channel.id, blocks, Rights::READ_WRITE)?;
        self.hosts.insert(node, Host { device, channel });
        Ok(())
    }

    pub fn device(&mut self, node: usize) -> &mut Device {
        &mut self.hosts.get_mut(&node).unwrap().device
    }

    pub fn set_faults(&self, change: impl FnOnce(&mut Faults)) {
        self.fabric.switch(|switch| change(&mut switch.faults));
    }

    /// Lets every host take a step. Time passes even if all are idle.
    pub fn step(&mut self) -> Vec<(usize, Done)> {
        let (mut done, mut busy) = (Vec::new(), false);
        for (&node, Host { device, .. }) in &mut self.hosts {
            busy |= device.step().unwrap_or(false);
            done.extend(device.take_done().into_iter().map(|done| (node, done)));
        }
        if !busy {
            self.hosts.values_mut().for_each(|host| host.device.wake_supervisor());
        }
        done
    }

    pub fn run_until(&mut self, what: &str, mut holds: impl FnMut(&mut Self) -> bool) {
        for _ in 0..2_000_000 {
            if holds(self) {
                return;
            }
            self.step();
        }
        panic!("it never came about that {what}");
    }

    pub fn run_until_whole(&mut self) {
        // The first host's view may be older than what has just happened.
        let until_ns = self.now_ns() + 40 * TIMEOUT.as_nanos() as u64;
        self.run_until("the cluster was whole", |rig| {
            rig.now_ns() > until_ns && rig.hosts.values().next().unwrap().device.is_cluster_whole()
        });
    }

    pub fn now_ns(&self) -> u64 {
        self.fabric.host(0).now_ns()
    }

    fn execute(
        &mut self,
        node: usize,
        operation: Operation,
        address: u64,
        length: usize,
    ) -> Status {
        let Host { device, channel } = self.hosts.get_mut(&node).unwrap();
        device.ring(
            channel.id,
            Tag::FIRST,
            Command::global(operation, address, length as u64).unwrap(),
        );
        for _ in 0..2_000_000 {
            if let Some((_, done)) = self.step().pop() {
                return done.status;
            } else if self.device(node).stopped().is_some() {
                return Status::Pending;
            }
        }
        panic!("the command did not end");
    }

    /// `Pending` if the host has stopped.
    pub fn write(&mut self, node: usize, address: u64, data: &[u8]) -> Status {
        self.hosts[&node].channel.memory.write(memory::slice(Tag::FIRST), data);
        self.execute(node, Operation::Write, address, data.len())
    }

    pub fn read(
        &mut self,
        node: usize,
        address: u64,
        length: usize,
    ) -> std::result::Result<Vec<u8>, Status> {
        let (status, mut data) =
            (self.execute(node, Operation::Read, address, length), vec![0; length]);
        self.hosts[&node].channel.memory.read(memory::slice(Tag::FIRST), &mut data);
        if status == Status::Ok { Ok(data) } else { Err(status) }
    }

    pub fn start_of(&self, region: usize) -> u64 {
        self.cluster.regions()[region].addresses.start
    }

    /// Any node's, with a host or without.
    pub fn counter(&self, node: usize, counter: NetworkCounter) -> u64 {
        self.fabric.host(node).load(&[counter.offset()]).unwrap()[0]
    }

    pub fn total(&self, counter: NetworkCounter) -> u64 {
        (0..self.shapes.len()).map(|node| self.counter(node, counter)).sum()
    }

    /// Cuts all power, and returns each copy of each region from the images.
    pub fn into_copies(mut self) -> Vec<Vec<Vec<u8>>> {
        (0..self.shapes.len()).for_each(|node| self.cut_power(node));
        let copy = |(node, start): (usize, u64), length: u64| {
            let image = Image::open_node(&self.image_path(node), false).unwrap();
            image.read_array(start..start + length).unwrap()
        };
        let regions = self.cluster.regions().into_iter();
        regions
            .map(|it| {
                it.copies
                    .iter()
                    .map(|&place| copy(place, it.addresses.end - it.addresses.start))
                    .collect()
            })
            .collect()
    }
}
