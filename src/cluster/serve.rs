use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use moneta_block::nbd::{Export, Listener};
use moneta_block::raw::Disk;
use moneta_block::{Endpoint, Locality, Pcm, RawServer};
use moneta_cluster::{Cluster, ClusterHost, JoinOptions};
use moneta_driver::{Device, Driver};
use moneta_fs::Server;
use moneta_host::mount_point;

use super::nodes::{Chosen, Wiring};
use crate::device::DeviceOptions;
use moneta_config::ClusterFile;
use moneta_config::parse_chance;
use moneta_host::cluster_images::create_image;
use moneta_host::signals::Events;

/// Run a cluster's nodes until SIGTERM or Ctrl-C: all in lock step, or one on a real interface
///
/// A node that is given nothing to serve has no host, and only serves the other nodes. `NODE=` can be
/// left out for the first node that runs here.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  moneta cluster serve cluster.toml --mount a=data
  moneta cluster serve raw.toml --nbd a=a.sock --nbd b=b.sock --backend model
  moneta cluster serve cluster.toml --node b --interface veth0")]
pub struct Arguments {
    /// The cluster's TOML file
    file: PathBuf,
    /// Mount the file system through this node. One node at a time can
    #[arg(long, value_name = "NODE=DIR", conflicts_with_all = ["nbd", "clients"])]
    mount: Option<String>,
    /// Export a raw cluster through this node, as `moneta export` does
    #[arg(long, value_name = "NODE=SOCKET")]
    nbd: Vec<String>,
    /// Give this user's programs the direct path to a raw cluster through this node
    #[arg(long, value_name = "NODE=SOCKET")]
    clients: Vec<String>,
    /// Leave this node off, as if it had failed
    #[arg(long, value_name = "NODE", conflicts_with = "node")]
    without: Vec<String>,
    /// Have the switch lose this share of the frames, such as 1%
    #[arg(long, value_name = "SHARE", conflicts_with = "node", value_parser = parse_chance)]
    loss: Option<f64>,
    /// Go on without a quorum, and take over from a host that hangs. Whatever only the missing nodes have is lost
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    wiring: Wiring,
    #[command(flatten)]
    device: DeviceOptions,
}

enum Service {
    Mount(PathBuf),
    Nbd(Endpoint),
    Clients(PathBuf),
}

enum Serving {
    Mount(Server),
    Nbd(Export),
    Clients(RawServer),
}

impl Arguments {
    fn services(
        &self,
        description: &ClusterFile,
        chosen: &Chosen,
    ) -> Result<Vec<(usize, Service)>> {
        let mut services: Vec<(usize, Service)> = Vec::new();
        let mut add = |text: &str, service: fn(&str) -> Result<Service>| {
            let (node, place) = match text.split_once('=').filter(|(name, _)| !name.contains('/')) {
                Some((name, place)) => (description.node_named(name)?, place),
                None => (chosen.nodes.first().copied().unwrap_or(0), text),
            };
            let name = &description.cluster.nodes[node].name;
            ensure!(
                chosen.nodes.contains(&node),
                "node {name} does not run here, so it cannot serve {place}"
            );
            ensure!(!place.is_empty(), "name a path after {text}");
            ensure!(
                services.iter().all(|(other, _)| *other != node),
                "node {name} can serve only one thing. Name another node for {place}"
            );
            services.push((node, service(place)?));
            Ok(())
        };
        let endpoint = |text: &str| {
            crate::export::parse_endpoint(text)
                .map(Service::Nbd)
                .map_err(|error| anyhow!("{text}: {error}"))
        };
        self.mount.iter().try_for_each(|text| add(text, |dir| Ok(Service::Mount(dir.into()))))?;
        self.nbd.iter().try_for_each(|text| add(text, endpoint))?;
        self.clients
            .iter()
            .try_for_each(|text| add(text, |socket| Ok(Service::Clients(socket.into()))))?;
        ensure!(
            chosen.is_wired() || !services.is_empty(),
            "nothing could reach these nodes. Add --mount, --nbd or --clients"
        );
        Ok(services)
    }
}

/// A node on its own may be waiting to be formatted, and a mirrored one can be rebuilt.
fn make_missing_images(description: &ClusterFile, chosen: &Chosen) -> Result<()> {
    let (missing, present): (Vec<_>, Vec<_>) =
        chosen.media(description).partition(|(path, _)| path.symlink_metadata().is_err());
    for (path, shape) in missing {
        let name = path.display();
        ensure!(
            chosen.is_wired() || !present.is_empty(),
            "{name} does not exist. Make the images with `moneta cluster format`"
        );
        ensure!(
            chosen.is_wired() || description.cluster.mirror,
            "{name} does not exist. Put it back, or go on --without its node"
        );
        create_image(path, shape, false)?;
        moneta_host::note(format_args!("{name} did not exist, and starts blank"));
    }
    Ok(())
}

