//! Lays a workload out on a scratch image.

use std::ops::Range;

use moneta_abi::command::{MAX_CAPACITY, MAX_LENGTH};
use moneta_abi::memory::{BUFFER_BYTES, SLICE_BYTES};
use moneta_abi::table::MAX_NODES;
use moneta_abi::{BLOCK_BYTES, ChannelId, Tag};
use moneta_image::{Image, ImageError};

use crate::{Error, Job, Workload};

const DEFAULT_EXTENTS: usize = 1000;
const MAX_EXTENTS: usize = 1 << 20;
/// Requests of a channel go to at most this much data, unless its depth needs more. With large
/// requests, the rest of its extents are single blocks that only fill its tree.
const DATA_PER_CHANNEL: u64 = 128 << 20;
const DATA_FOR_LARGE_REQUESTS: u64 = 8 << 20;
/// The image is in memory.
const MAX_DATA: u64 = 4 << 30;
/// Requests smaller than this are spread this far apart.
const MIN_STRIDE: u64 = 512;

/// One channel's part of the image: places of `job.bs` bytes that its requests go to.
#[derive(Clone, Debug)]
pub(crate) struct Area {
    pub job: Job,
    pub job_index: usize,
    /// The node whose channel it is, and the regions over which its extents are dealt out.
    pub node: usize,
    regions: Vec<u64>,
    first_block: u64,
    extents: u64,
    /// The first extents, which hold the places, and the size of each.
    used_extents: u64,
    extent_blocks: u64,
    gap_blocks: u64,
    stride: u64,
}

impl Area {
    fn new(job: Job, job_index: usize, first_block: u64, extents: u64, adjacent: bool) -> Self {
        let stride = job.bs.max(MIN_STRIDE);
        let budget = if stride > BLOCK_BYTES { DATA_FOR_LARGE_REQUESTS } else { DATA_PER_CHANNEL };
        let used_extents = extents.min(budget / stride.max(BLOCK_BYTES));
        // A write keeps other requests away from its place, so there must be enough free ones.
        let least_places = if job.rw.writes() { 2 * job.iodepth as u64 } else { 1 }.max(16);
        let extent_blocks = (least_places.div_ceil(used_extents) * stride).div_ceil(BLOCK_BYTES);
        Self {
            job,
            job_index,
            node: 0,
            regions: vec![0],
            first_block,
            extents,
            used_extents,
            extent_blocks,
            gap_blocks: (!adjacent).into(),
            stride,
        }
    }

    fn extent(&self, index: u64) -> Range<u64> {
        let (blocks, region) =
            (self.extent_in_region(index), self.regions[index as usize % self.regions.len()]);
        let first = region * (MAX_CAPACITY / BLOCK_BYTES);
        first + blocks.start..first + blocks.end
    }

    fn extent_in_region(&self, index: u64) -> Range<u64> {
        let used = index.min(self.used_extents);
        let start =
            self.first_block + used * self.extent_blocks + (index - used) + index * self.gap_blocks;
        start..start + if index < self.used_extents { self.extent_blocks } else { 1 }
    }

    fn end_block(&self) -> u64 {
        self.extent_in_region(self.extents).start
    }

    pub fn extents(&self) -> impl Iterator<Item = Range<u32>> {
        (0..self.extents)
            .map(|index| self.extent(index))
            .map(|blocks| blocks.start as u32..blocks.end as u32)
    }

    fn places_per_extent(&self) -> u64 {
        self.extent_blocks * BLOCK_BYTES / self.stride
    }

    pub fn places(&self) -> u64 {
        self.used_extents * self.places_per_extent()
    }

    pub fn address(&self, place: u64) -> u64 {
        let per_extent = self.places_per_extent();
        self.extent(place / per_extent).start * BLOCK_BYTES + place % per_extent * self.stride
    }

    pub fn extent_of(&self, place: u64) -> Range<u32> {
        let blocks = self.extent(place / self.places_per_extent());
        blocks.start as u32..blocks.end as u32
    }
}

fn slices(bytes: u64) -> usize {
    (bytes as usize).div_ceil(SLICE_BYTES)
}

/// What a place holds after `writes` writes to it.
pub(crate) fn contents(address: u64, writes: u64, into: &mut [u8]) {
    fastrand::Rng::with_seed(address ^ writes << 40).fill(into);
}

