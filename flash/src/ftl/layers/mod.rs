//! The FTLs, by name.

mod dftl;
mod fast;
mod interface;
mod page;

use std::fmt;

pub use interface::Ftl;

use super::array::Array;

/// One of the FTLs.
#[derive(Clone, Copy)]
pub struct FtlKind {
    name: &'static str,
    pub(super) mount: fn(&mut Array, bool) -> Box<dyn Ftl>,
    /// It can put any page anywhere, so preconditioning may lay its steady state out directly.
    pub(super) is_page_mapped: bool,
}

impl FtlKind {
    /// The first is the default.
    pub const ALL: &[Self] = &[
        Self::of::<page::PageMap>("page", true),
        Self::of::<dftl::Dftl>("dftl", true),
        Self::of::<fast::Fast>("fast", false),
    ];

    const fn of<F: Ftl + 'static>(name: &'static str, is_page_mapped: bool) -> Self {
        Self { name, mount: |array, is_clean| Box::new(F::mount(array, is_clean)), is_page_mapped }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|kind| kind.name == name)
    }

    pub fn name(self) -> &'static str {
        self.name
    }
}

impl Default for FtlKind {
    fn default() -> Self {
        Self::ALL[0]
    }
}

impl fmt::Debug for FtlKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)
    }
}
