//! The dies and buses as an event-driven model, with the controller's delays as constants.
//!
//! If each die has a bus to itself and no block can fail yet, no later command can delay an earlier one. A command's
//! end is then known as soon as it is queued, and needs no event.

use moneta_abi::CYCLE_NS;
use moneta_abi::link::{COMPLETION_OVERHEAD, TICKS_PER_NS};
use moneta_abi::nand::aging::{Aging, Purpose};
use moneta_abi::nand::{BlockState, Fault, Layout, MAX_LEVELS, Outcome, Request, Spec};
use moneta_driver::Link;
use moneta_image::NandImage;

use super::super::table::Table;
use super::event::Event;

/// A command's time in the core, from its doorbell to its die and from there to its status.
const CORE_CYCLES: u64 = 115;
/// The controller's time for each sector of a page that it moves, and for the move.
const SECTOR_CYCLES: u64 = 38;
const MOVE_CYCLES: u64 = 70;

const DIE_BITS: u32 = 6;
const NO_EVENT: u64 = u64::MAX;

#[derive(Clone, Copy)]
struct Die {
    channel: usize,
    /// Of its running command.
    fault: Option<Fault>,
}

pub struct TimingPort {
    spec: Spec,
    aging: Aging,
    /// What a command takes beyond its array and its bus, and how long a read and a program hold the bus.
    overhead_ns: u64,
    bus_ns: [u64; 2],
    now_ns: u64,
    dies: Vec<Die>,
    /// The set of dies whose read is in the array, and will then need the bus.
    needs_bus: u64,
    bus_free_at: Vec<u64>,
    /// For each die, the time of its next event above its own number. With so few, a search beats a heap.
    events: Vec<[u64; 4]>,
    earliest: u64,
    erases: Table<u32>,
    /// Some block has had enough erases to fail.
    is_worn: bool,
}

impl TimingPort {
    pub fn new(spec: &Spec, link: &Link) -> Self {
        let geometry = spec.geometry;
        let raw = u64::from(geometry.raw_page_bytes());
        let packets = raw.div_ceil(link.payload_bytes());
        let moving = link.ticks(raw + packets * COMPLETION_OVERHEAD) / TICKS_PER_NS
            + (Layout(geometry).sectors() * SECTOR_CYCLES + MOVE_CYCLES) * CYCLE_NS;
        let fetching = moving + 2 * link.flight_ns() + link.host_memory_ns();
        let die = |die: u32| Die { channel: (die / geometry.dies) as usize, fault: None };
        Self {
            spec: *spec,
            aging: Aging::of(spec),
            overhead_ns: 2 * link.flight_ns() + CORE_CYCLES * CYCLE_NS,
            bus_ns: [moving, fetching].map(|least| least.max(spec.bus_ns(raw) as u64)),
            now_ns: 0,
            dies: (0..geometry.all_dies()).map(die).collect(),
            needs_bus: 0,
            bus_free_at: vec![0; geometry.channels as usize],
            events: vec![[NO_EVENT; 4]; geometry.all_dies().div_ceil(4) as usize],
            earliest: NO_EVENT,
            erases: Table::new(geometry.all_blocks().into()),
            is_worn: false,
        }
    }

    pub fn spec(&self) -> &Spec {
        &self.spec
    }

    pub fn now_ns(&self) -> u64 {
        self.now_ns
    }

    pub fn bad_blocks(&self) -> Vec<(u32, BlockState)> {
        let mut bad = BlockState::default();
        bad.is_bad = true;
        NandImage::factory_bad_blocks(&self.spec).map(|block| (block, bad)).collect()
    }

    /// The same draw as the gateware makes.
    #[cold]
    fn fails(&self, purpose: Purpose, block: u32, page: u32) -> bool {
        let place = self.spec.geometry.place(block);
        let word = Layout(self.spec.geometry).seal_word(place, page);
        self.aging.fails(purpose, place.channel, word, self.erases.get(block))
    }

    /// Returns when the transfer ends.
    #[inline(always)]
    fn take_bus(&mut self, die: usize, from_ns: u64, is_program: bool) -> u64 {
        let free_at = &mut self.bus_free_at[self.dies[die].channel];
        *free_at = from_ns.max(*free_at) + self.bus_ns[usize::from(is_program)];
        *free_at
    }

