//! Lays a workload out on scratch flash. In each plane, one block holds what every channel reads, and each
//! channel that writes has blocks of its own.

use moneta_abi::nand::{Geometry, Owner, Place, Spec};
use moneta_image::NandImage;

use crate::plan::{check_jobs, contents};
use crate::{Error, Job, Workload};

/// Reads go to about this much data, and the image, which is in memory, takes at most this much of writes.
const READ_BYTES: u64 = 32 << 20;
const MAX_WRITTEN_BYTES: u64 = 2 << 30;

pub const OWNER: Owner = Owner::new(1).expect("1 is an owner");

#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct FlashOptions {
    /// Erase each block before its first program, as on flash that has been used.
    pub erases: bool,
    /// The erases that every block has had already.
    pub wear: u32,
}

/// Some blocks of each plane: by die, then plane.
pub type Blocks = Vec<Vec<Vec<u32>>>;

/// A workload that has been checked and laid out.
#[derive(Clone, Debug)]
pub struct FlashPlan {
    pub(super) workload: Workload,
    pub(super) options: FlashOptions,
    name: String,
    spec: Spec,
    /// The pages that hold data, in each block that is read.
    pub(super) read_pages: u32,
    /// In each plane, for each channel that writes.
    written_blocks: usize,
}

/// What a page holds while its block has had `erases` erases.
pub fn page_contents(geometry: Geometry, block: u32, page: u32, erases: u64) -> Vec<u8> {
    let mut data = vec![0; geometry.raw_page_bytes() as usize];
    contents(geometry.address(block, page), erases, &mut data);
    data
}

fn refuse<T>(problem: String) -> Result<T, Error> {
    Err(Error::Workload(problem))
}

fn check_size(Job { rw, bs, .. }: Job, geometry: Geometry) -> Result<(), Error> {
    let [page, raw] = [geometry.page_bytes, geometry.raw_page_bytes()].map(u64::from);
    if rw.writes() && ![page, raw].contains(&bs) {
        refuse(format!(
            "flash is programmed a whole page at a time. Give --bs {page}, or {raw} with the spare area"
        ))
    } else if bs > raw {
        refuse(format!(
            "a read of flash stays within one page. Give --bs {page} or less, or {raw} with the spare area"
        ))
    } else {
        Ok(())
    }
}

impl FlashPlan {
    /// With `may_grow`, the flash gets more blocks if the workload needs them.
    pub fn new(
        mut workload: Workload,
        name: &str,
        mut spec: Spec,
        may_grow: bool,
        options: FlashOptions,
    ) -> Result<Self, Error> {
        let geometry = spec.check().map_err(moneta_image::ImageError::Flash)?.geometry;
        workload.jobs.iter().try_for_each(|&job| check_size(job, geometry))?;
        check_jobs(&mut workload)?;
        if options.wear > 4 * spec.reliability.endurance {
            return refuse(format!(
                "no block lasts {} erases. Give a --wear of at most {}",
                options.wear,
                4 * spec.reliability.endurance
            ));
        }

        let planes = u64::from(geometry.all_dies() * geometry.planes);
        let levels = spec.timing.levels.max(1);
        let read_pages =
            (READ_BYTES / planes / u64::from(geometry.page_bytes)) as u32 / levels * levels;
        let writers: u64 =
            workload.jobs.iter().filter(|job| job.rw.writes()).map(|job| job.channels as u64).sum();
        let pages = workload.ops.min(MAX_WRITTEN_BYTES / u64::from(geometry.page_bytes));
        // Channels and dies do not get quite equal shares.
        let wanted = (pages / writers.max(1) / planes * 5 / 4 + 64).div_ceil(geometry.pages.into());
        let good = 1.0 - spec.reliability.bad_blocks;
        if may_grow {
            let needed = ((1 + writers * wanted) as f64 / good * 1.25) as u32 + 4;
            spec.geometry.blocks = needed.clamp(geometry.blocks, geometry.max_blocks());
        }
        let read_pages = read_pages.max(levels).min(geometry.pages);
        let mut plan =
            Self { workload, options, name: name.into(), spec, read_pages, written_blocks: 0 };
        let fewest = plan
            .good_blocks(&mut NandImage::scratch(name, &spec)?)?
            .iter()
            .flatten()
            .map(Vec::len)
            .min()
            .unwrap_or(0) as u64;
        if fewest < 1 + writers {
            return refuse(format!(
                "this needs {} good blocks in each plane, and one has {fewest}. Use fewer channels, or larger flash",
                1 + writers
            ));
        }
        plan.written_blocks = wanted.min((fewest - 1) / writers.max(1)) as usize;
        Ok(plan)
    }

    pub fn spec(&self) -> &Spec {
        &self.spec
    }

    fn good_blocks(&self, image: &mut NandImage) -> Result<Blocks, Error> {
        let (geometry, states) = (self.spec.geometry, image.states()?);
        let of_plane = |die: u32, plane: u32| {
            let blocks = (die * geometry.die_blocks() + plane..(die + 1) * geometry.die_blocks())
                .step_by(geometry.planes as usize);
            blocks.filter(|&block| !states[block as usize].is_bad).collect()
        };
        Ok((0..geometry.all_dies())
            .map(|die| (0..geometry.planes).map(|plane| of_plane(die, plane)).collect())
            .collect())
    }

    /// The blocks that are read, and then those of each channel that writes.
    pub(super) fn areas(&self) -> Result<impl Iterator<Item = Blocks> + use<>, Error> {
        let (good, size) = (
            self.good_blocks(&mut NandImage::scratch(&self.name, &self.spec)?)?,
            self.written_blocks,
        );
        let ranges = std::iter::once(0..1)
            .chain((0..).map(move |writer| 1 + writer * size..1 + (writer + 1) * size));
        Ok(ranges.map(move |range| {
            good.iter()
                .map(|die| die.iter().map(|plane| plane[range.clone()].to_vec()).collect())
                .collect()
        }))
    }

    /// Scratch flash with data wherever the workload will read.
    pub fn image(&self) -> Result<NandImage, Error> {
        let (mut image, geometry) =
            (NandImage::scratch(&self.name, &self.spec)?, self.spec.geometry);
        let places = (0..geometry.all_blocks()).map(|block| geometry.place(block));
        for (place, mut state) in places.zip(image.states()?).filter(|(_, state)| !state.is_bad) {
            state.erases = self.options.wear;
            state.owner = Some(OWNER);
            image.set_state(place, state)?;
        }
        let is_read = self.workload.jobs.iter().any(|job| job.rw.reads());
        for block in
            self.areas()?.next().into_iter().flatten().flatten().flatten().filter(|_| is_read)
        {
            (0..self.read_pages)
                .try_for_each(|page| fill(&mut image, geometry.place(block), block, page))?;
        }
        Ok(image)
    }
}

fn fill(image: &mut NandImage, place: Place, block: u32, page: u32) -> Result<(), Error> {
    let data = page_contents(image.spec().geometry, block, page, 0);
    image.program(place, page, &data)?.or_else(|fault| {
        refuse(format!(
            "block {block} could not be filled. {} Give a lower --wear",
            fault.meaning()
        ))
    })
}
