//! The extents that a lease has been told of.

/// File bytes `offset..end`, which lie from `address` on in the array.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub offset: u64,
    pub end: u64,
    pub address: u64,
}

/// Sorted and disjoint. One vector means few allocations, which in the preload library are pages.
#[derive(Default)]
pub struct Extents(Vec<Extent>);

impl Extents {
    /// The rest of the extent that holds `offset`.
    #[inline(always)]
    pub fn rest_from(&self, offset: u64) -> Option<Extent> {
        let extent = match &self.0[..] {
            [only] => Some(only).filter(|only| offset < only.end),
            all => all.get(all.partition_point(|extent| extent.end <= offset)),
        }?;
        let within = offset.checked_sub(extent.offset)?;
        Some(Extent { offset, end: extent.end, address: extent.address + within })
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// Adds an extent in place of those that it overlaps, which it has grown from.
    pub fn insert(&mut self, new: Extent) {
        let first = self.0.partition_point(|extent| extent.end <= new.offset);
        let beyond = self.0.partition_point(|extent| extent.offset < new.end);
        self.0.splice(first..beyond, [new]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_grown_extent_replaces_its_parts() {
        let extent = |offset, end, address| Extent { offset, end, address };
        let mut extents = Extents::default();
        for new in [extent(30, 40, 900), extent(0, 10, 100), extent(20, 30, 120)] {
            extents.insert(new);
        }
        assert_eq!(
            [9, 10, 30, 40].map(|offset| extents.rest_from(offset)),
            [Some(extent(9, 10, 109)), None, Some(extent(30, 40, 900)), None]
        );
        extents.insert(extent(0, 30, 100));
        assert_eq!(extents.0, [extent(0, 30, 100), extent(30, 40, 900)]);
    }
}