    #[inline(always)]
    fn level(&self, page: u32) -> usize {
        let levels = self.spec.timing.levels;
        if levels > 1 { (page % levels) as usize % MAX_LEVELS } else { 0 }
    }

    #[inline(always)]
    fn schedule(&mut self, die: usize, due_ns: u64) {
        let event = due_ns << DIE_BITS | die as u64;
        self.events[die / 4][die % 4] = event;
        self.earliest = self.earliest.min(event);
    }

    pub fn has_closed_form(&self) -> bool {
        self.spec.geometry.dies == 1
    }

    /// The whole time of a read or a program, in the closed form.
    #[inline(always)]
    pub fn transfer_ns(&self, page: u32, is_program: bool) -> u64 {
        let in_array =
            if is_program { &self.spec.timing.program_ns } else { &self.spec.timing.read_ns };
        u64::from(in_array[self.level(page)])
            + self.bus_ns[usize::from(is_program)]
            + self.overhead_ns
    }

    /// The same for an erase, which this counts. `None` if it might fail, which only `start` can tell.
    pub fn erase_safely(&mut self, block: u32) -> Option<u64> {
        let erases = self.erases.get_mut(block);
        *erases = Some(*erases + 1).filter(|&it| it < self.aging.worn_from)?;
        Some(u64::from(self.spec.timing.erase_ns) + self.overhead_ns)
    }

    pub fn start(&mut self, die: usize, request: Request) {
        match request {
            Request::Read { page, .. } => self.read(die, page),
            Request::Program { block, page, .. } => self.program(die, block, page),
            _ => self.erase(die, request.block()),
        }
    }

    #[inline(always)]
    pub fn read(&mut self, die: usize, page: u32) {
        self.needs_bus |= 1 << die;
        self.schedule(die, self.now_ns + u64::from(self.spec.timing.read_ns[self.level(page)]));
    }

    #[inline(always)]
    pub fn program(&mut self, die: usize, block: u32, page: u32) {
        if self.is_worn && self.fails(Purpose::Program, block, page) {
            self.dies[die].fault = Some(Fault::ProgramFailed);
        }
        let programming = u64::from(self.spec.timing.program_ns[self.level(page)]);
        let due = self.take_bus(die, self.now_ns, true) + programming + self.overhead_ns;
        self.schedule(die, due);
    }

    fn erase(&mut self, die: usize, block: u32) {
        let erases = self.erases.get_mut(block);
        *erases += 1;
        self.is_worn |= *erases >= self.aging.worn_from;
        if self.is_worn && self.fails(Purpose::Erase, block, 0) {
            self.dies[die].fault = Some(Fault::EraseFailed);
        }
        self.schedule(die, self.now_ns + u64::from(self.spec.timing.erase_ns) + self.overhead_ns);
    }

    #[inline(always)]
    pub fn next_event(&mut self, deadline_ns: u64) -> Option<Event> {
        while self.earliest != NO_EVENT && self.earliest >> DIE_BITS <= deadline_ns {
            let die = (self.earliest % (1 << DIE_BITS)) as usize;
            self.now_ns = self.earliest >> DIE_BITS;
            self.events[die / 4][die % 4] = NO_EVENT;
            self.earliest = NO_EVENT;
            let mut rest = &self.events[..];
            while let [[a, b, c, d], after @ ..] = rest {
                (self.earliest, rest) = (self.earliest.min(*a.min(b).min(c.min(d))), after);
            }
            if self.needs_bus & 1 << die == 0 {
                let fault = if self.is_worn { self.dies[die].fault.take() } else { None };
                return Some(Event { die, outcome: fault.map_or(Outcome::Ok, Outcome::Fault) });
            }
            self.needs_bus &= !(1 << die);
            let due = self.take_bus(die, self.now_ns, false) + self.overhead_ns;
            self.schedule(die, due);
        }
        if deadline_ns != u64::MAX {
            self.now_ns = self.now_ns.max(deadline_ns);
        }
        None
    }
}
