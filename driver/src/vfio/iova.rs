//! Chooses the bus addresses of channels' memory.
//!
//! A bridge routes DMA to an address in a PCI window towards that window, and without ACS the IOMMU
//! never sees it. Linux keeps its own drivers away from such addresses, but not the users of VFIO.

use std::fs;
use std::ops::Range;
use std::path::Path;

use moneta_abi::memory::WINDOW_BITS;

const WINDOW_BYTES: u64 = 1 << WINDOW_BITS;
const FOUR_GIB: u64 = 1 << 32;
/// Among the flags in a `resource` file.
const IORESOURCE_MEM: u64 = 0x200;

/// The host bridges' windows, as near as a folder like `/sys/bus/pci/devices` shows them. It lists only
/// what lies inside them, so this takes all from the lowest such address up to 4 GiB, and the span of
/// those above.
pub fn claimed_by_pci(devices: &Path) -> std::io::Result<Vec<Range<u64>>> {
    let range = |line: &str| {
        let number = |text: &str| u64::from_str_radix(text.strip_prefix("0x")?, 16).ok();
        let [first, last, flags] = line.split(' ').map(number).collect::<Option<Vec<_>>>()?[..]
        else {
            return None;
        };
        // A graphics card lists its ROM's shadow, at 768 KiB.
        (flags & IORESOURCE_MEM != 0 && (WINDOW_BYTES..last).contains(&first))
            .then_some(first..last.saturating_add(1))
    };
    let mut listed = Vec::new();
    for device in fs::read_dir(devices)? {
        match fs::read_to_string(device?.path().join("resource")) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => {}
            text => listed.extend(text?.lines().filter_map(range)),
        }
    }
    let (low, high): (Vec<_>, Vec<_>) = listed.into_iter().partition(|it| it.end <= FOUR_GIB);
    let span = |all: Vec<Range<u64>>| {
        all.into_iter().reduce(|a, b| a.start.min(b.start)..a.end.max(b.end))
    };
    Ok(span(low).map(|it| it.start..FOUR_GIB).into_iter().chain(span(high)).collect())
}

pub struct Allocator {
    /// Numbers of windows, in order.
    usable: Vec<Range<u64>>,
    next: u64,
}

impl Allocator {
    /// `valid` is what the IOMMU can map, in order.
    pub fn new(valid: &[Range<u64>], claimed: &[Range<u64>]) -> Self {
        // The first window has the legacy VGA range.
        let inside =
            |it: &Range<u64>| it.start.div_ceil(WINDOW_BYTES).max(1)..it.end / WINDOW_BYTES;
        let mut usable: Vec<_> = valid.iter().map(inside).collect();
        for claim in claimed {
            let (first, end) = (claim.start / WINDOW_BYTES, claim.end.div_ceil(WINDOW_BYTES));
            let around = |it: &Range<u64>| [it.start..it.end.min(first), it.start.max(end)..it.end];
            usable = usable.iter().flat_map(around).filter(|it| !it.is_empty()).collect();
        }
        Self { usable, next: 0 }
    }

    /// Windows are used in rotation, so that stray DMA to a freed one faults in the IOMMU.
    pub fn allocate(&mut self, is_in_use: impl Fn(u64) -> bool) -> Option<u64> {
        let from = |least: u64| self.usable.iter().flat_map(move |it| it.start.max(least)..it.end);
        let found = from(self.next).chain(from(0)).find(|it| !is_in_use(it * WINDOW_BYTES))?;
        self.next = found + 1;
        Some(found * WINDOW_BYTES)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_life_never_reaches_the_mmio_hole() {
        let sysfs = tempfile::tempdir().unwrap();
        let line = |(first, last, flags): (u64, u64, u64)| {
            format!("{first:#018x} {last:#018x} {flags:#018x}\n")
        };
        let bridge = [(0, 0, 0), (0x40_0000, 0x40_0fff, 0x101), (0xc010_0000, 0xdfff_ffff, 0x200)];
        let card = [
            (0xc_0000, 0xd_ffff, 0x212),
            (0xe030_0000, 0xe030_0fff, 0x4_0200),
            (0x1_1000_0000, 0x1_1000_0fff, 0x14_220c),
            (0x1_3000_0000, 0x1_3fff_ffff, 0x14_220c),
        ];
        for (name, lines) in [("0000:00:01.0", &bridge[..]), ("0000:01:00.0", &card)] {
            fs::create_dir(sysfs.path().join(name)).unwrap();
            let text: String = lines.iter().copied().map(line).collect();
            fs::write(sysfs.path().join(name).join("resource"), text).unwrap();
        }
        // The gap is x86's range for interrupts.
        let valid = [0..0xfee0_0000, 0xfef0_0000..0x1_8000_0000];
        let mut allocator = Allocator::new(&valid, &claimed_by_pci(sysfs.path()).unwrap());

        let expected = [
            0x20_0000..0xc000_0000,
            0x1_0000_0000..0x1_1000_0000,
            0x1_4000_0000..0x1_8000_0000_u64,
        ];
        for window in expected.into_iter().flat_map(|it| it.step_by(WINDOW_BYTES as usize)) {
            assert_eq!(allocator.allocate(|_| false), Some(window));
        }
        assert_eq!(allocator.allocate(|window| window == 0x20_0000), Some(0x40_0000));
        assert_eq!(allocator.allocate(|_| true), None);
    }
}
