//! A stopped array, read from its files with no device. Checks use it, since it changes nothing.

use std::io;
use std::ops::Range;
use std::time::Duration;

use moneta_image::Image;

use crate::{BlockDevice, Completion, Error, Geometry, Operation, Request, Result};

/// A range of addresses, and where an image holds it. In a cluster, that is one copy of a region.
#[derive(Clone)]
pub struct StoredRegion<'a> {
    pub addresses: Range<u64>,
    pub image: &'a Image,
    /// Where it starts in that image's array.
    pub start: u64,
}

/// It can only read.
pub struct ImageDevice<'a> {
    regions: Vec<StoredRegion<'a>>,
    ended: Vec<Completion>,
}

impl<'a> ImageDevice<'a> {
    pub fn new(image: &'a Image) -> Self {
        let addresses = 0..image.shape().capacity();
        Self::of_regions(vec![StoredRegion { addresses, image, start: 0 }])
    }

    pub fn of_regions(regions: Vec<StoredRegion<'a>>) -> Self {
        Self { regions, ended: Vec::new() }
    }

    fn read_range(&self, range: Range<u64>) -> Result<Vec<u8>> {
        let holds =
            |it: &&StoredRegion| it.addresses.start <= range.start && range.end <= it.addresses.end;
        let region = self.regions.iter().find(holds);
        let region = region.ok_or_else(|| {
            Error::Io(io::Error::other(format!("bytes {range:?} are outside the images")))
        })?;
        let start = region.start + (range.start - region.addresses.start);
        Ok(region.image.read_array(start..start + (range.end - range.start))?)
    }
}

impl BlockDevice for ImageDevice<'_> {
    fn geometry(&self) -> Geometry {
        Geometry { ranges: self.regions.iter().map(|region| region.addresses.clone()).collect() }
    }

    fn submit(&mut self, Request { token, operation, range, .. }: Request) -> Result<()> {
        let result = match operation {
            Operation::Read => self.read_range(range),
            _ => Err(Error::Unsupported("be written")),
        };
        self.ended.push(Completion { token, result, started_ns: 0, latency_ns: 0 });
        Ok(())
    }

    fn poll(&mut self, completions: &mut Vec<Completion>) -> Result<Option<Duration>> {
        completions.append(&mut self.ended);
        Ok(None)
    }
}
