use crate::ftl::array::{Array, Data};
use crate::ftl::layout::{Lpn, Ppn};

/// A flash translation layer. It maps the logical pages below `Layout::mapped_pages`.
///
/// Its state is only in RAM. The volume finds the valid pages at each mount, from a checkpoint or by a scan.
pub trait Ftl: Send {
    /// Rebuilds the map from [`Array::valid_pages`]. Every block that has any is closed. `is_clean` says that
    /// the last mount ended with `sync`, and that no page has moved since. It may write, unless the array is read-only.
    fn mount(array: &mut Array, is_clean: bool) -> Self
    where
        Self: Sized;

    /// Where a page is, if it has been written and not trimmed.
    fn locate(&mut self, array: &mut Array, page: Lpn) -> Option<Ppn>;

    /// Chooses a block, cleaning if it must, and calls [`Array::write`].
    fn write(&mut self, array: &mut Array, page: Lpn, data: Data);

    /// Forgets a page that has been written.
    fn trim(&mut self, array: &mut Array, page: Lpn);

    /// In idle time, does one step of the cleaning that later writes would need. Returns whether there was any.
    fn clean_ahead(&mut self, array: &mut Array) -> bool;

    /// Where some pages that will soon be used are, if it knows that at no cost. It only speeds up a replay.
    fn peek(&self, _pages: &[Lpn], _places: &mut Vec<Ppn>) {}

    /// Before a clean stop, brings any map that it keeps on flash up to date.
    fn sync(&mut self, _array: &mut Array) {}
}
