//! The ideal page map: an entry in RAM for every logical page.

use super::interface::Ftl;
use crate::ftl::array::{Array, Data};
use crate::ftl::frontiers::{Frontiers, Stream};
use crate::ftl::layout::{Lpn, Ppn};
use crate::ftl::table::Map;

pub struct PageMap {
    map: Map,
    frontiers: Frontiers,
}

impl PageMap {
    fn follow_moves(&mut self) {
        for (page, place) in self.frontiers.moved.drain(..) {
            self.map.insert(page, place);
        }
    }
}

impl Ftl for PageMap {
    fn mount(array: &mut Array, _is_clean: bool) -> Self {
        let mut map = Map::new(array.layout.logical_pages());
        for (place, page) in array.valid_pages() {
            map.insert(page, place);
        }
        Self { map, frontiers: Frontiers::new(array) }
    }

    fn locate(&mut self, _array: &mut Array, page: Lpn) -> Option<Ppn> {
        self.map.get(page)
    }

    fn write(&mut self, array: &mut Array, page: Lpn, data: Data) {
        let block = self.frontiers.next_block(array, Stream::Host);
        if !self.frontiers.moved.is_empty() {
            self.follow_moves();
        }
        self.map.insert(page, array.write(block, page, self.map.get(page), data));
    }

    fn trim(&mut self, array: &mut Array, page: Lpn) {
        self.map.remove(page).inspect(|&old| array.invalidate(old));
    }

    fn peek(&self, pages: &[Lpn], places: &mut Vec<Ppn>) {
        places.extend(pages.iter().map(|&page| self.map.get(page).unwrap_or(0)));
    }

    fn clean_ahead(&mut self, array: &mut Array) -> bool {
        let has_cleaned = self.frontiers.clean_ahead(array);
        self.follow_moves();
        has_cleaned
    }
}
