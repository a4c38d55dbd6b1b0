//! Makes a new volume like one that has been in use, before it is measured.

use super::array::{Array, Data};
use super::counts::Counts;
use super::layout::{Layout, Lpn};
use super::liveness::Liveness;
use super::volume::Volume;
use crate::Result;

/// After the steady state is laid out, half the disk's pages are overwritten, but no more than this.
const MAX_SETTLING_WRITES: u32 = 1 << 18;
/// Flash that lasts this long cannot fail during preconditioning.
const SAFE_ENDURANCE: u32 = 1000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Precondition {
    None,
    /// This many bytes at the start of the disk have been written once, in order.
    FillStart(u64),
    /// The same for the whole disk.
    Fill,
    /// And it has then been overwritten at random, a page at a time, until the cost of cleaning is steady.
    #[default]
    Steady,
}

impl Precondition {
    /// How much of a disk it leaves with data.
    pub fn filled_bytes(self, layout: Layout) -> u64 {
        match self {
            Self::None => 0,
            Self::FillStart(bytes) => {
                bytes.next_multiple_of(layout.geometry.page_bytes.into()).min(layout.bytes())
            }
            Self::Fill | Self::Steady => layout.bytes(),
        }
    }
}

impl std::fmt::Display for Precondition {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::None => write!(f, "new"),
            Self::FillStart(bytes) => write!(f, "new but for its first {} MiB", bytes >> 20),
            Self::Fill => write!(f, "filled once"),
            Self::Steady => write!(f, "preconditioned to steady state"),
        }
    }
}

/// Gives each page its bytes, if the port has data.
struct Source<F> {
    fill: F,
    page: Vec<u8>,
    page_bytes: u32,
}

impl<F: FnMut(u64, &mut [u8])> Source<F> {
    #[inline]
    fn data(&mut self, page: Lpn) -> Data<'_> {
        if !self.page.is_empty() {
            (self.fill)(u64::from(page) * u64::from(self.page_bytes), &mut self.page);
        }
        Data { offset: 0, length: self.page_bytes, bytes: &self.page }
    }
}

impl Volume {
    /// For a volume that has just been created. `fill` gives the data at an address. It resets the counts.
    pub fn precondition(
        &mut self,
        how: Precondition,
        fill: impl FnMut(u64, &mut [u8]),
    ) -> Result<()> {
        let Self { array, pages, kind, .. } = self;
        let (disk_pages, page_bytes) = (array.layout.disk_pages, array.layout.geometry.page_bytes);
        let port = &array.scheduler.port;
        let page = vec![0; if port.has_data() { page_bytes as usize } else { 0 }];
        let mut source = Source { fill, page, page_bytes };
        array.scheduler.only_erases =
            !port.has_data() && port.spec().reliability.endurance >= SAFE_ENDURANCE;

        if how == Precondition::Steady && kind.is_page_mapped {
            lay_out_steady_state(array, &mut source);
            (pages.ftl, pages.liveness) = ((kind.mount)(array, false), Liveness::of(array));
        } else {
            let filled = (how.filled_bytes(array.layout) / u64::from(page_bytes)) as Lpn;
            (0..filled).for_each(|page| pages.store(array, page, source.data(page)));
        }
        if how == Precondition::Steady {
            // A load that drew the same numbers would find whole blocks of garbage.
            let mut random = fastrand::Rng::with_seed(u64::from_le_bytes(*b"settling"));
            let writes = if kind.is_page_mapped {
                MAX_SETTLING_WRITES.min(disk_pages / 2)
            } else {
                disk_pages
            };
            // With merges, a few writes have the whole disk rebuilt.
            for _ in 0..writes {
                if !kind.is_page_mapped && array.counts().pages_copied >= disk_pages.into() {
                    break;
                }
                let page = random.u32(..disk_pages);
                pages.store(array, page, source.data(page));
            }
        }
        pages.ftl.sync(array);
        self.drain()?;
        let scheduler = &mut self.array.scheduler;
        (scheduler.only_erases, scheduler.counts) = (false, Counts::default());
        scheduler.reset_estimates();
        Ok(())
    }
}

/// Under uniform writes a block loses its valid pages exponentially with its age. This fills the blocks so, in one
/// pass, where reaching that state by writing takes several.
fn lay_out_steady_state(array: &mut Array, source: &mut Source<impl FnMut(u64, &mut [u8])>) {
    let layout = array.layout;
    let (pages, disk_pages) = (layout.geometry.pages, u64::from(layout.disk_pages));
    let blocks = (layout.die_blocks - layout.kept_free - 1) as usize * layout.dies();
    let mean = disk_pages as f64 / blocks as f64 / f64::from(pages);
    // The oldest block has e^−decay of its pages, where (1 − e^−decay) / decay is the mean.
    let decay = (0..10_000).fold(1.0 / mean, |decay: f64, _| -(-decay).exp_m1() / mean);
    let stride =
        ((disk_pages as f64 * 0.618) as u64..).find(|&it| gcd(it, disk_pages) == 1).unwrap_or(1);

    let (mut placed, mut page) = (0, 0);
    for index in 0..blocks {
        // The oldest comes first, so that the blocks' ages are right.
        let younger = (blocks - 1 - index) as f64 / blocks as f64;
        let in_younger = disk_pages as f64 * (-decay * younger).exp_m1() / (-decay).exp_m1();
        let valid = (disk_pages - in_younger as u64).saturating_sub(placed).min(pages.into());
        let block = array.blocks.allocate(index % layout.dies()).expect("the volume is new");
        for _ in 0..valid {
            array.write(block, page as Lpn, None, source.data(page as Lpn));
            page += stride;
            page -= if page >= disk_pages { disk_pages } else { 0 };
        }
        placed += valid;
        // The rest stand for garbage, and are never read.
        array.blocks.close(block);
    }
    assert_eq!(placed, disk_pages, "no block's share is more than its pages");
}

fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}
