//! The timing of the PCM controllers. Each has one data mover and four banks.

use moneta_abi::counters::ControllerCounter;
use moneta_abi::link::{TICKS_PER_CYCLE as CYCLE, Ticks};
use moneta_abi::media::{LINE_BYTES, MAX_CONTROLLERS, WORD_BYTES};

use crate::registers::{Counters, Settings};
use crate::request::{Action, Segment, pieces};

const BETWEEN_ROWS: Ticks = 2 * CYCLE;
const BANKS: usize = 4;

/// Each `Ticks` is the time from which that part is free.
#[derive(Default)]
struct Controller {
    mover: Ticks,
    banks: [Ticks; BANKS],
    /// Until when its being busy has been counted.
    counted: Ticks,
    /// How long the gap move takes that will follow the next write.
    gap_move: Ticks,
}

#[derive(Default)]
pub struct Banks {
    controllers: [Controller; MAX_CONTROLLERS],
}

impl Banks {
    /// A gap move reads and writes a line through one port, and then writes a record.
    pub fn move_gap(&mut self, controller: usize, settings: &Settings, counters: &mut Counters) {
        let rows = LINE_BYTES / settings.row_bytes;
        let whole_record = u64::from(!settings.selective && settings.row_bytes > WORD_BYTES);
        let programmed =
            LINE_BYTES + if settings.selective { WORD_BYTES } else { settings.row_bytes };
        for (counter, amount) in [
            (ControllerCounter::GapMoves, 1),
            (ControllerCounter::RowReads, rows + whole_record),
            (ControllerCounter::RowWrites, rows + 1),
            (ControllerCounter::ProgrammedBytes, programmed),
        ] {
            counters.add_to(controller, counter, amount);
        }
        let waits = rows.div_ceil(BANKS as u64) * (settings.read + settings.write);
        self.controllers[controller].gap_move += waits + 2 * LINE_BYTES / WORD_BYTES * CYCLE;
    }

    /// Takes a segment through its rows. Its last word cannot move before `arrived`. Returns when the
    /// first word moves, and when the last row is free.
    pub fn access(
        &mut self,
        (now, arrived): (Ticks, Ticks),
        segment: &Segment,
        place: u32,
        settings: &Settings,
        counters: &mut Counters,
    ) -> (Ticks, Ticks) {
        let controller = &mut self.controllers[segment.controller];
        let (end, writes) = (segment.column + segment.length, segment.action != Action::Read);
        let (mut column, mut opened, mut first, mut free) = (segment.column, now, None, now);
        while column < end {
            let length = (settings.row_bytes - column % settings.row_bytes).min(end - column);
            let bank = (u64::from(place) * LINE_BYTES + column) / settings.row_bytes % BANKS as u64;
            let reads = !writes || !settings.selective && length < settings.row_bytes;
            opened = opened.max(controller.banks[bank as usize]);
            let start = controller
                .mover
                .max(opened + if reads { settings.read } else { 0 })
                .max(opened + BETWEEN_ROWS);
            controller.mover = start + pieces(column, length, WORD_BYTES) * CYCLE + BETWEEN_ROWS;
            column += length;
            if column == end {
                controller.mover = controller.mover.max(arrived);
            }
            free = controller.mover + if writes { settings.write } else { 0 };
            controller.banks[bank as usize] = free;
            first.get_or_insert(start);

            counters.add_to(segment.controller, ControllerCounter::RowReads, reads.into());
            if writes {
                counters.add_to(segment.controller, ControllerCounter::RowWrites, 1);
                let programmed = if settings.selective { length } else { settings.row_bytes };
                counters.add_to(segment.controller, ControllerCounter::ProgrammedBytes, programmed);
            }
        }
        if writes {
            controller.mover += std::mem::take(&mut controller.gap_move);
        }
        let busy = free.saturating_sub(controller.counted.max(now));
        counters.add_to(segment.controller, ControllerCounter::BusyCycles, busy / CYCLE);
        controller.counted = controller.counted.max(free);
        (first.unwrap_or(now), free)
    }
}
