//! The images of a cluster's nodes: making, opening and checking them.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Result, ensure};
use moneta_abi::media::Shape;
use moneta_block::{ImageDevice, StoredRegion};
use moneta_cluster::Cluster;
use moneta_config::{ClusterFile, show_size};
use moneta_fs::Findings;
use moneta_image::Image;

const COMPARED_BYTES: u64 = 1 << 20;

pub fn create_image(path: &Path, shape: Shape, replace: bool) -> Result<()> {
    crate::files::create_file(path, replace, |file, path| {
        Ok(Image::create_node(file, path, shape)?.flush()?)
    })
}

pub fn open_image(path: &Path, shape: Shape, writable: bool) -> Result<Image> {
    let image = Image::open_node(path, writable)?;
    let found = image.shape();
    ensure!(
        found == shape,
        "{} has {} on {} controllers, and the cluster's file says otherwise. A node cannot be resized: put the file back as it was",
        path.display(),
        show_size(found.capacity()),
        found.controllers
    );
    Ok(image)
}

/// Checks the current copy of each region of a stopped cluster, and compares the mirrors.
pub fn check(ClusterFile { cluster, media }: &ClusterFile) -> Result<Findings> {
    let (mut images, mut labels) = (BTreeMap::<usize, Image>::new(), Vec::new());
    for (node, (path, shape)) in
        media.iter().enumerate().filter_map(|(node, media)| Some((node, media.as_ref()?)))
    {
        if cluster.mirror && !path.exists() {
            continue;
        }
        let (image, start) = (open_image(path, *shape, false)?, cluster.label_address(node));
        let label = image.read_array(start..start + Cluster::LABEL_BYTES as u64)?;
        labels.push((node, label.try_into().expect("that much was read")));
        images.insert(node, image);
    }
    let inspection = cluster.inspect(&labels)?;

    let (mut regions, mut problems, mut unfinished) = (Vec::new(), Vec::new(), Vec::new());
    for ((region, current), is_settled) in
        cluster.regions().into_iter().zip(inspection.current).zip(inspection.settled)
    {
        let home = &cluster.nodes[region.copies[0].0].name;
        ensure!(
            !current.is_empty(),
            "no image here has a current copy of the data of {home}. Put the missing one back"
        );
        let copy = |&(node, start): &(usize, u64)| StoredRegion {
            addresses: region.addresses.clone(),
            image: &images[&node],
            start,
        };
        let mut copies: Vec<StoredRegion> = current.iter().map(copy).collect();
        match &copies[..] {
            [one, other] if is_settled => {
                problems.extend(
                    first_difference(one, other)?
                        .map(|at| format!("the copies of the data of {home} differ at byte {at}")),
                );
            }
            _ if cluster.mirror => {
                unfinished.push(format!("the copies of the data of {home}, to resynchronise"))
            }
            _ => {}
        }
        regions.push(copies.swap_remove(0));
    }
    let mut findings = moneta_fs::check(&mut ImageDevice::of_regions(regions))?;
    findings.problems.extend(problems);
    findings.unfinished.extend(unfinished);
    Ok(findings)
}

fn first_difference(one: &StoredRegion, other: &StoredRegion) -> Result<Option<u64>> {
    let bytes = one.addresses.end - one.addresses.start;
    for at in (0..bytes).step_by(COMPARED_BYTES as usize) {
        let read = |copy: &StoredRegion| {
            copy.image.read_array(copy.start + at..copy.start + bytes.min(at + COMPARED_BYTES))
        };
        let (one, other) = (read(one)?, read(other)?);
        if one != other {
            return Ok((at..)
                .zip(one.iter().zip(&other))
                .find(|(_, (one, other))| one != other)
                .map(|(at, _)| at));
        }
    }
    Ok(None)
}
