//! Runs a plan on every node of a cluster at once, in lock step round the reference switch.

use moneta_abi::command::MAX_CAPACITY;
use moneta_abi::counters::NetworkCounter;
use moneta_abi::network::{JUMBO_FRAGMENT_BYTES, mtu_for};
use moneta_block::{BlockDevice, Pcm};
use moneta_cluster::{Cluster, ClusterHost, JoinOptions, Member};
use moneta_driver::{Backend, Clock, Device, Driver};
use moneta_fabric::{Fabric, Node, Station};
use moneta_image::Image;

use crate::{ClusterReport, Error, Plan, Report, Spread};

impl Plan {
    /// Runs a plan that has a [`Spread`], on scratch images of at least `bytes`. `node` powers up each
    /// node, and `drive` opens it.
    #[doc(hidden)]
    pub fn run_cluster<E: From<Error>>(
        &self,
        bytes: u64,
        controllers: usize,
        clock: Clock,
        mut node: impl FnMut(Image, Station) -> Result<Box<dyn Node>, E>,
        mut drive: impl FnMut(Box<dyn Backend>) -> Result<Device, E>,
    ) -> Result<Report, E> {
        let spread = self
            .workload
            .spread
            .ok_or_else(|| Error::Workload("this load is for one device".into()))?;
        let (cluster, images) = self.images(spread, bytes, controllers)?;
        let fabric = Fabric::switched(spread.nodes, clock, self.workload.seed);
        for (port, image) in images.into_iter().enumerate() {
            fabric.plug(port, node(image, Station { cluster: cluster.number, node: port })?);
        }
        let drivers = (0..spread.nodes)
            .map(|port| drive(fabric.host(port)).map(Driver::new))
            .collect::<Result<Vec<_>, E>>()?;

        // Every member of a shared cluster may do I/O, so one host can watch over it for all.
        let mut joining = JoinOptions::default();
        joining.format = true;
        drivers[0].lock().join(&cluster, joining).map_err(Error::from)?;
        fabric.switch(|switch| switch.faults.loss = spread.loss);
        let mut arrays: Vec<Pcm> = drivers.iter().cloned().map(Pcm::new).collect();
        let mut devices: Vec<_> = arrays.iter_mut().map(|it| it as &mut dyn BlockDevice).collect();
        let mut report = self.run_on(&mut devices)?;

        let total = |counter| {
            drivers
                .iter()
                .map(|driver| driver.lock().network_counter(counter))
                .sum::<Result<u64, _>>()
                .map_err(Error::from)
        };
        report.cluster = Some(ClusterReport {
            spread,
            frames: total(NetworkCounter::FramesSent)?,
            retransmissions: total(NetworkCounter::Retransmissions)?,
            pauses: total(NetworkCounter::PausesSent)? + total(NetworkCounter::PausesReceived)?,
        });
        Ok(report)
    }

    fn images(
        &self,
        spread: Spread,
        bytes: u64,
        controllers: usize,
    ) -> Result<(Cluster, Vec<Image>), Error> {
        let needed = self.region_bytes() * (1 + u64::from(spread.mirror));
        let shape = moneta_image::shape_for(bytes.max(needed), controllers)?;
        let member = |node: usize| Member { name: node.to_string(), bytes: shape.capacity() };
        let mut cluster = Cluster::new(1, (0..spread.nodes).map(member).collect());
        (cluster.mirror, cluster.jumbo) =
            (spread.mirror, spread.mtu >= mtu_for(JUMBO_FRAGMENT_BYTES));

        let mut images =
            (0..spread.nodes).map(|_| Image::scratch(shape)).collect::<Result<Vec<_>, _>>()?;
        let regions = cluster.regions();
        self.fill(|address, data| {
            let mut copies = regions[(address / MAX_CAPACITY) as usize].copies.iter();
            copies.try_for_each(|&(node, start)| {
                images[node].write_array(start + address % MAX_CAPACITY, data)
            })
        })?;
        Ok((cluster, images))
    }
}