/// Lowers a depth that does not fit in a channel's buffer until it does. Returns the channels of all jobs.
pub(crate) fn check_jobs(workload: &mut Workload) -> Result<usize, Error> {
    let refuse = |problem: String| Err(Error::Workload(problem));
    for job in &mut workload.jobs {
        if !(1..=MAX_LENGTH).contains(&job.bs) {
            return refuse(format!(
                "a request of {} bytes is not possible. Give 1 byte to 1 MiB",
                job.bs
            ));
        }
        if !(1..=Tag::COUNT).contains(&job.iodepth) {
            return refuse(format!(
                "a depth of {} is not possible. Give 1 to 64, or add channels",
                job.iodepth
            ));
        }
        if !(1..ChannelId::LIMIT).contains(&job.channels) {
            return refuse(format!("{} channels are not possible. Give 1 to 1023", job.channels));
        }
        job.iodepth = job.iodepth.min(BUFFER_BYTES / SLICE_BYTES / slices(job.bs));
    }
    let channels: usize = workload.jobs.iter().map(|job| job.channels).sum();
    if !(1..ChannelId::LIMIT).contains(&channels) {
        return refuse(format!("the jobs have {channels} channels in all. Give 1 to 1023"));
    }
    if workload.ops == 0 {
        return refuse("there is nothing to measure in 0 requests. Give at least 1".into());
    }
    Ok(channels)
}

/// A workload that has been checked and laid out.
#[derive(Clone, Debug)]
pub struct Plan {
    pub(crate) workload: Workload,
    pub(crate) areas: Vec<Area>,
    pub(crate) extents: usize,
}

impl Plan {
    /// A depth that does not fit in a channel's buffer is lowered until it does.
    pub fn new(mut workload: Workload) -> Result<Self, Error> {
        let refuse = |problem: String| Err(Error::Workload(problem));
        let channels = check_jobs(&mut workload)?;
        let extents = workload.extents.unwrap_or(DEFAULT_EXTENTS.min(MAX_NODES / channels));
        if extents == 0 || extents > MAX_EXTENTS / channels {
            return refuse(format!(
                "{extents} extents are not possible. Give 1 to {}",
                MAX_EXTENTS / channels
            ));
        }

        let mut areas: Vec<Area> = Vec::new();
        let targets = workload.spread.map_or(Ok(vec![vec![0]]), |spread| spread.targets())?;
        for (node, regions) in targets.into_iter().enumerate() {
            for (job_index, &job) in workload.jobs.iter().enumerate() {
                for _ in 0..job.channels {
                    let first_block = areas.last().map_or(0, Area::end_block);
                    let area =
                        Area::new(job, job_index, first_block, extents as u64, workload.adjacent);
                    areas.push(Area { node, regions: regions.clone(), ..area });
                }
            }
        }
        let data: u64 =
            areas.iter().map(|area| area.used_extents * area.extent_blocks * BLOCK_BYTES).sum();
        if data > MAX_DATA {
            return refuse(format!(
                "this needs {} MiB of memory. Use fewer channels or smaller requests",
                data >> 20
            ));
        }
        Ok(Self { workload, areas, extents })
    }

    /// A scratch image of at least `bytes`, with data wherever the workload will read.
    pub fn image(&self, bytes: u64, controllers: usize) -> Result<Image, Error> {
        let mut image =
            Image::scratch(moneta_image::shape_for(bytes.max(self.region_bytes()), controllers)?)?;
        self.fill(|address, data| image.write_array(address, data))?;
        Ok(image)
    }

    /// Enough for any region, with some to spare.
    pub(crate) fn region_bytes(&self) -> u64 {
        self.areas.last().map_or(0, Area::end_block) * BLOCK_BYTES + moneta_image::MIN_BYTES
    }

    /// Has `store` put data wherever the workload will read.
    pub(crate) fn fill(
        &self,
        mut store: impl FnMut(u64, &[u8]) -> Result<(), ImageError>,
    ) -> Result<(), Error> {
        for area in self.areas.iter().filter(|area| area.job.rw.reads()) {
            let mut data = vec![0; area.job.bs as usize];
            for address in (0..area.places()).map(|place| area.address(place)) {
                contents(address, 0, &mut data);
                store(address, &data)?;
            }
        }
        Ok(())
    }
}
