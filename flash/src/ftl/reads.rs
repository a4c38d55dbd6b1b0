//! Gathers a read's data from its pages.

use std::io;
use std::ops::Range;

use super::array::Array;
use super::contents::data_of;
use super::layout::Lpn;
use super::pages::Pages;
use super::queues::{Action, CommandId};

/// The pages that a range of the disk touches, and the bytes of each.
#[inline]
pub fn pieces(
    range: &Range<u64>,
    page_bytes: u32,
) -> impl Iterator<Item = (Lpn, Range<u32>)> + use<> {
    let (&Range { start, end }, bits) = (range, page_bytes.ilog2());
    let pages = if start < end { start >> bits..((end - 1) >> bits) + 1 } else { 0..0 };
    pages.map(move |page| {
        let first = page << bits;
        (
            page as Lpn,
            (start.max(first) - first) as u32..(end - first).min(page_bytes.into()) as u32,
        )
    })
}

/// A page that is being read from flash.
struct Awaited {
    id: CommandId,
    page: Lpn,
    /// The bytes of it that are wanted, and those that the write buffer has newer.
    wanted: Range<u32>,
    buffered: Range<u32>,
}

#[derive(Default)]
pub struct Gathering {
    data: Vec<u8>,
    awaited: Vec<Awaited>,
}

impl Gathering {
    /// `None` if the port has no data.
    #[inline]
    pub fn start(array: &mut Array, pages: &mut Pages, range: &Range<u64>) -> Option<Box<Self>> {
        let (has_data, mut gathering) = (array.scheduler.port.has_data(), Self::default());
        for (page, wanted) in pieces(range, array.layout.geometry.page_bytes) {
            array.counts().host_pages_read += 1;
            let dirty = pages.buffer.get(page);
            let buffered = dirty.map_or(0..0, |dirty| dirty.range.clone());
            if has_data {
                let new = dirty.map_or(&[][..], |dirty| dirty.data().bytes);
                let byte =
                    |at: u32| *new.get(at.wrapping_sub(buffered.start) as usize).unwrap_or(&0);
                gathering.data.extend(wanted.clone().map(byte));
            }
            if buffered.start <= wanted.start && wanted.end <= buffered.end {
                array.counts().write_buffer_hits += 1;
            } else if let Some(place) = pages.locate(array, page) {
                let id = array.scheduler.add(Action::Read, place);
                gathering.awaited.extend(has_data.then_some(Awaited {
                    id,
                    page,
                    wanted,
                    buffered,
                }));
            }
        }
        has_data.then(|| Box::new(gathering))
    }

    /// Once its commands have ended. `start` is the read's first byte.
    #[inline]
    pub fn finish(mut self, array: &mut Array, start: u64) -> moneta_block::Result<Vec<u8>> {
        let (page_bytes, mut lost) = (array.layout.geometry.page_bytes, None);
        for Awaited { id, page, wanted, buffered } in self.awaited {
            let first = u64::from(page) * u64::from(page_bytes);
            let Some(stored) = data_of(array.scheduler.take_read(id), page, page_bytes as usize)
            else {
                lost = lost.or(Some(first));
                continue;
            };
            for part in [
                wanted.start..wanted.end.min(buffered.start),
                wanted.start.max(buffered.end)..wanted.end,
            ] {
                if !part.is_empty() {
                    let into = &mut self.data[(first + u64::from(part.start) - start) as usize..];
                    into[..part.len()]
                        .copy_from_slice(&stored[part.start as usize..part.end as usize]);
                }
            }
        }
        lost.map_or(Ok(self.data), |at| {
            Err(moneta_block::Error::Io(io::Error::other(format!(
                "the page at byte {at} has more errors than the ECC corrects. Writing all of it in one request makes it usable again"
            ))))
        })
    }
}
