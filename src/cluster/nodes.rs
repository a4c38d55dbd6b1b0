//! Powers up the nodes that this process runs: all in lock step, or one on an interface.

use std::path::Path;

use anyhow::Result;
use moneta_abi::media::Shape;
use moneta_abi::network::{FRAGMENT_BYTES, JUMBO_FRAGMENT_BYTES, mtu_for};
use moneta_driver::Device;
use moneta_fabric::{Fabric, Interface, Station};
use moneta_host::cluster_images::open_image;

use crate::device::DeviceOptions;
use moneta_config::ClusterFile;

#[derive(clap::Args)]
pub struct Wiring {
    /// Run only this node, and reach the others through --interface
    #[arg(long, value_name = "NODE", requires = "interface")]
    node: Option<String>,
    /// An Ethernet interface, such as one end of a veth pair. It needs CAP_NET_RAW
    #[arg(long, value_name = "NAME", requires = "node")]
    interface: Option<String>,
}

/// The nodes that this process is to run. Nothing has been opened yet but the interface.
pub struct Chosen {
    pub nodes: Vec<usize>,
    interface: Option<Interface>,
}

pub struct Running {
    pub fabric: Fabric,
    is_wired: bool,
}

impl Wiring {
    pub fn choose(&self, description: &ClusterFile, without: &[String]) -> Result<Chosen> {
        let absent =
            without.iter().map(|name| description.node_named(name)).collect::<Result<Vec<_>>>()?;
        let (Some(node), Some(interface)) = (&self.node, &self.interface) else {
            let nodes =
                (0..description.media.len()).filter(|node| !absent.contains(node)).collect();
            return Ok(Chosen { nodes, interface: None });
        };
        let mtu =
            mtu_for(if description.cluster.jumbo { JUMBO_FRAGMENT_BYTES } else { FRAGMENT_BYTES });
        Ok(Chosen {
            nodes: vec![description.node_named(node)?],
            interface: Some(Interface::open(interface, mtu)?),
        })
    }
}

impl Chosen {
    pub fn is_wired(&self) -> bool {
        self.interface.is_some()
    }

    /// Their images, with their shapes.
    pub fn media<'a>(
        &'a self,
        description: &'a ClusterFile,
    ) -> impl Iterator<Item = (&'a Path, Shape)> {
        self.nodes
            .iter()
            .filter_map(|&node| description.media[node].as_ref())
            .map(|(path, shape)| (&**path, *shape))
    }

    /// `on_failure` is called if a node on an interface stops.
    pub fn start(
        self,
        description: &ClusterFile,
        options: &DeviceOptions,
        on_failure: impl FnOnce() + Send + 'static,
    ) -> Result<Running> {
        let (clock, mut started) = (options.cluster_clock()?, Vec::new());
        for &node in &self.nodes {
            let image = description.media[node]
                .as_ref()
                .map(|(path, shape)| open_image(path, *shape, true))
                .transpose()?;
            let station = Station { cluster: description.cluster.number, node };
            started.push((node, options.node(image, station, started.is_empty())?));
        }
        let Some(interface) = self.interface else {
            let fabric = Fabric::switched(description.media.len(), clock, 0);
            started.into_iter().for_each(|(port, node)| fabric.plug(port, node));
            return Ok(Running { fabric, is_wired: false });
        };
        let (_, node) = started.pop().expect("an interface comes with a node");
        Ok(Running { fabric: Fabric::wired(node, interface, on_failure)?, is_wired: true })
    }
}

impl Running {
    /// Becomes a node's host, which resets the node.
    pub fn drive(&self, node: usize, options: &DeviceOptions) -> Result<Device> {
        options.drive(self.fabric.host(if self.is_wired { 0 } else { node }))
    }

    pub fn stop(self) -> Result<()> {
        self.fabric.stop().map_err(anyhow::Error::from_boxed)
    }
}