pub fn main(arguments: &Arguments) -> Result<()> {
    let Arguments { file, device: options, .. } = arguments;
    let events = Events::catching(&[libc::SIGTERM, libc::SIGINT, libc::SIGHUP])?;
    let description = ClusterFile::read(file)?;
    let chosen = arguments.wiring.choose(&description, &arguments.without)?;
    let services = arguments.services(&description, &chosen)?;
    options.cluster_clock()?;
    if let [(_, Service::Mount(dir))] = &services[..] {
        mount_point::allow_many_clients();
        chosen
            .media(&description)
            .map(|(path, _)| path)
            .chain([&**file])
            .try_for_each(|path| mount_point::check(path, dir))?;
        mount_point::prepare(dir)?;
    }
    make_missing_images(&description, &chosen)?;
    let first = chosen.nodes[0];
    let running = chosen.start(&description, options, events.on_end())?;
    running.fabric.switch(|switch| switch.faults.loss = arguments.loss.unwrap_or(0.0));

    // A reset would make a node that is already a member look as if it had crashed, so all come first.
    let devices = services
        .iter()
        .map(|&(node, _)| running.drive(node, options))
        .collect::<Result<Vec<_>>>()?;
    let (mut drivers, mut servings) = (Vec::new(), Vec::new());
    let started = services.iter().zip(devices).try_for_each(|((node, service), device)| {
        let name = &description.cluster.nodes[*node].name;
        drivers.push(join(device, &description, name, service, arguments.force)?);
        servings.push(service.start(
            drivers[drivers.len() - 1].clone(),
            file,
            (&description.cluster, *node),
            &events,
        )?);
        anyhow::Ok(())
    });
    if started.is_ok() {
        if services.is_empty() {
            moneta_host::note(format_args!(
                "serving the other nodes as {}",
                description.cluster.nodes[first].name
            ));
        }
        events.receiver.recv()?;
    }

    let mut outcome = started.with_context(|| format!("cannot serve {}", file.display()));
    let mut servings = servings.into_iter();
    for driver in drivers {
        let stopped = servings.next().map_or(Ok(()), Serving::stop);
        let left = driver.lock().leave();
        outcome = outcome.and(stopped).and(left.map_err(Into::into));
    }
    outcome.and(running.stop())
}

fn join(
    mut device: Device,
    description: &ClusterFile,
    name: &str,
    service: &Service,
    force: bool,
) -> Result<Driver> {
    let (mut joining, name) = (JoinOptions::default(), name.to_owned());
    (joining.exclusive, joining.force) = (matches!(service, Service::Mount(_)), force);
    joining.report = Some(Box::new(move |news| moneta_host::note(format_args!("{name}: {news}"))));
    device.join(&description.cluster, joining)?;
    Ok(Driver::new(device))
}

impl Service {
    fn start(
        &self,
        driver: Driver,
        file: &Path,
        (cluster, node): (&Cluster, usize),
        events: &Events,
    ) -> Result<Serving> {
        let mut device = Box::new(Pcm::new(driver.clone()));
        let (serving, place) = match self {
            Self::Mount(dir) => {
                let server = crate::serve::mount(driver, &file.canonicalize()?, dir, &[], events)?;
                (Serving::Mount(server), format!("on {}", dir.display()))
            }
            Self::Nbd(endpoint) => {
                let listener = Listener::bind(endpoint, Disk::find(&mut *device, false)?)?;
                let place = format!("at {}", listener.endpoint());
                (Serving::Nbd(Export::start(listener, device, events.on_end())?), place)
            }
            Self::Clients(socket) => (
                Serving::Clients(RawServer::start(
                    socket,
                    device,
                    localities(cluster, node),
                    events.on_end(),
                )?),
                format!("at {}", socket.display()),
            ),
        };
        let name = &cluster.nodes[node].name;
        moneta_host::note(format_args!("serving {} through {name} {place}", file.display()));
        Ok(serving)
    }
}

fn localities(cluster: &Cluster, node: usize) -> Vec<Locality> {
    let regions = cluster.regions().into_iter();
    let copies = regions.map(|region| region.copies.iter().position(|&(holder, _)| holder == node));
    copies.map(|copy| Locality { is_home: copy == Some(0), is_local: copy.is_some() }).collect()
}

impl Serving {
    fn stop(self) -> Result<()> {
        match self {
            Self::Mount(server) => server.stop()?,
            Self::Nbd(export) => drop(export.stop()?),
            Self::Clients(server) => server.stop(),
        }
        Ok(())
    }
}
