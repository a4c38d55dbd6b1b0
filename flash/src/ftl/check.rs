use moneta_block::Operation;

use super::volume::Volume;
use crate::Result;

impl Volume {
    /// Reads each page that has data through the FTL's map, which also compares its tag. Returns their bytes.
    /// No other request may be in flight.
    pub fn check(&mut self) -> Result<u64> {
        let (page_bytes, mut used) = (u64::from(self.layout().geometry.page_bytes), 0);
        for address in (0..self.layout().bytes()).step_by(page_bytes as usize) {
            let page = (address / page_bytes) as u32;
            let place = self.pages.locate(&mut self.array, page);
            let is_right = match place {
                Some(place) => {
                    place < self.layout().page_limit() && self.array.owner(place) == Some(page)
                }
                None => !self.has_data(address),
            };
            if !is_right {
                let what =
                    format!("its FTL's map has the wrong place for the page at byte {address}");
                return Err(moneta_block::Error::Damaged(what).into());
            } else if place.is_some() {
                self.start(0, Operation::Read, address..address + page_bytes, &[], self.now_ns())?;
                self.drain()?;
                self.completions.drain(..).try_for_each(|it| it.result.map(drop))?;
                used += page_bytes;
            }
        }
        Ok(used)
    }
}
