//! What is left of an image after a crash at some point of its history.

use std::collections::BTreeMap;

use fastrand::Rng;
use moneta_abi::media::{LINE_BYTES, WORD_BYTES};
use moneta_abi::pcm::StartGap;
use moneta_image::Image;
use moneta_image::history::{Event, History};

use super::common::Crash;
use crate::extent::format::Superblock;

const PAGE_BYTES: u64 = 4096;
pub const KINDS_OF_STORE: usize = 5;

pub struct Recording<'a> {
    start: &'a [u8],
    events: Vec<Event>,
}

/// Applies the part of a store that lies in `within`.
fn apply(contents: &mut [u8], event: &Event, within: std::ops::Range<u64>) {
    if let Event::Store { offset, bytes } = event {
        let (start, end) = (within.start.max(*offset), within.end.min(offset + bytes.len() as u64));
        if start < end {
            contents[start as usize..end as usize]
                .copy_from_slice(&bytes[(start - offset) as usize..(end - offset) as usize]);
        }
    }
}

impl<'a> Recording<'a> {
    pub fn new(start: &'a [u8], history: &History) -> Self {
        Self { start, events: history.events().clone() }
    }

    fn up_to(&self, position: usize) -> Vec<u8> {
        let mut contents = self.start.to_vec();
        self.events[..position].iter().for_each(|event| apply(&mut contents, event, 0..u64::MAX));
        contents
    }

    pub fn at_the_end(&self) -> Vec<u8> {
        self.up_to(self.events.len())
    }

    /// The crash comes inside the store at `position`.
    pub fn after(&self, crash: Crash, position: usize, random: &mut Rng) -> Vec<u8> {
        if crash == Crash::Host {
            return self.with_pages_lost(position, random);
        }
        let (mut contents, event) = (self.up_to(position), &self.events[position]);
        if let Event::Store { offset, bytes } = event {
            let reached = random.u64(*offset..offset + bytes.len() as u64);
            apply(&mut contents, event, 0..reached - reached % WORD_BYTES);
        }
        contents
    }

    /// Each page is as it was at some moment since its last flush.
    fn with_pages_lost(&self, position: usize, random: &mut Rng) -> Vec<u8> {
        let (mut contents, mut unflushed) =
            (self.start.to_vec(), BTreeMap::<u64, Vec<&Event>>::new());
        let mut write_back = |page: u64, stores: &[&Event]| {
            stores.iter().for_each(|store| {
                apply(&mut contents, store, page * PAGE_BYTES..(page + 1) * PAGE_BYTES)
            });
        };
        for event in &self.events[..position] {
            match event {
                Event::Store { offset, bytes } => {
                    for page in
                        offset / PAGE_BYTES..(offset + bytes.len() as u64).div_ceil(PAGE_BYTES)
                    {
                        unflushed.entry(page).or_default().push(event);
                    }
                }
                Event::Flush(range) => unflushed.retain(|&page, stores| {
                    let is_flushed = range.contains(&(page * PAGE_BYTES));
                    write_back(page, if is_flushed { stores } else { &[] });
                    !is_flushed
                }),
            }
        }
        for (page, stores) in unflushed {
            let kept = [0, stores.len(), random.usize(..=stores.len())][random.usize(..3)];
            write_back(page, &stores[..kept]);
        }
        contents
    }

    /// A store, and the work that it is part of. Each kind of work is as likely as any other, however
    /// few bytes it writes.
    pub fn choose_store(&self, random: &mut Rng) -> Option<(usize, &'static str)> {
        let kinds = self.stores_by_kind();
        let (kind, positions) = random.choice(&kinds)?;
        Some((*random.choice(positions)?, kind))
    }

    fn stores_by_kind(&self) -> BTreeMap<&'static str, Vec<usize>> {
        let image = Image::recorded(self.start).unwrap().0;
        let (shape, mut kinds) = (image.shape(), BTreeMap::<_, Vec<_>>::new());
        let mut states: Vec<StartGap> =
            (0..shape.controllers).map(|it| image.start_gap(it).unwrap()).collect();
        let metadata_lines = u64::from(Superblock::first_data_block(shape.capacity())) / 2;
        for (position, event) in self.events.iter().enumerate() {
            let Event::Store { offset, bytes } = event else { continue };
            let index = (offset - image.line_offset(0, 0)) / LINE_BYTES;
            let (controller, line) =
                ((index / shape.port_lines()) as usize, (index % shape.port_lines()) as u32);
            // Beyond the last controller are the counts of wear.
            let Some(state) = states.get_mut(controller) else { continue };
            let holds = |stripe: u64| {
                let (its_controller, logical) = shape.stripe(stripe * LINE_BYTES);
                its_controller == controller && state.place(logical, shape.lines) == line
            };
            let kind = if line == shape.record_line() {
                *state = StartGap::decode(u128::from_le_bytes(bytes[..].try_into().unwrap()));
                "a gap move's record"
            } else if line == state.gap(shape.lines) {
                "a gap move's copy"
            } else if (0..2).any(holds) {
                "a superblock"
            } else if (2..metadata_lines).any(holds) {
                "a metadata commit"
            } else {
                "a write of data"
            };
            kinds.entry(kind).or_default().push(position);
        }
        kinds
    }
}
